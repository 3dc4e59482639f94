"""x: pixels, points and components, with their spectra."""
