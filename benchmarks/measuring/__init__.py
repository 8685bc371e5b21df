"""Timing and tables, for every benchmark."""
