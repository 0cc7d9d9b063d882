"""Methods built around other methods, and stopping rules."""
