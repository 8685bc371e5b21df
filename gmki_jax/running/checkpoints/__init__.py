"""A run on disk, and how it is resumed."""
