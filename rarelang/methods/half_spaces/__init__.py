"""Unions and intersections of many half-spaces, under normal draws."""
