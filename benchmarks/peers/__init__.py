"""Other methods and packages, to compare with."""
