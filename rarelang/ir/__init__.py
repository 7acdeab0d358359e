"""Scalar expressions and statements: the notation that every later stage shares."""
