"""The sources of an image, as the columns of a table."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import FRAMES, PhaseCentre, converted, direction_at, offset
from airi_lightning.geometry.grids import ARCSEC, Array, Patch
from airi_lightning.imaging.photometry.fluxes import fitted_fluxes, take_sum, worth_a_sum
from airi_lightning.imaging.photometry.gaussians import FWHM, Fits, Windows, clipped
from airi_lightning.imaging.photometry.indices import Indices, indices, tilt_of
from airi_lightning.imaging.photometry.layers import Layer, layers, lifted, raised_peaks
from airi_lightning.imaging.photometry.maps import Image, Maps
from airi_lightning.imaging.photometry.segments import Numbers, Segments
from airi_lightning.imaging.photometry.stokes import polarisation
from airi_lightning.imaging.products.polarised import debiased
from airi_lightning.io.source_lists import Columns
from airi_lightning.sky.points import Points

_MOST_SOURCES = 20_000
_LEAST_SNR, _LEAST_BROAD_SNR = 5.4, 6.0  # Noise has more ways to look like some broad source.
_MOST_CAUTION = 1.4  # A factor on those thresholds.
_MOST_ABSORBED = 0.3
_MOST_NARROWING = 0.25  # Of the squared area. A source as wide as the primary beam keeps its size.
_FLUX = "flux_jy", "flux_error_jy"
_BATCH_PIXELS = 1 << 18
_SIDES = np.outer(2 ** np.arange(4, 20), [2, 3]).ravel()


def _batches(layer: Layer) -> Iterator[tuple[Numbers, Windows]]:
    """A window is at least twice as wide as its segment, so that its convolutions do not wrap."""
    maps, found = layer.planes[0], layer.found
    ends = np.array([[(side.start, side.stop) for side in box] for box in found.boxes])
    widths = np.maximum(np.diff(ends).max((1, 2)), 2.5 * maps.beam.major_rad / maps.grid.cell_rad)
    sides = _SIDES[np.searchsorted(_SIDES, 2 * widths)]
    for side in np.unique(sides).tolist():
        alike = np.flatnonzero(sides == side)
        size = max(_BATCH_PIXELS // side**2, 1)
        for chosen in np.split(alike, range(size, len(alike), size)):
            yield chosen, Windows(layer, chosen, ends[chosen].sum(2) // 2, side)


def _fitted(layer: Layer, slopes: Maps | None = None) -> Fits:
    others = layer.planes[1:]
    if not layer.found.boxes:
        none, each = np.zeros(0), np.zeros((0, 1 + len(others) + bool(slopes)))
        return Fits(none, np.zeros((0, 5)), np.zeros((0, 6, 6)), none > 0, each, each, none, none)
    numbers, fits = zip(*((k, w.fit(others, slopes)) for k, w in _batches(layer)), strict=True)
    order = np.argsort(np.concatenate(numbers))
    return Fits(*(np.concatenate(column)[order] for column in zip(*fits, strict=True)))


def _crowded(maps: Maps, fits: Fits) -> Fits:
    """What the other sources' models absorbed of the noise comes back through their sidelobes."""
    absorbed = 1 - np.square(maps.residual / maps.rms)[maps.lit].sum() / maps.lit.sum()
    factor = 1 / (1 - np.clip(absorbed, 0, _MOST_ABSORBED))
    return fits._replace(covariance=factor * fits.covariance, errors=factor**0.5 * fits.errors)


def _without_primary_beam(maps: Maps, fits: Fits) -> tuple[Fits, Array]:
    """The true shapes, and the share of each flux that is seen.

    The beam draws a broad source towards the pointing, and narrows it. Over a source it is itself
    a Gaussian, whose logarithm's slope and curvature are taken at the source's own width.
    """
    places, seen = fits.shape[:, :2], np.nan_to_num(fits.shape[:, [[2, 3], [3, 4]]])
    seen *= fits.resolved[:, None, None]
    steps = np.sqrt(np.diagonal(seen, 0, 1, 2).clip(1))
    stencil = places[:, None] + steps[:, None] * (np.indices((3, 3)).reshape(2, -1).T - 1)
    flat = stencil.reshape(-1, 2)
    logs = np.log(Points(flat, flat[:, 0]).sample(maps.divisor)).reshape(-1, 3, 3)
    inside = ((stencil >= 0) & (stencil <= np.array(maps.grid.shape) - 1)).all((1, 2))
    slopes = np.stack(np.gradient(logs, axis=(1, 2), edge_order=2), -1) / steps[:, None, None]
    bends = np.stack(np.gradient(slopes, axis=(1, 2)), -1)[:, 1, 1] / steps[:, None]
    narrowing = np.eye(2) + seen @ bends
    is_gaussian = inside & (np.linalg.det(narrowing) > _MOST_NARROWING)
    narrowing[~is_gaussian] = np.eye(2)
    true = np.linalg.solve(narrowing, seen)
    shift = (true @ slopes[:, 1, 1, :, None])[..., 0]
    power = np.exp(logs[:, 1, 1] - (shift * slopes[:, 1, 1]).sum(1) / 2)
    change = np.hstack([-shift, (true - seen).reshape(-1, 4)[:, [0, 1, 3]]])
    return fits._replace(shape=fits.shape + change), power * np.sqrt(np.linalg.det(narrowing))


def _spread(gradients: Array, covariances: Array) -> Array:
    return np.sqrt(np.abs(np.einsum("ni,nij,nj->n", gradients, covariances, gradients)))


def equatorial(centre: PhaseCentre) -> tuple[PhaseCentre, float]:
    """The centre in the catalogue's frame, and the position angle there of the image's up."""
    return converted(centre, "J2000" if centre.frame in {*FRAMES} - {"ICRS"} else centre.frame)


def _geometry(maps: Maps, fits: Fits, centre: PhaseCentre) -> Columns:
    """Places, and full widths without the beam."""
    (centre, turn), arcsec = equatorial(centre), maps.grid.cell_rad / ARCSEC
    cosine, sine = math.cos(turn), math.sin(turn)
    cosines = Patch.of(maps.grid).directions(fits.shape[:, :2])[:, :2]
    places, ups = np.zeros((len(cosines), 2)), np.zeros(len(cosines))
    for k, (east, north) in enumerate((cosines @ [[cosine, -sine], [sine, cosine]]).tolist()):
        here = direction_at(centre, east, north)
        above = direction_at(centre, east + 1e-8 * sine, north + 1e-8 * cosine)
        places[k], ups[k] = (
            (here.ra_rad % math.tau, here.dec_rad),
            math.atan2(*offset(above, here)[:2]),
        )
    eastward, northward = np.c_[np.sin(ups), -np.cos(ups)], np.c_[np.cos(ups), np.sin(ups)]
    columns = {"ra_deg": np.degrees(places[:, 0]), "dec_deg": np.degrees(places[:, 1])}
    for name, towards in (("ra", eastward), ("dec", northward)):
        columns[f"{name}_error_arcsec"] = arcsec * _spread(towards, fits.covariance[:, 1:3, 1:3])
    variances, axes = np.linalg.eigh(fits.shape[:, [[2, 3], [3, 4]]])

    def error_between(first: Array, second: Array) -> Array:
        (a, b), (c, d) = first.T, second.T
        return _spread(np.c_[a * c, a * d + b * c, b * d], fits.covariance[:, 3:, 3:])

    # Noise makes a round source seem long, as it makes an unpolarised one seem polarised.
    across = error_between(axes[..., 0], axes[..., 1])
    elongation = debiased(np.diff(variances)[:, 0] / 2, across)
    for name, k, sign in (("major", 1, 1), ("minor", 0, -1)):
        variance = (variances.mean(1) + sign * elongation).clip(0)
        width, error = np.sqrt(variance) * fits.resolved, error_between(axes[..., k], axes[..., k])
        most, least = np.sqrt(variance + error), np.sqrt((variance - error).clip(0))
        columns[f"{name}_arcsec"] = FWHM * arcsec * width
        spread = np.where(width > 0, (most - least) / 2, most)
        columns[f"{name}_error_arcsec"] = FWHM * arcsec * spread
    angle = np.degrees(np.arctan2(-axes[:, 1, 1], axes[:, 0, 1]) + ups)
    error = np.degrees(across / np.diff(variances)[:, 0])
    columns["angle_deg"] = np.where(fits.resolved, angle % 180, np.nan)
    return columns | {"angle_error_deg": np.where(fits.resolved, error.clip(0, 90), np.nan)}


def _peaks(maps: Maps, fits: Fits) -> tuple[Array, Array]:
    """Of each Gaussian under the restoring beam."""
    beam, turn = maps.beam, maps.beam.angle_rad
    axes = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
    axes *= np.array([beam.major_rad, beam.minor_rad]) / (FWHM * maps.grid.cell_rad)
    widest = max(maps.grid.shape) ** 2  # A failed fit's size could swamp the beam in rounding.
    both = axes @ axes.T + clipped(fits.shape, widest)[:, [[2, 3], [3, 4]]]
    dilution = abs(np.linalg.det(axes)) / np.sqrt(np.linalg.det(both))
    slopes = -0.5 * np.linalg.inv(both).reshape(-1, 4)[:, [0, 1, 3]] * [1, 2, 1]
    gradients = np.c_[np.ones(len(both)), np.zeros((len(both), 2)), fits.flux[:, None] * slopes]
    as_broad = dilution * np.array([fits.flux, _spread(gradients, fits.covariance)])
    peak, error = np.where(fits.resolved, as_broad, [fits.amplitudes[:, 0], fits.errors[:, 0]])
    return peak, error


def _blended(maps: Maps, fits: Fits, shares: Array) -> Fits:
    """A share of a source's flux that may be a neighbour's would move and widen it too."""
    spread = (maps.beam_pixels / FWHM) ** 2 + np.abs(fits.shape[:, [2, 4]]).mean(1) * fits.resolved
    levers = np.c_[0 * spread, spread, spread, spread**2, spread**2 / 2, spread**2]
    added = (shares[:, None] ** 2 * levers)[..., None] * np.eye(6)
    return fits._replace(covariance=fits.covariance + added)


def _worth_lifting(maps: Maps) -> Numbers:
    """On a steep floor only a point can be told from its host's own peak."""
    peaks, is_level = raised_peaks(maps, _MOST_SOURCES)
    if is_level.all():
        return peaks
    return peaks[is_level | ~_fitted(lifted([maps], None, peaks)[0]).resolved]


def _are_real(maps: Maps, found: Segments, point_snr: Array, snr: Array) -> NDArray[np.bool_]:
    """Errors beyond the thermal noise have long tails, whose peaks the model takes up."""
    caution = np.sqrt(maps.rms[*found.peaks.T] / maps.thermal_rms_jy).clip(1, _MOST_CAUTION)
    strong = np.maximum(point_snr / _LEAST_SNR, snr / _LEAST_BROAD_SNR) > caution
    return strong & maps.lit[*found.peaks.T]


def _listed(
    layer: Layer, centre: PhaseCentre, index: Image | None, slopes: Image | None
) -> Columns:
    """A row for each segment. One that is no real source has no flux."""
    planes, found, maps = layer.planes, layer.found, layer.planes[0]
    tilt = [] if index is None or slopes is None else [tilt_of(layer, index, slopes)]
    fits = _fitted(layer, *tilt)
    snr = fits.amplitudes[:, 0] / fits.errors[:, 0]
    fits, power = _without_primary_beam(maps, fits)
    real = _are_real(maps, found, fits.point_snr, snr)
    fits = _crowded(maps, fits)
    peaks = np.array(_peaks(maps, fits))
    fluxes = fitted_fluxes(layer, fits, power, beams := fits.flux / peaks[0])
    for k in np.flatnonzero(worth_a_sum(maps, fits, beams, real)).tolist():
        take_sum(layer, tilt, k, fits, fluxes, power[k])
    flux, error, sums, errors, shared, is_summed = fluxes
    spectral = Indices(np.nan * snr, np.nan * snr, np.ones_like(snr))
    if index is not None and slopes is not None:
        spectral = indices(layer, index, slopes, sums[-1] / sums[0], errors[-1] / sums[0])
    peak, peak_error = spectral.factor * peaks / power
    fits, error = _blended(maps, fits, np.abs(shared / flux)), np.hypot(error, shared)
    flux, error, sums, errors = (spectral.factor * each for each in (flux, error, sums, errors))
    geometry = _geometry(maps, fits, centre)
    columns = {
        **{name: geometry.pop(name) for name in ("ra_deg", "dec_deg")},
        "flux_jy": flux,
        "flux_error_jy": error,
        "peak_jy": peak,
        "peak_error_jy": maps.with_spectrum_error(peak, peak_error, peak_error, power),
        **geometry,
        "spectral_index": spectral.alpha,
        "spectral_index_error": spectral.error,
        **polarisation(sums[: len(planes)], errors[: len(planes)]),
        "kind": np.where(is_summed, "extended", np.where(fits.resolved, "gaussian", "point")),
        "snr": np.maximum(snr, fits.point_snr),
        "rms_jy": maps.rms[*found.peaks.T] / power,
        "primary_beam": power,
    }
    kept = real & np.isfinite(flux) & (flux > error)
    return columns | {name: np.where(kept, columns[name], 0) for name in _FLUX}


@np.errstate(all="ignore")  # A fit that fails is not finite, and is left out.
def catalogue(
    planes: Sequence[Maps],
    centre: PhaseCentre,
    spectrum: Image | None = None,
    slopes: Image | None = None,
) -> Columns:
    """Of I and any other Stokes `planes`, the brightest first. The rest are a result's fields."""
    index = None if spectrum is None else spectrum[0]
    (cores, rest), parts = layers(planes, index, _worth_lifting(planes[0]), _MOST_SOURCES), []
    if cores:
        parts.append(upper := _listed(cores, centre, index, slopes))
        apparent = (np.nan_to_num(upper[name] * upper["primary_beam"]) for name in _FLUX)
        rest = rest.beneath(cores, *apparent)
    parts.append(_listed(rest, centre, index, slopes))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    count = min(np.count_nonzero(columns["flux_jy"]), _MOST_SOURCES)
    order = np.argsort(-columns["flux_jy"])[:count]
    return {name: column[order] for name, column in columns.items()}
