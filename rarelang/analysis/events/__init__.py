"""One normal form of an event, what it asks of the stops, and how close a path is to it."""
