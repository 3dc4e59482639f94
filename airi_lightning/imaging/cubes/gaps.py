"""Blank planes between imaged ones, which an integral over a line must bridge."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Gaps:
    """Each such plane is interpolated linearly between the nearest that are `known`."""

    def __init__(self, known: Sequence[bool]) -> None:
        have, lack = np.flatnonzero(known), np.flatnonzero(np.logical_not(known))
        self.planes = lack[(lack > have[0]) & (lack < have[-1])]
        above = np.searchsorted(have, self.planes)
        self._below, self._above = have[above - 1], have[above]
        self._share = (self.planes - self._below) / (self._above - self._below)

    def bridged(self, values: NDArray[Any]) -> NDArray[Any]:
        """Along the first axis."""
        below, above, filled = values[self._below].T, values[self._above].T, values.copy()
        filled[self.planes] = (below + self._share * (above - below)).T
        return filled

    def handed_on(self, widths: NDArray[Any]) -> NDArray[Any]:
        """The widths under which the known planes alone give the bridged integral."""
        total, own = widths.astype(float), widths[self.planes]
        np.add.at(total, self._below, (1 - self._share) * own)
        np.add.at(total, self._above, self._share * own)
        return total
