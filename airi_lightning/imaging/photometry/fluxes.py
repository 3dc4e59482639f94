"""Each source's flux: that of its fit, or a sum where no Gaussian describes it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.photometry.apertures import Aperture, aperture
from airi_lightning.imaging.photometry.gaussians import IRREGULAR, Fits
from airi_lightning.imaging.photometry.layers import Layer
from airi_lightning.imaging.photometry.maps import Maps
from airi_lightning.imaging.photometry.segments import Segments, disputed

_BROAD = 6.0  # In beams. The flux of a broader source is summed, as an irregular one's is.
_MISSED = 25.0  # The χ² by which a Gaussian beats the model.
_MOST_SUMS, _PIXELS_A_SUM = 500, 8192  # The most irregular come first; the rest keep their fits.
_LEAST_SUMS = 16
_WINGS, _WING_EDGE = 0.2, 0.003  # Their most reach, over the segment's side, and their end in σ.
_SKIRT, _CLEARLY = 0.1, 3.0  # What a sum must add to a fit: a share of it, and in errors.


class Fluxes(NamedTuple):
    """`sums` and their `errors` have a row for each Stokes parameter, and any tilt's comes last.

    `total` and its `error` allow for that of the shape. `shared_jy` may be another source's.
    """

    total: Array
    error: Array
    sums: Array
    errors: Array
    shared_jy: Array
    is_summed: NDArray[np.bool_]


def fitted_fluxes(layer: Layer, fits: Fits, power: Array, beams: Array) -> Fluxes:
    maps, polarised = layer.planes[0], slice(1, len(layer.planes))
    flux, error = np.array([fits.flux, np.sqrt(np.abs(fits.covariance[:, 0, 0]))]) / power
    sums, errors = fits.amplitudes.T / power, fits.errors.T / power
    errors[polarised] = np.hypot(errors, sums * error / sums[0])[polarised]  # That of the shape.
    error = maps.with_spectrum_error(flux, error, errors[0], power)
    floor = 0 if layer.lifted else layer.doubt_jy  # A lifted source's fit has allowed for it.
    shared = np.hypot(floor, disputed(maps, layer.found, beams)) / power
    return Fluxes(flux, error, sums, errors, shared, np.zeros(len(flux), bool))


def worth_a_sum(maps: Maps, fits: Fits, beams: Array, real: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """`beams` is the area of each fit."""
    # A source that the model missed has no wings to mark its outline.
    broad = (beams > _BROAD) & (fits.misfit > -_MISSED)
    wanted = real & ((fits.misfit > IRREGULAR) | broad)
    allowed = np.clip(maps.residual.size // _PIXELS_A_SUM, _LEAST_SUMS, _MOST_SUMS)
    wanted[np.argsort(np.where(wanted, -fits.misfit, np.inf))[allowed:]] = False
    return wanted


def _aperture(maps: Maps, found: Segments, number: int) -> Aperture:
    """Over a segment, and the unclaimed pixels that are within a beam of it or in its wings."""
    beams = max(_WINGS * max(found.labels[found.boxes[number]].shape) / maps.beam_pixels, 1)
    box = maps.widened(found.boxes[number], max(math.ceil(2 * beams * maps.beam_pixels), 8))
    labels = found.labels[box]
    own, least = labels == number + 1, 0.01 * maps.beam_area
    wings = (maps.under_beam(own, beams) > least) & (maps.floor[box] > _WING_EDGE * maps.rms[box])
    near = ((maps.under_beam(own) > least) | wings) & (labels == 0)
    return aperture(maps, box, (own | near) & maps.lit[box])


def _summed(planes: Sequence[Maps], found: Segments, number: int) -> Array:
    """A segment's flux in each of the `planes`, and then the errors. The first sets the outline."""
    weights = _aperture(planes[0], found, number)
    return np.transpose([weights.flux(each) for each in planes])


def _moments(maps: Maps, found: Segments, number: int, middle: Array) -> tuple[Array, Array]:
    """The second moments of a segment's model about `middle`, and their rms over its pixels."""
    box = found.boxes[number]
    own = found.labels[box] == number + 1
    points = maps.points.only(found.labels_at(maps.points.positions) == number + 1)
    places = np.vstack([np.argwhere(own) + [side.start for side in box], points.positions])
    true = (maps.pixels[box] / maps.divisor[box])[own]
    fluxes = np.r_[true, points.fluxes_jy / points.sample(maps.divisor)].clip(1e-30)
    down, across = (places - middle).T
    terms = np.array([down**2, down * across, across**2])
    return np.average(terms, 1, fluxes), np.sqrt(np.square(terms).mean(1))


def take_sum(
    layer: Layer, tilt: Sequence[Maps], k: int, fits: Fits, fluxes: Fluxes, power: float
) -> None:
    """In place of source k's fit, unless that leaves only the floor's error or a point's skirt."""
    if layer.lifted and not fits.resolved[k]:
        return
    own = _summed([*layer.planes, *tilt], layer.found, k)
    flux, error = own[:, 0]
    rest, floor = flux - fluxes.total[k], layer.lifted * layer.doubt_jy[k] / power
    if abs(rest) < _CLEARLY * floor:
        return
    if not fits.resolved[k] and abs(rest) < _SKIRT * flux:
        fluxes.shared_jy[k] = np.hypot(fluxes.shared_jy[k], rest)
        return
    shared = fluxes.shared_jy[k] = np.hypot(fluxes.shared_jy[k], floor)
    fluxes.total[k], fluxes.error[k], fluxes.is_summed[k] = flux, error, True
    fluxes.sums[:, k], fluxes.errors[:, k] = own
    if rest > max(_SKIRT * flux, _CLEARLY * error):  # The fit is of its brightest part alone.
        fits.shape[k, 2:], levers = _moments(layer.planes[0], layer.found, k, fits.shape[k, :2])
        fits.covariance[k, 3:, 3:] += np.diag(levers * np.hypot(error, shared) / flux) ** 2
        fits.resolved[k] = True
