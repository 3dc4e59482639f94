"""Where things are: pixels, directions on the sky, and restoring beams."""
