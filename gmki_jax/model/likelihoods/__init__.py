"""Noise and likelihoods: Gaussian ones, and those that the user writes."""
