"""A stored model's visibilities, for the samples of a file."""
