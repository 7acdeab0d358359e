"""Each method turns a problem into a plan."""
