"""Where the antennas looked, and what is known of their beams."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.validation import TEXT, checked, instance, optional, positive

LEAST_POWER = 0.1  # Of a primary beam. Dividing by less would magnify errors too much.


@dataclass(frozen=True)
class Pointing:
    """Where the antennas looked, and what their primary beam follows from, as far as is known.

    On baselines between dishes of two sizes, `other_dish_m` is the smaller.
    """

    centre: PhaseCentre
    dish_m: float | None = None
    telescope: str = ""
    other_dish_m: float | None = None

    def __post_init__(self) -> None:
        centre = instance(PhaseCentre, "a PhaseCentre")
        dish = optional(positive())
        checked(self, centre=centre, dish_m=dish, telescope=TEXT, other_dish_m=dish)


class BeamImage(NamedTuple):
    """`planes` of power at rising `frequencies_hz`, which is empty if the file gives none.

    `to_pixels` takes (east, north) direction cosines to (row, column) steps from `axis`.
    """

    name: str
    planes: NDArray[np.float32]
    frequencies_hz: NDArray[np.float64]
    axis: NDArray[np.float64]
    to_pixels: NDArray[np.float64]
