"""The steps from visibilities to a folder of images. `reconstruct.py` runs them in order."""
