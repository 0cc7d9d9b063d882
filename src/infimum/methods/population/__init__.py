"""Searches that learn from generations of points."""
