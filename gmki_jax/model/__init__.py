"""What the user states: the forward model, the data with their noise, and the prior."""
