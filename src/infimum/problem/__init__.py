"""The problem: its objective, its args, evaluation on the host, and the domain's protocol."""
