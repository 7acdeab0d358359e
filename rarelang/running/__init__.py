"""One query, a grid of them, or paths to look at."""
