"""Bridges to SciPy and pandas."""
