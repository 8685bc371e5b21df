"""Observations and a model's outputs: their labels, their masks, and their order in one row."""
