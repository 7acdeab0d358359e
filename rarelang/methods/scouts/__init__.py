"""Scouts: a search for the ways to an event, or to a large value, that needs no slope and reads no spelling."""
