"""`ok` is earned: scouts search for what a plan would miss, and the plan is mended or flagged."""
