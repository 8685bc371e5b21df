"""The first stage: local optimisation from many starts, until no new mode appears."""
