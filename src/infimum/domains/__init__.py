"""Feasible regions, one a file."""
