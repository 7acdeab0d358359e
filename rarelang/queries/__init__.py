"""From strategies for events to the plan of a query."""
