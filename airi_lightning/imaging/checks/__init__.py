"""Whether an image should be trusted, and if not, why."""
