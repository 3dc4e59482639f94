"""What the antennas saw: their beams, a mosaic's centre, and how far the field reaches."""

import math
import os
from dataclasses import replace
from typing import Literal

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre, offset
from airi_lightning.geometry.grids import ARCSEC, ImageGrid, pixel_directions
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.instrument.primary_beams import ImagedBeam, PrimaryBeam, radius_rad
from airi_lightning.io.images.beam_images import read_beam_image
from airi_lightning.samples.records import Observation

_EDGE_POWER = 0.01  # Where a beam's main lobe is taken to end.
_SHARE_OF_A_FRINGE = 0.1  # Pointings closer than this are one, whatever their beams.
_NEAR_THE_MIDDLE = 0.05  # Of a mosaic's width.
_SAME_AIM = 1e-3  # Of a main lobe's radius.
_SAME_POWER = 2e-3


def pattern_of(
    choice: str | os.PathLike[str], pointings: tuple[Pointing, ...]
) -> PrimaryBeam | Literal["auto"] | None:
    """From the setting `primary_beam`."""
    if choice in ("auto", "off"):
        return "auto" if choice == "auto" else None
    first, *others = dict.fromkeys(pointing.centre for pointing in pointings)
    return ImagedBeam(read_beam_image(choice, None if others else first))


def _offsets(observation: Observation) -> np.ndarray:
    return np.array([offset(p.centre, observation.phase_centre) for p in observation.pointings])


def _apart(first: Pointing, second: Pointing) -> float:
    east, north, outwards = offset(first.centre, second.centre)
    return math.atan2(math.hypot(east, north), outwards)


def mosaic_centre(observation: Observation) -> PhaseCentre:
    """The middle of the pointings, or the one that lies there."""
    if len({pointing.centre for pointing in observation.pointings}) == 1:
        return observation.pointings[0].centre
    first, offsets = observation.phase_centre, _offsets(observation)[:, :2]
    east, north = middle = (offsets.min(0) + offsets.max(0)) / 2
    distances = np.hypot(*(offsets - middle).T)
    if distances.min() <= _NEAR_THE_MIDDLE * np.ptp(offsets, axis=0).max():
        return observation.pointings[distances.argmin()].centre
    outwards = math.sqrt(max(1 - east**2 - north**2, 0))
    cosine, sine = math.cos(first.dec_rad), math.sin(first.dec_rad)
    ra = first.ra_rad + math.atan2(east, outwards * cosine - north * sine)
    return replace(first, ra_rad=ra, dec_rad=math.asin(outwards * sine + north * cosine))


def _radii(observation: Observation, illumination: Illumination) -> list[float] | None:
    """Of each pointing's main lobe, at the lowest frequency. None if a beam is unknown."""
    channels = (channel.frequency_hz for channel in observation.provenance.channels)
    lowest = min(channels, default=observation.frequency_hz)
    beams = [illumination.beam(pointing) for pointing in observation.pointings]
    radii = {beam: radius_rad(beam, lowest, _EDGE_POWER) for beam in set(beams) if beam}
    return [radii[beam] for beam in beams if beam] if all(beams) else None


def _require_one_mosaic(pointings: tuple[Pointing, ...], radii: list[float]) -> None:
    reached, unreached = [0], set(range(1, len(pointings)))
    for n in reached:
        near = {m for m in unreached if _apart(pointings[n], pointings[m]) < radii[n] + radii[m]}
        reached += near
        unreached -= near
    if unreached:
        gap = min(_apart(pointings[n], pointings[m]) for n in reached for m in unreached)
        raise AiriError(
            f"these fields are not one mosaic: some lie {gap / ARCSEC:.4g} arcsec from the rest, "
            "where their primary beams do not overlap; image them apart, choosing with --field"
        )


def illumination_of(
    observation: Observation, pattern: PrimaryBeam | Literal["auto"] | None, longest: float
) -> Illumination:
    """Refuses pointings that cannot be imaged together. `longest` is a baseline, in wavelengths."""
    pointings = observation.pointings
    illumination = Illumination(observation.phase_centre, observation.frequency_hz, pattern)
    widest = max(_apart(pointings[0], other) for other in pointings)
    if len(pointings) > 1 and (radii := _radii(observation, illumination)):
        _require_one_mosaic(pointings, radii)
        return illumination
    if pattern and widest * longest > _SHARE_OF_A_FRINGE:
        raise AiriError(
            f"these fields lie up to {widest / ARCSEC:.4g} arcsec apart, and a mosaic needs their "
            "primary beam, which is not known; give --primary-beam BEAM.fits or off, "
            "or image them apart, choosing with --field"
        )
    return replace(illumination, apparent=pointings[0])


def is_one_field(observation: Observation, illumination: Illumination) -> bool:
    """Whether the pointings differ in their dishes at most."""
    if illumination.apparent or not (radii := _radii(observation, illumination)):
        return True
    first, *others = observation.pointings
    return all(_apart(first, other) < _SAME_AIM * min(radii) for other in others)


def has_one_beam(observation: Observation, illumination: Illumination, grid: ImageGrid) -> bool:
    """Whether the pointings' beams agree over the image, as those of any dishes do in VLBI."""
    if illumination.apparent or not is_one_field(observation, illumination):
        return bool(illumination.apparent)
    east, north = pixel_directions(grid)
    where = np.linspace(east[0], east[-1], 9), np.linspace(north[0], north[-1], 9)
    top = (observation.provenance.band_hz or (0, observation.frequency_hz))[1]
    powers = [illumination.power(pointing, *where, top) for pointing in observation.pointings]
    return bool(np.ptp(np.broadcast_arrays(*powers), axis=0).max() < _SAME_POWER)


def field_rad(observation: Observation, illumination: Illumination) -> tuple[float, float] | None:
    """The height and width of the image that ends where the beams do, if they are known."""
    radii = _radii(observation, illumination)
    if radii is None:
        return None
    if is_one_field(observation, illumination):
        return 2 * max(radii), 2 * max(radii)
    reach = np.abs(_offsets(observation)[:, :2]) + np.reshape(radii, (-1, 1))
    width, height = 2 * reach.max(0)
    return float(height), float(width)
