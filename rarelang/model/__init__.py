"""From a tree to a checked model, with its draws, stops and queries made explicit."""
