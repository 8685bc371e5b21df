"""Priors, each as a map from the standard normal."""
