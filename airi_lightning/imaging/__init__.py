"""From visibilities to a finished image."""
