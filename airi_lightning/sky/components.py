"""Compact sources anywhere on the sky, as Gaussians with a spectrum, and their visibilities."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import (
    PhaseCentre,
    converted,
    direction_entry,
    path_difference,
    rotation,
    stored_direction,
)
from airi_lightning.geometry.grids import ARCSEC, Array
from airi_lightning.operators.direct_sums import fringes
from airi_lightning.validation import checked, number, positive

WIDTH_FACTOR = math.pi**2 / math.log(16)  # A Gaussian's visibility is exp(−this·(FWHM·|uv|)²).
_SPECTRUM = "flux_jy", "reference_hz", "spectral_index", "curvature"
_BLOCK = 1 << 15  # Samples at once, which keeps them in the processor's cache.


@dataclass(frozen=True)
class Component:
    """The flux is `flux_jy`·exp(`spectral_index`·x + `curvature`·x²), at x = ln(ν/`reference_hz`).

    The widths are full widths at half maximum, and the angle runs from north through east.
    In a mosaic each pointing sees its own flux, and has a component with its number as `pointing`.
    """

    direction: PhaseCentre
    flux_jy: float
    reference_hz: float
    spectral_index: float = 0.0
    curvature: float = 0.0
    major_rad: float = 0.0
    minor_rad: float = 0.0
    angle_rad: float = 0.0
    pointing: int | None = None

    def __post_init__(self) -> None:
        finite = dict.fromkeys(("flux_jy", "spectral_index", "curvature", "angle_rad"), number())
        checked(self, **finite, reference_hz=positive(), major_rad=number(0), minor_rad=number(0))

    def summary(self) -> dict[str, Any]:
        """As `summary.json` lists it."""
        return {
            **direction_entry(self.direction),
            **{key: getattr(self, key) for key in _SPECTRUM},
            "major_arcsec": self.major_rad / ARCSEC,
            "minor_arcsec": self.minor_rad / ARCSEC,
            "angle_deg": math.degrees(self.angle_rad),
            **({} if self.pointing is None else {"pointing": self.pointing}),
        }

    @staticmethod
    def from_summary(entry: Mapping[str, Any]) -> "Component":
        try:
            direction, angle = stored_direction(entry), math.radians(entry["angle_deg"])
            major, minor = (entry[f"{key}_arcsec"] * ARCSEC for key in ("major", "minor"))
            spectrum = {key: entry[key] for key in _SPECTRUM}
            shape = {"major_rad": major, "minor_rad": minor, "angle_rad": angle}
            return Component(direction, **spectrum, **shape, pointing=entry.get("pointing"))
        except (AttributeError, KeyError, TypeError) as error:
            raise AiriError(f"an outlier in the summary is damaged ({error})") from None

    def visibilities(
        self, uvw: Array, frequency_hz: NDArray[np.floating] | float | None, centre: PhaseCentre
    ) -> NDArray[np.complex128]:
        """For samples phased to `centre`. Without frequencies they are at `reference_hz`."""
        direction, north = converted(self.direction, centre.frame)
        exponent: Any = np.zeros(len(uvw))
        if self.major_rad:
            sine, cosine = math.sin(self.angle_rad + north), math.cos(self.angle_rad + north)
            axes = np.array([[sine, cosine], [cosine, -sine]]) @ rotation(centre, direction)[:2]
            along, across = axes * [[self.major_rad], [self.minor_rad]] @ uvw.T
            exponent -= WIDTH_FACTOR * (along**2 + across**2)
        if frequency_hz is not None and (self.spectral_index or self.curvature):
            x = np.log(np.asarray(frequency_hz, np.float64) / self.reference_hz)
            exponent += x * (self.spectral_index + self.curvature * x)
        return self.flux_jy * fringes(uvw @ path_difference(centre, direction), exponent)


def component_visibilities(
    components: Iterable[Component],
    uvw_wavelengths: Array,
    frequency_hz: NDArray[np.floating] | float | None,
    phase_centre: PhaseCentre,
    pointing: int | None = None,
) -> NDArray[np.complex128]:
    """The sum of those that this `pointing` sees, by the direct formula with the w term."""
    total = np.zeros(len(uvw_wavelengths), complex)
    components = [each for each in components if each.pointing in (None, pointing)]
    for start in range(0, len(total), _BLOCK):
        rows = slice(start, start + _BLOCK)
        hz = frequency_hz[rows] if isinstance(frequency_hz, np.ndarray) else frequency_hz
        for component in components:
            total[rows] += component.visibilities(uvw_wavelengths[rows], hz, phase_centre)
    return total
