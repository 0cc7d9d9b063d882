"""Runs one function for many runs at once: lanes, tiles and plans."""
