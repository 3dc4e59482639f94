"""What is fitted beside the pixels: points, spectra, and sources beyond the image."""
