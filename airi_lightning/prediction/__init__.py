"""From an image's folder back to a file's samples: its model's visibilities, and its gains."""
