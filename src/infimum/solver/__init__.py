"""One search: ``minimize``, its loops and its derivatives."""
