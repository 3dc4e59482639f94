"""What the antennas do to the sky: where they point, and their primary beams."""
