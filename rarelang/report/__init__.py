"""Results and derivations, for people and for programs."""
