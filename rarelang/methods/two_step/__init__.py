"""Tilts of a plate, given the factors that its turns share."""
