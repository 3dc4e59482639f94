"""One real number for each antenna at each knot of an axis, which varies as the data say it does.

Each antenna's numbers are an Ornstein-Uhlenbeck process, whose size and correlation length are
those of greatest evidence. That takes the place of a solution interval.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array

Indices = NDArray[np.intp]

_SIZES = 1e-6, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0
_LENGTHS = 5  # From under the knots' spacing to beyond their span.
_PROBES = 4
_RESOLVED_OUT = 1e-4  # Of the power that the mean antenna sees.
_OWN_PRIOR = 6.0  # The log evidence by which an antenna must prefer a prior of its own.


def _precision(gaps: Array, sizes: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """The diagonal, the one beside it (with a last 0) and the log determinant, of each process."""
    kept = np.exp(-gaps / lengths[:, None])
    news = 1 / (-np.expm1(-2 * gaps / lengths[:, None]) * sizes[:, None] ** 2)
    fresh, beside = np.column_stack([sizes**-2, news]), np.pad(-kept * news, [(0, 0), (0, 1)])
    return fresh - beside * np.pad(kept, [(0, 0), (0, 1)]), beside, np.log(fresh).sum(1)


class Equations(NamedTuple):
    """What samples say of a change of the values: a banded curvature, and a gradient."""

    band: Array
    gradient: Array

    def plus(self, other: "Equations") -> "Equations":
        return Equations(self.band + other.band, self.gradient + other.gradient)


class Others(NamedTuple):
    """The equations of a few more unknowns, and a row for each that couples it to the values."""

    curvature: Array
    gradient: Array
    coupling: Array


class Links:
    """Each sample sees its first antenna's number, plus `sign` times its second's."""

    def __init__(self, first: Indices, second: Indices, sign: int, knots: int, width: int) -> None:
        self._first, self._second, self._sign = first, second, sign
        self._size, self._width = knots * width, width

    def seen(self, values: Array) -> Array:
        return values[self._first] + self._sign * values[self._second]

    def gathered(self, values: Array, sign: int | None = None) -> Any:
        first, second = (np.bincount(e, values, self._size) for e in (self._first, self._second))
        return first + (sign or self._sign) * second

    def equations(self, pulls: Array, weights: Array) -> Equations:
        places = np.minimum(self._first, self._second) * (self._width + 1)
        places += np.abs(self._first - self._second)
        band: Any = np.bincount(places, self._sign * weights, self._size * (self._width + 1))
        band = band.reshape(self._size, -1)
        band[:, 0] = self.gathered(weights, 1)
        return Equations(band, self.gathered(pulls))


class Chains:
    """`values` are knot-major, so that every matrix is banded.

    If they are `centred`, what they all share is not theirs to hold. It is the flux scale.
    """

    def __init__(self, knots: Array, antennas: int, centred: bool) -> None:
        self.antennas, self.centred, self._gaps = antennas, centred, np.diff(knots)
        self.values, self._choice = np.zeros(len(knots) * antennas), np.zeros(antennas, int)
        lengths = np.ones(1)
        if len(knots) > 1:
            lengths = np.geomspace(np.median(self._gaps) / 2, 10 * np.ptp(knots), _LENGTHS)
        self._grid = np.stack(np.meshgrid(_SIZES, lengths, indexing="ij")).reshape(2, -1)

    @property
    def sizes(self) -> Array:
        return self._grid[0, self._choice]

    def loosen(self) -> None:
        """Let every value be nearly anything."""
        self._choice[:] = np.flatnonzero(self._grid[0] == _SIZES[-1])[min(1, len(self._gaps))]

    def _evidence(self, depth: Array, gradient: Array) -> Array:
        """(priors, antennas): the log evidence over no gain, with the other antennas held still."""
        from scipy.linalg import lapack  # Slow to import, and sound data never come here.

        target = depth * self.values + gradient
        depth, target = (each.reshape(-1, self.antennas).T.copy() for each in (depth, target))
        logs = []
        for own, beside, before in zip(*_precision(self._gaps, *self._grid), strict=True):
            beside = np.tile(beside, self.antennas)[:-1]
            pivots, _, mean, _ = lapack.dptsv((own + depth).ravel(), beside, target.ravel())
            after = (mean * target.ravel() - np.log(pivots)).reshape(target.shape).sum(1)
            logs.append((after + before) / 2)
        return np.array(logs)

    def choose(self, depth: Array, gradient: Array) -> float:
        """Antennas share a prior, but for those that clearly vary more. Returns the log evidence.

        None may vary less, or it alone would set the flux scale. One that resolves the sky out may
        not vary more, since all that it sees of the model is the model's error.
        """
        evidence, sizes = self._evidence(depth, gradient), self._grid[0]
        larger = np.where((sizes >= sizes[:, None])[..., None], evidence, -np.inf)
        unscaled = depth * np.exp(-2 * self.values) if self.centred else depth
        seen = unscaled.reshape(-1, self.antennas).sum(0)
        alone = np.where(seen > _RESOLVED_OUT * seen.mean(), larger.max(1) - _OWN_PRIOR, -np.inf)
        totals = np.maximum(evidence, alone).sum(1)
        shared = int(totals.argmax())
        self._choice = np.where(evidence[shared] >= alone[shared], shared, larger[shared].argmax(0))
        return float(totals[shared])

    def _prior(self, values: Array) -> Array:
        width, result = self.antennas, self._own * values
        result[:-width] += self._beside[:-width] * values[width:]
        result[width:] += self._beside[:-width] * values[:-width]
        return result

    def _solved(self, gradient: Array) -> Array:
        from scipy.linalg import lapack

        return lapack.dpbtrs(self._root, gradient, lower=1)[0]

    def factorised(self, equations: Equations) -> Array:
        """Returns the gradient with the prior's pull, for `answer`."""
        from scipy.linalg import lapack

        own, beside, _ = _precision(self._gaps, *self._grid[:, self._choice])
        self._own, self._beside, band = own.T.ravel(), beside.T.ravel(), equations.band.copy()
        # No sample sees a phase that every antenna shares, so rounding could make it singular.
        band[:, 0], band[:, -1] = (band[:, 0] + self._own) * (1 + 1e-12), self._beside
        self._root = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)[0]
        if self.centred:  # In their mean, steady antennas count for the most.
            self._mean = self._prior(np.ones_like(self.values))
            self._towards_mean = self._solved(self._mean)
        return equations.gradient - self._prior(self.values)

    def fitted_count(self) -> float:
        """How many of the values the data have fixed under the last equations, by random probes."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.values)))
        return float(np.mean([z @ (z - self._solved(self._prior(z))) for z in probes]))

    def beside(self, gradient: Array, others: Others) -> tuple[Array, Array]:
        """As `answer`, with the change of other unknowns, which have no prior."""
        alone, taken = self._solved(gradient), self._solved(others.coupling.T)
        curvature = others.curvature - others.coupling @ taken
        change: Any = np.linalg.lstsq(curvature, others.gradient - others.coupling @ alone)[0]
        return alone - taken @ change, change

    def answer(self, gradient: Array) -> Array:
        """The change of the values that this gradient asks for, under the last equations."""
        change = self._solved(gradient)
        if self.centred:
            change -= self._towards_mean * (self._mean @ change / (self._mean @ self._towards_mean))
        return change
