"""Arrays, pytrees, draws, checks and settings. Nothing here knows of a search."""
