"""The noise that a cube's planes share, after regridding, a continuum's fit or smoothing."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airi_lightning.io.images.fits import read_fits_image

_SIGNIFICANT = 3.0  # Standard errors.


def noise_of_sum(folders: Sequence[Path]) -> float:
    """That of these planes, over what independent ones would have, as their residuals show it."""
    residuals = (read_fits_image(folder / "residual.fits").pixels for folder in folders)
    total = sum(each / (each.std() or 1) for each in residuals)
    ratio = float(np.std(total)) / math.sqrt(len(folders))
    psf = read_fits_image(folders[0] / "psf.fits").pixels
    error = math.sqrt(np.mean(np.square(psf, dtype=float)) / 2)  # Of the rms of so few beams.
    return ratio if ratio and abs(math.log(ratio)) > _SIGNIFICANT * error else 1.0
