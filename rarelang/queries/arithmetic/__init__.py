"""Whether underflow or overflow decides enough paths to move an answer."""
