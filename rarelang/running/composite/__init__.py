"""Estimates that take several runs, or have several results."""
