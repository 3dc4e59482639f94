"""Each source's spectral index: the model's, plus the slope that is left in the residual.

The model's alone is drawn to its neighbours', and is not fitted where the model is empty.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.photometry.layers import Layer
from airi_lightning.imaging.photometry.maps import Image, Maps
from airi_lightning.imaging.products.images import as_array, peak_coverage
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.operators.response import Planes

_LARGEST_ERROR = 0.5
_LEAST_FLUX = 0.5  # In σ: of a source's model, for its mean index to count.
_UNLIKE = 0.5  # By how much the index of a source and of the emission under it may differ.


def slope_images(measured: Measurement, left: Planes) -> Image | None:
    """Three images, from the planes that a model leaves, if it has a spectrum.

    The first is their slope in ln f, scaled to the residual's noise. An index that is higher by 1
    adds a source's apparent flux times the second to it. The third is the mean ln f that is seen.
    """
    response, peak = measured.response, peak_coverage(measured)
    if not len(response.spectrum):
        return None
    slopes = response.slopes(response.nodes)
    seen = response.coverage.clamp_min(1e-6) if measured.is_mosaic else 1.0
    leverage = slopes.deviation.clamp_min(1e-6) * response.sensitivity / seen
    return as_array(torch.stack([slopes.image(left) / peak, leverage, slopes.mean]))


class Indices(NamedTuple):
    """`factor` is what the change of index makes of a flux at the image's frequency."""

    alpha: Array
    error: Array
    factor: Array


def _modelled(layer: Layer, index: Image) -> tuple[Array, Array]:
    """Each source's mean index in the model, and its flux there if that counts."""
    maps, found = layer.planes[0], layer.found
    assert layer.tilted
    flux, weighted = found.totals(maps), found.totals(layer.tilted)
    flux[flux <= _LEAST_FLUX * maps.rms[*found.peaks.T]] = np.inf
    return np.where(flux < np.inf, weighted / flux, index[*found.peaks.T]), flux


def tilt_of(layer: Layer, index: Image, slopes: Image) -> Maps:
    """The first of the `slopes`, if each source had its mean index throughout."""
    maps, tilted, found = layer.planes[0], layer.tilted, layer.found
    assert tilted
    means, leverage = np.r_[0, _modelled(layer, index)[0]], slopes[1] * (found.labels > 0)
    of_points = tilted.points.fluxes_jy / maps.points.fluxes_jy
    of_points -= means[found.labels_at(maps.points.positions)]
    points = maps.points.scaled(of_points * maps.points.sample(slopes[1]))
    pixels = (tilted.pixels - means[found.labels] * maps.pixels) * leverage
    return replace(maps, pixels=pixels, points=points, residual=slopes[0])


def indices(layer: Layer, index: Image, slopes: Image, tilt: Array, tilt_error: Array) -> Indices:
    """`tilt` is each source's amplitude in `tilt_of`, over that in Stokes I."""
    modelled, flux = _modelled(layer, index)
    leverage, middle = slopes[1:, *layer.found.peaks.T]
    change, error = tilt / leverage, tilt_error / leverage
    known = np.where((error > 0) & (error < _LARGEST_ERROR), 1, np.nan)
    factor = np.exp(-middle * np.nan_to_num(change * known))
    error = layer.planes[0].with_curvature_error(error, middle)
    shared = _UNLIKE * layer.doubt_jy / flux
    return Indices((modelled + change) * known, np.hypot(error, shared) * known, factor)
