"""Methods built around other methods."""
