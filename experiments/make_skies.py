"""Bring 3c353 and Cygnus A to peak 1 and the paper's 512², or less, as a folder of test skies."""

import argparse
from pathlib import Path

import numpy as np
from astropy.io import fits

from airi_lightning import read_sky

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="holds 3c353.fits and cygnus_a.fits")
    parser.add_argument("output", type=Path)
    parser.add_argument("--size", type=int, choices=(128, 256, 512), default=512)
    arguments = parser.parse_args()
    cygnus = read_sky(arguments.images / "cygnus_a.fits")[:476, :1024]
    cygnus = cygnus.reshape(238, 2, 512, 2).mean((1, 3))
    # Subtracting twice the map's noise empties the background.
    cygnus = np.pad(np.clip(cygnus - 3e-4 * cygnus.max(), 0, None), ((137, 137), (0, 0)))
    skies = {"3c353": read_sky(arguments.images / "3c353.fits"), "cygnus_a": cygnus}
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name, sky in skies.items():
        binned = sky.reshape(arguments.size, -1, arguments.size, 512 // arguments.size).mean((1, 3))
        fits.writeto(arguments.output / f"{name}.fits", binned / binned.max(), overwrite=True)
