"""State spaces and value functions."""
