"""FITS images and cubes, masks and pictures."""
