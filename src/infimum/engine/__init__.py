"""Drives searches: one run, or millions in tiles across cores and devices. It knows no method."""
