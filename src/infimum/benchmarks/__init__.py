"""Many studies, and the statistics across them."""
