"""``minimum_interval``: the level sets, the multistart check and the verdict."""
