"""What is fitted beside the pixels, or after them: points, spectra, and faint wings."""
