"""``minimum_interval``: the descent, the challenge and the verdict."""
