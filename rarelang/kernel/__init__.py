"""The program of one path, built from a model and a policy."""
