"""Expressions for people."""
