"""From the user's settings to the samples, grid, weights and mask that a problem is built on."""

import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning import progress
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import ARCSEC, Beam, ImageGrid
from airi_lightning.imaging.layout.field import (
    field_rad,
    has_one_beam,
    illumination_of,
    is_one_field,
    mosaic_centre,
    pattern_of,
)
from airi_lightning.imaging.layout.survey import Survey, survey, tuned, within
from airi_lightning.imaging.resources import require_memory
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.io.images.masks import Mask
from airi_lightning.samples.caching import cached
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.rephasing import rephased
from airi_lightning.samples.weighting import Weights, imaging_weights, natural, tapered

_LEAST_FRINGES = 0.5  # Of the longest baseline. No beam is narrower.


class Layout(NamedTuple):
    """`observation` is phased to the centre of `grid`, and has its own samples' frequency."""

    observation: Observation
    extent: Survey
    illumination: Illumination
    grid: ImageGrid


class Prepared(NamedTuple):
    """`mask` is true on the pixels of `grid` where emission may be."""

    observation: Observation
    grid: ImageGrid
    weights: Weights
    mask: NDArray[np.bool_] | None
    illumination: Illumination


def _representable(observation: Observation, grid: ImageGrid, count: int) -> Observation:
    inside = observation.mapped(partial(within, grid))
    outside = count - sum(map(len, inside.chunks()))
    if outside == count:
        raise AiriError("the cell is too large for every baseline; shrink it")
    if outside:
        message = f"dropped {outside:,} of {count:,} visibilities that this cell is too large for"
        warnings.warn(message, AiriWarning, stacklevel=3)
    return inside if outside else observation


def _require_resolved(grid: ImageGrid, longest: float, taper: Beam | float | None) -> None:
    """Within one beam every pixel is alike to the data, and no solver would settle."""
    beam = max(_LEAST_FRINGES / longest, taper.minor_rad if isinstance(taper, Beam) else 0)
    if (side := min(grid.shape) * grid.cell_rad) < beam:
        raise AiriError(
            f"the image is {side / ARCSEC:.3g} arcsec across, and the beam at least "
            f"{beam / ARCSEC:.3g}; raise --cell or --size"
        )


def _require_beam_fits(beam: Beam, grid: ImageGrid) -> None:
    major, minor = beam.major_rad / grid.cell_rad, beam.minor_rad / grid.cell_rad
    if major > max(grid.shape):
        raise AiriError(f"the beam is {major:.3g} pixels wide, which is more than the image")
    if minor < 1:
        message = f"the beam is {minor:.2g} pixels wide, so a point peaks below its flux"
        warnings.warn(f"{message}; shrink the cell", AiriWarning, stacklevel=3)


def _centred(observation: Observation, centre: PhaseCentre | None) -> Observation:
    pointings = observation.pointings or (Pointing(observation.phase_centre),)
    observation = replace(observation, pointings=pointings)
    middle = mosaic_centre(observation)
    if centre is None and len({p.centre for p in pointings}) > 1 and observation.grid is None:
        centre = middle
    known = replace(observation.provenance, pointing=middle)
    return rephased(replace(observation, provenance=known), centre)


def _renumbered(numbers: NDArray[np.int32] | None, chunk: Visibilities) -> Visibilities:
    return replace(chunk, pointing=None if numbers is None else numbers[chunk.pointing])


def _with_pointings(observation: Observation, kept: tuple[int, ...]) -> Observation:
    """If only one is kept, every sample belongs to it."""
    numbers = np.searchsorted(kept, range(len(observation.pointings))).astype(np.int32)
    renumbered = observation.mapped(partial(_renumbered, numbers if len(kept) > 1 else None))
    return replace(renumbered, pointings=tuple(observation.pointings[n] for n in kept))


def _grid(
    observation: Observation,
    extent: Survey,
    illumination: Illumination,
    size: int | tuple[int, int] | None,
    cell_rad: float | None,
) -> ImageGrid:
    """By default the field ends where the beams do. One pointing's may have to end sooner."""
    by_coverage = extent.grid(observation.grid, size, cell_rad)
    if size or observation.grid or not (field := field_rad(observation, illumination)):
        return by_coverage
    is_mosaic = not is_one_field(observation, illumination)
    return extent.grid_over(field, cell_rad, is_mosaic) or by_coverage


def _without_unused(observation: Observation, used: tuple[int, ...]) -> Observation:
    """Joined fields are phased to the first, which may be one that has no samples."""
    rest = _with_pointings(observation, used)
    first = observation.pointings[0].centre
    if observation.grid or any(pointing.centre == first for pointing in rest.pointings):
        return rest
    return rephased(rest, rest.pointings[0].centre)


def lay_out(given: Observation, settings: ImagingSettings, merge: bool = True) -> Layout:
    """The first pass over the data. With `merge`, pointings that share a beam become one."""
    observation = cached(_centred(given, settings.centre))
    pattern = pattern_of(settings.primary_beam, observation.pointings)
    progress.begin("reading")
    extent = survey(observation)
    # A cube's planes are given their centre, and keep the pointings that they all share.
    if len(extent.pointings) < len(observation.pointings) and settings.centre is None:
        del observation
        return lay_out(_without_unused(given, extent.pointings), settings, merge)
    observation = tuned(observation, natural)
    illumination = illumination_of(observation, pattern, extent.longest)
    grid = _grid(observation, extent, illumination, settings.size, settings.cell_rad)
    if merge and len(observation.pointings) > 1 and has_one_beam(observation, illumination, grid):
        observation = _with_pointings(observation, (0,))
        illumination = replace(illumination, apparent=observation.pointings[0])
    return Layout(observation, extent, illumination, grid)


def prepare(observation: Observation, settings: ImagingSettings, merge: bool = True) -> Prepared:
    mask = None if settings.mask is None else Mask.of(settings.mask, observation)
    if mask and mask.sets_the_size and not settings.size:
        settings = replace(settings, size=mask.pixels.shape)
    observation, extent, illumination, grid = lay_out(observation, settings, merge)
    whole = observation
    require_memory(grid.shape)
    allowed = mask.on(grid, observation.phase_centre) if mask else None
    if settings.beam:
        _require_beam_fits(settings.beam, grid)
    if extent.longest > grid.max_uv_wavelengths * (1 + 1e-10):
        observation = _representable(observation, grid, extent.count)
    weights = imaging_weights(observation, grid, settings.weighting, settings.robust)
    if isinstance(settings.taper, Beam):
        weights = tapered(weights, observation, settings.taper)
    _require_resolved(grid, extent.longest, settings.taper)
    if weights is not natural or observation is not whole:
        observation = tuned(observation, weights)
        illumination = replace(illumination, reference_hz=observation.frequency_hz)
    return Prepared(observation, grid, weights, allowed, illumination)
