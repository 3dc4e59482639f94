"""Primary beams: an antenna's power response, by direction and frequency."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre, rotation
from airi_lightning.geometry.grids import Array
from airi_lightning.instrument.pointings import BeamImage, Pointing

# For UVFITS, which seldom records them.
_DISHES_M = {"VLA": 25.0, "EVLA": 25.0, "JVLA": 25.0, "VLBA": 25.0, "WSRT": 25.0, "ATCA": 22.0}
_DISHES_M |= {"GMRT": 45.0, "UGMRT": 45.0, "MEERKAT": 13.5, "ASKAP": 12.0}
# By GHz, the full width at half power times the frequency, in arcmin·GHz, of feeds that do not
# light their dish uniformly. docs/bands.md gives the sources.
_UNIFORM_WIDTH = 1060.5  # The same for a uniformly lit dish of 1 m.
_GMRT = {0.5: 29.59, 0.55: 28.33, 0.85: 28.33, 1.0: 31.61}
_VLA = {1.0: _UNIFORM_WIDTH / 25}
_WIDTHS = {
    **dict.fromkeys(("GMRT", "UGMRT"), _GMRT),
    **dict.fromkeys(("VLA", "EVLA", "JVLA"), _VLA),
    "WSRT": {0.5: 49.9, 1.1: 48.25},
    "ATCA": {1.33: 47.95, 2.1: 51.45, 2.87: 49.2, 4.8: 48.9, 8.64: 51.0, 16.0: 49.6},
    "ASKAP": {1.0: 93.6},
}
# By MHz, the VLA's power in P band, as terms in the square of the radius in 100 arcmin·GHz.
_P_BAND = {
    232: (-11.37, 51.9, -104, 71),
    246: (-11.30, 50.4, -102, 77),
    281: (-11.06, 51.1, -110, 91),
    296: (-11.25, 52.7, -114, 96),
    312: (-10.30, 44.4, -89, 68),
    328: (-9.80, 42.5, -87, 69),
    344: (-9.74, 40.9, -76, 53),
    357: (-9.96, 42.3, -79, 51),
    382: (-10.02, 43.9, -88, 64),
    392: (-10.67, 51.3, -112, 90),
    403: (-10.57, 49.0, -106, 87),
    421: (-11.54, 58.5, -133, 108),
    458: (-9.93, 46.7, -104, 88),
    470: (-10.10, 48.5, -107, 86),
}
_P_BAND_BELOW_HZ = 700e6
_P_BAND_FITTED, _P_BAND_FADE = 0.55, 0.15  # In that unit: where they end, and a fade beyond.
# Their beams depend on the elevation, and on no dish.
_APERTURE_ARRAYS = re.compile(r"LOFAR|AARTFAAC|NENUFAR|MWA|LWA|SKA.*LOW|PAPER")
_LEAST_WAVELENGTHS = 5.0  # Across a dish. Anything smaller is a dipole.
_ALMA_SHARE = 10.7 / 12  # The uniformly lit dish whose beam is as wide as ALMA's tapered ones.
_MEERKAT_UHF_BELOW_HZ = 925e6
_RADII = np.geomspace(1e-7, 1, 4000)


class PrimaryBeam(Protocol):
    """The power, 1 on the axis, at direction cosines from it. The three arguments broadcast."""

    @property
    def name(self) -> str: ...

    def __call__(self, east: Array, north: Array, frequency_hz: Any) -> Array: ...


def _voltage(east: Array, north: Array, wavelengths_across: Any) -> Array:
    phase = np.hypot(east, north) * (math.pi * wavelengths_across)
    x = torch.from_numpy(np.asarray(np.maximum(phase, 1e-9), np.float64))
    return (2 * torch.special.bessel_j1(x) / x).numpy()


@dataclass(frozen=True)
class AiryBeam:
    """Of a uniformly lit dish. With another, it is their voltages' product, and may be negative."""

    dish_m: float
    other_dish_m: float | None = None

    @property
    def name(self) -> str:
        other = f" with one of {self.other_dish_m:.4g} m" if self.other_dish_m else ""
        return f"Airy pattern of a {self.dish_m:.4g} m dish{other}"

    def __call__(self, east: Array, north: Array, frequency_hz: Any) -> Array:
        per_metre = frequency_hz / SPEED_OF_LIGHT
        voltage = _voltage(east, north, self.dish_m * per_metre)
        if self.other_dish_m is None:
            return voltage**2
        return voltage * _voltage(east, north, self.other_dish_m * per_metre)


@dataclass(frozen=True)
class PublishedBeam:
    """The Airy pattern that is as wide as the telescope's measured beam, at each frequency."""

    telescope: str

    @property
    def name(self) -> str:
        return f"Airy pattern of {self.telescope}'s published width"

    def __call__(self, east: Array, north: Array, frequency_hz: Any) -> Array:
        widths = _WIDTHS[self.telescope]
        width = np.interp(frequency_hz / 1e9, list(widths), list(widths.values()))
        return _voltage(east, north, _UNIFORM_WIDTH / width * frequency_hz / SPEED_OF_LIGHT) ** 2


@cache
def _meerkat_profiles() -> tuple[Array, Array, Array]:
    """katbeam's frequencies, radii times frequency, and its beam at those, averaged in azimuth."""
    from katbeam import JimBeam

    scaled = np.linspace(0, 0.3e9, 3000)
    angles = np.linspace(0, math.tau, 8, endpoint=False)[:, None]
    frequencies, profiles = [], []
    for band, is_low in (("UHF", True), ("L", False)):
        model = JimBeam(f"MKAT-AA-{band}-JIM-2020")
        for megahertz in model.freqMHzlist:
            if (megahertz * 1e6 < _MEERKAT_UHF_BELOW_HZ) == is_low:
                degrees = np.degrees(scaled / (megahertz * 1e6))
                ring = model.I(degrees * np.cos(angles), degrees * np.sin(angles), megahertz)
                frequencies.append(megahertz * 1e6)
                profiles.append(ring.mean(0) / ring[0, 0])
    return np.array(frequencies), scaled, np.array(profiles)


@cache
def _p_band_profiles() -> tuple[Array, Array, Array]:
    """The same of the VLA's measured beam, whose wings are far higher than an Airy pattern's."""
    radii = np.linspace(0, 1.2, 600)
    squares = np.minimum(radii, _P_BAND_FITTED) ** 2
    fitted = 1 + np.array(list(_P_BAND.values())) @ squares ** np.arange(1, 5)[:, None]
    fade = np.exp(-(((radii - _P_BAND_FITTED).clip(0) / _P_BAND_FADE) ** 2))
    profiles = np.minimum.accumulate(fitted, 1).clip(0) * fade
    return 1e6 * np.array(list(_P_BAND)), np.radians(radii * 100 / 60) * 1e9, profiles


@dataclass(frozen=True)
class TabulatedBeam:
    """Circular, since the true one turns on the sky. Beyond its frequencies it scales with λ."""

    name: str
    table: Callable[[], tuple[Array, Array, Array]]

    def __call__(self, east: Array, north: Array, frequency_hz: Any) -> Array:
        frequencies, scaled, profiles = self.table()
        row = np.interp(frequency_hz, frequencies, np.arange(len(frequencies)))
        column = np.hypot(east, north) * (frequency_hz / scaled[1])
        return interpolated(profiles, row, np.minimum(column, len(scaled) - 1))


@dataclass(frozen=True, eq=False)
class ImagedBeam:
    """Between the image's frequencies and beyond them, its planes scale with the wavelength."""

    image: BeamImage

    @property
    def name(self) -> str:
        return self.image.name

    def __call__(self, east: Array, north: Array, frequency_hz: Any) -> Array:
        _, planes, frequencies, axis, to_pixels = self.image
        steps = [row[0] * east + row[1] * north for row in to_pixels]

        def of_plane(number: Any) -> Array:
            scale = frequency_hz / frequencies[number] if len(frequencies) else 1.0
            wanted = [start + scale * step for start, step in zip(axis, steps, strict=True)]
            row, column = (
                np.clip(p, 0, n - 1) for p, n in zip(wanted, planes.shape[1:], strict=True)
            )
            inside = np.abs(row - wanted[0]) + np.abs(column - wanted[1]) <= 1
            return interpolated(planes, row, column, number) * inside

        if len(planes) == 1:
            return of_plane(0)
        position = np.interp(frequency_hz, frequencies, np.arange(len(planes)))
        below = np.minimum(np.asarray(position, int), len(planes) - 2)
        return of_plane(below) * (below + 1 - position) + of_plane(below + 1) * (position - below)


def interpolated(planes: NDArray[Any], row: Any, column: Any, *which: Any) -> Array:
    """Bilinearly, at positions that lie within the planes. `which` indexes any leading axes."""
    top = np.minimum(np.asarray(row, int), planes.shape[-2] - 2)
    left = np.minimum(np.asarray(column, int), planes.shape[-1] - 2)
    first, second = (
        planes[*which, r, left] * (left + 1 - column)
        + planes[*which, r, left + 1] * (column - left)
        for r in (top, top + 1)
    )
    return first * (top + 1 - row) + second * (row - top)


def dish_beam(pointing: Pointing, frequency_hz: float) -> PrimaryBeam | None:
    """The telescope's published beam, or else that of its dish. None if it has no known dish."""
    telescope = pointing.telescope.strip().upper()
    dish = pointing.dish_m or _DISHES_M.get(telescope, 0.0)
    too_small = dish * frequency_hz < _LEAST_WAVELENGTHS * SPEED_OF_LIGHT
    if too_small or _APERTURE_ARRAYS.search(telescope):
        return None
    if telescope == "MEERKAT":
        return TabulatedBeam("MeerKAT's, from katbeam", _meerkat_profiles)
    other = pointing.other_dish_m
    if telescope in _WIDTHS and not other and math.isclose(dish, _DISHES_M[telescope], rel_tol=0.1):
        if _WIDTHS[telescope] is _VLA and frequency_hz < _P_BAND_BELOW_HZ:
            return TabulatedBeam("the VLA's published polynomials for P band", _p_band_profiles)
        return PublishedBeam(telescope)
    share = _ALMA_SHARE if telescope in ("ALMA", "ACA") else 1.0
    return AiryBeam(dish * share, other and other * share)


def _above(beam: PrimaryBeam, frequency_hz: float, level: float) -> NDArray[np.bool_]:
    """Along eight spokes, at each of the radii."""
    angles = np.linspace(0, math.tau, 8, endpoint=False)[:, None]
    return np.abs(beam(_RADII * np.cos(angles), _RADII * np.sin(angles), frequency_hz)) >= level


def radius_rad(beam: PrimaryBeam, frequency_hz: float, level: float) -> float:
    """How far from its axis the main lobe stays above `level`, where that is farthest."""
    above = _above(beam, frequency_hz, level)
    return float(_RADII[np.where(above.all(1), -1, above.argmin(1)).max()])


def reach_rad(beam: PrimaryBeam, frequency_hz: float, level: float) -> float:
    """The same, sidelobes included."""
    return float(_RADII[_above(beam, frequency_hz, level).any(0)].max(initial=0))


def offsets_from(
    pointing: PhaseCentre, centre: PhaseCentre, east: Array, north: Array
) -> tuple[Array, Array]:
    """Direction cosines about `centre`, as they are about `pointing`, which shares its frame."""
    if pointing == centre:
        return east, north
    outwards = np.sqrt(np.maximum(1 - east**2 - north**2, 0))
    turn = rotation(centre, pointing)
    first, second = (row[0] * east + row[1] * north + row[2] * outwards for row in turn[:2])
    return first, second
