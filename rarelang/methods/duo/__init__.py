"""Learned duo-exponential tilts."""
