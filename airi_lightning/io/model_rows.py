"""The samples of a file that is to take a model, in the same terms whatever its format."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.instrument.pointings import Pointing

_BLOCK_VALUES = 1 << 22


class Field(NamedTuple):
    """Its samples are phased to `centre`. It has one of `pointings` for each pair of dish sizes."""

    number: int
    name: str
    centre: PhaseCentre
    pointings: tuple[Pointing, ...]
    spectral_frame: str
    site_m: tuple[float, ...] | None = None  # Where topocentric frequencies hold.
    time_scale: str = "UTC"


class Block(NamedTuple):
    """Rows of one field, pointing and shape. `correlations` has the Measurement Set's codes.

    `used` finds the channels that hold a sample which calibration would use. `times_s` has each
    row's MJD in seconds, or 0 if the file records none.
    """

    rows: NDArray[np.intp]
    field: Field
    pointing: Pointing
    frequencies_hz: NDArray[np.float64]
    correlations: list[int]
    used: Callable[[], NDArray[np.bool_]]
    times_s: NDArray[np.float64]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rows), len(self.frequencies_hz), len(self.correlations)


class Values(NamedTuple):
    """Which of a block's channels get new values, and those, from the rows' uvw in metres."""

    channels: Callable[[Block], NDArray[np.bool_]]
    at: Callable[[Block, NDArray[np.float64]], NDArray[np.complex64]]


def alike(*labels: NDArray[Any]) -> list[NDArray[np.intp]]:
    """The rows, in rising order, of each combination of labels."""
    order = np.lexsort(labels)
    changes = np.any([label[order][1:] != label[order][:-1] for label in labels], 0)
    return np.split(order, np.flatnonzero(changes) + 1)


def pieces(rows: NDArray[np.intp], channels: int) -> Iterator[NDArray[np.intp]]:
    """Few enough at a time to bound the memory."""
    step = max(1, _BLOCK_VALUES // (4 * channels))
    return (rows[start : start + step] for start in range(0, len(rows), step))
