"""Doob's h-transform."""
