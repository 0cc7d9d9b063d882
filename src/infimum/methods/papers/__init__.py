"""The methods of the five sources."""
