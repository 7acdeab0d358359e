"""Whether an interval deserves trust."""
