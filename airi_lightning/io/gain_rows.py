"""The samples of a file that is to be calibrated, in the same terms whatever its format."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array


class Cells(NamedTuple):
    """`values` are (row, channel, correlation), in one window, flagged or not.

    `correlations` has the Measurement Set's codes. `antennas` is (2, row), and indexes the file's
    names, with −1 for any other. A file that records no times has NaN.
    """

    values: NDArray[np.complexfloating]
    time_s: Array
    antennas: NDArray[np.integer]
    frequencies_hz: Array
    correlations: list[int]


class Correction(NamedTuple):
    """The new values, the factors on their weights, and further flags, in the values' shape."""

    values: NDArray[np.complexfloating]
    weighting: NDArray[np.floating]
    flags: NDArray[np.bool_]


Correct = Callable[[Cells], Correction]
RowChoice = Callable[[Array, NDArray[np.integer]], Any]  # A mask, from the times and antennas.
