"""A bound on the minimum that is proved, by interval arithmetic and branch and bound."""
