"""Heavy tails of any shape, by sending a draw far out now and then."""
