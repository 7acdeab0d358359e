"""Cumulant generating functions, and the moves that sample a tilt."""
