"""Outliers: bright sources beyond the image, which are found, fitted and subtracted."""
