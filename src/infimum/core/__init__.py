"""The problem, the method protocol, states, statuses and random draws."""
