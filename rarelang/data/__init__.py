"""Columns of numbers from the files that spreadsheets save."""
