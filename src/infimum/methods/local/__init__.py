"""Fast local searches."""
