"""The sizes of dish in an array. Each pair of sizes has a primary beam, and so a `Pointing`."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.instrument.pointings import Pointing

_SAME_SIZE = 1.02


class Dishes:
    """From each antenna's diameter in metres. One that has none counts as of the commonest size."""

    def __init__(self, diameters_m: ArrayLike) -> None:
        diameters = np.append(diameters_m, 0)  # For the antennas that are not listed, at −1.
        known = np.isfinite(diameters) & (diameters > 0)
        groups: list[list[float]] = []
        for size in sorted(diameters[known].tolist()):
            if not groups or size > groups[-1][0] * _SAME_SIZE:
                groups.append([])
            groups[-1].append(size)
        groups.sort(key=len, reverse=True)
        self._sizes = [float(np.median(group)) for group in groups] or [0.0]
        kind_of = {size: kind for kind, group in enumerate(groups) for size in group}
        self._kinds = np.array([kind_of.get(size, 0) for size in diameters.tolist()])
        kinds = range(len(self._sizes))
        self._pairs = [*zip(kinds, kinds, strict=True), *combinations(kinds, 2)]
        self._numbers = np.zeros((len(kinds), len(kinds)), np.int16)
        for number, (one, other) in enumerate(self._pairs):
            self._numbers[one, other] = self._numbers[other, one] = number

    def pointings(self, centre: PhaseCentre, telescope: str) -> tuple[Pointing, ...]:
        sizes = (sorted({self._sizes[kind] for kind in pair})[::-1] for pair in self._pairs)
        return tuple(Pointing(centre, large or None, telescope, *small) for large, *small in sizes)

    def numbers(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.int16] | None:
        """Which of the `pointings` each baseline has, or None if there is only one."""
        if len(self._pairs) == 1:
            return None
        return self._numbers[self._kinds[first], self._kinds[second]]
