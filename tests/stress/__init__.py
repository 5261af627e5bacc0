"""Seeded random comparisons, which every new feature or shortcut joins in `draws.py`."""
