"""Kernels as readable NumPy source."""
