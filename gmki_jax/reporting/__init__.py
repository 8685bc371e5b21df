"""What the user reads: the result, its modes, its summary and its plots."""
