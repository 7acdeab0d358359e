"""Columns of numbers from the files that spreadsheets, R, pandas and NumPy write."""
