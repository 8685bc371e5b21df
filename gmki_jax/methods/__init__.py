"""The inference methods: mathematics only, with no input or output."""
