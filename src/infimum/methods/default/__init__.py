"""The method that ``method=None`` stands for, and its parts."""
