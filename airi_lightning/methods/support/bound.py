"""The constraint ‖Φx − y‖ ≤ ε, by its Lagrange multiplier.

The constrained solution is the unconstrained one for the right weight on the data. Raising that
weight while the misfit is above ε, and lowering it while below, is ascent on the constraint's dual
variable. It needs only image-space quantities, so no iteration touches the visibilities.
"""

import math

from torch import Tensor

from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.support.lagged import lagged_misfit

_RANGE, _GAIN = 1e3, 0.5
_PRECISION = 3e-4  # Of the misfit, relative to ε.


class BoundSearch:
    """`weight` multiplies the data term. It moves every `period` iterates, after `patience`."""

    def __init__(
        self, problem: Problem, patience: int, period: int = 4, jitter: float = 0.0
    ) -> None:
        """`jitter` is how far the misfit may stray from ε, in its own standard deviations."""
        self.problem, self.patience, self.period = problem, patience, period
        deviation = (
            math.sqrt(problem.measurement.sums.noise_squares) / problem.measurement.sums.noise / 2
        )
        self.precision = max(_PRECISION, jitter * deviation)
        self.weight, self._count, self._misfit = 1.0, 0, lagged_misfit(problem)

    def update(self, x: Tensor) -> None:
        self._count += 1
        if self._count < self.patience or self._count % self.period:
            return
        problem = self.problem
        excess = self._misfit(x) ** 2 - problem.epsilon**2
        # In standard deviations of the noise's energy, which is the misfit's natural scale.
        deviations = excess / (
            math.sqrt(problem.measurement.sums.noise_squares)
            * problem.measurement.noise.effective**2
        )
        change = math.exp(_GAIN * min(max(deviations / 3, -1), 1))
        self.weight = min(max(self.weight * change, 1 / _RANGE), _RANGE)

    def is_on_bound(self, x: Tensor) -> bool:
        return abs(self._misfit(x) / self.problem.epsilon - 1) < self.precision

    def is_over(self, x: Tensor) -> bool:
        """Whether x lies on the bound, or no weight can bring it there."""
        return not 1 / _RANGE < self.weight < _RANGE or self.is_on_bound(x)

    def status(self, x: Tensor, otherwise: str) -> str:
        unmet = self.problem.misfit(x) > (1 + 3 * self.precision) * self.problem.epsilon
        return "bound not met" if unmet and otherwise == "converged" else otherwise
