"""Multilevel splitting."""
