"""Reference posteriors that share no code with the library."""
