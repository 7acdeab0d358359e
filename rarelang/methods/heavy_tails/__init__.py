"""One big jump, for subexponential draws."""
