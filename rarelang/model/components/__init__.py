"""A chain of many components, rewritten so that a jump costs what it touches."""
