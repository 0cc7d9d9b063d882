"""``minimum_interval``: the level sets, the challenge and the verdict."""
