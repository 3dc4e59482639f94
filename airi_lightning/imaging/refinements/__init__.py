"""What the first fit refines beside its pixels: points, spectra, and sources beyond the image."""
