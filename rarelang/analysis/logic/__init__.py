"""Whether a condition can hold at all, by cases over the draws."""
