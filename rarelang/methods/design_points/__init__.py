"""The first-order reliability method (FORM), and sampling around its design points."""
