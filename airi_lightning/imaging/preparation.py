"""From the user's settings to the samples, grid, weights and mask that a problem is built on."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.imaging.resources import require_memory
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.survey import cached, survey, within
from airi_lightning.physics.weighting import Weights, imaging_weights
from airi_lightning.records import ImageGrid, Observation


class Prepared(NamedTuple):
    """`mask` is true on the pixels of `grid` where emission may be."""

    observation: Observation
    grid: ImageGrid
    weights: Weights
    mask: NDArray[np.bool_] | None = None


def _representable(observation: Observation, grid: ImageGrid, count: int) -> Observation:
    inside = observation.mapped(partial(within, grid))
    outside = count - sum(map(len, inside.chunks()))
    if outside == count:
        raise AiriError("the cell is too large for every baseline; shrink it")
    if outside:
        message = f"dropped {outside:,} of {count:,} visibilities that this cell is too large for"
        warnings.warn(message, AiriWarning, stacklevel=3)
    return inside if outside else observation


def prepare(observation: Observation, settings: ImagingSettings) -> Prepared:
    observation = cached(observation)
    extent = survey(observation)
    grid = extent.grid(observation.grid, settings.size, settings.cell_rad)
    require_memory(grid.shape)
    if extent.longest > grid.max_uv_wavelengths * (1 + 1e-10):
        observation = _representable(observation, grid, extent.count)
    weights = imaging_weights(observation, grid, settings.weighting, settings.robust)
    return Prepared(observation, grid, weights)
