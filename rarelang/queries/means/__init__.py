"""What only a mean needs."""
