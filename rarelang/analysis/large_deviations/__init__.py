"""Rate functions and dominating points."""
