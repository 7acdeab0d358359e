"""Which method: the table of them, the race, and second opinions."""
