"""Many searches: ``study``, its workers, recorders and results; ``sample``."""
