"""Events of a sample as a whole: its order statistics, its moments, a test on it."""
