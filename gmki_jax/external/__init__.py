"""Forward models that are other programs, and the file formats that describe them."""
