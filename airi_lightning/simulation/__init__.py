"""Made-up skies, and observations of them."""
