"""The primary beams between a model and each pointing's samples."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre, offset
from airi_lightning.geometry.grids import Array
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.instrument.primary_beams import PrimaryBeam, dish_beam, offsets_from

_FLOOR = 0.02  # Fills the nulls of a beam that is divided by.
_SAME_POINTING_RAD = 1e-6


def _apart(first: Pointing, second: Pointing) -> float:
    return math.hypot(*offset(first.centre, second.centre)[:2])


def are_alike(first: Pointing, second: Pointing) -> bool:
    same_dishes = (first.dish_m, first.other_dish_m) == (second.dish_m, second.other_dish_m)
    return same_dishes and _apart(first, second) < _SAME_POINTING_RAD


@dataclass(frozen=True)
class Illumination:
    """What multiplies a model on its way into a pointing's samples.

    A model is the true sky, or else the sky as the beam of `apparent` shows it at `reference_hz`.
    A `pattern` of "auto" is each pointing's own, if that is known, and "required" insists on it.
    """

    centre: PhaseCentre
    reference_hz: float
    pattern: PrimaryBeam | Literal["auto", "required"] | None = None
    apparent: Pointing | None = None

    def beam(self, pointing: Pointing) -> PrimaryBeam | None:
        if not isinstance(self.pattern, str):
            return self.pattern
        if (beam := dish_beam(pointing, self.reference_hz)) or self.pattern == "auto":
            return beam
        raise AiriError("no primary beam is known for this telescope")

    def power(self, pointing: Pointing, east: Array, north: Array, frequency_hz: Any) -> Any:
        """The beam itself, at direction cosines from `centre`."""
        if (beam := self.beam(pointing)) is None:
            return 1.0
        return beam(*offsets_from(pointing.centre, self.centre, east, north), frequency_hz)

    def __call__(self, pointing: Pointing, east: Array, north: Array, frequency_hz: Any) -> Any:
        power = self.power(pointing, east, north, frequency_hz)
        if self.apparent is None:
            return power
        if _apart(pointing, self.apparent) < _SAME_POINTING_RAD:
            power = np.hypot(power, _FLOOR)
        return power / np.hypot(self.power(self.apparent, east, north, self.reference_hz), _FLOOR)
