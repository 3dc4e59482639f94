"""Fluxes with their errors: of the sources in an image, and of regions."""
