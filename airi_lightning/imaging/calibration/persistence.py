"""Errors that no gain mends, such as leakage and those of single baselines, last for minutes.

So unlike noise they do not average out among a baseline's samples, and an image holds more of
them than their size suggests. A method that works below that level takes them for knots.
"""

import math

import numpy as np

from airi_lightning.geometry.grids import Array, ImageGrid
from airi_lightning.imaging.fitting.noise_estimate import uv_cells
from airi_lightning.operators.gridding import Complex
from airi_lightning.samples.calibration import identities
from airi_lightning.samples.records import Visibilities


def persistent_noise(data: Visibilities, left: Complex, weights: Array, grid: ImageGrid) -> float:
    """The level of independent noise that would sum as `left` does, over a baseline's uv cell.

    It is a median, since sky that the model lacks shows on few baselines. `weights` set its unit.
    """
    labels = (each for each in (data.antenna1, data.antenna2, data.pointing) if each is not None)
    keys = identities(*labels, *np.floor(uv_cells(data.uvw_wavelengths, grid)))
    groups = np.unique(keys, return_inverse=True)[1]
    real, imaginary, total = (np.bincount(groups, weights * x) for x in (left.real, left.imag, 1))
    variances = (real**2 + imaginary**2) / total.clip(1e-300)
    return math.sqrt(np.median(variances[groups]) / math.log(2))
