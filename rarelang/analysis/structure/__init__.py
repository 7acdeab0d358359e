"""Facts about a model, for any event."""
