"""The saved format, checkpoints, and a study's identity."""
