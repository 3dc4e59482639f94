"""A under a w term, for methods of many small steps: a major cycle only when one is due."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.protocols import Operator
from airi_lightning.solvers.data_step import FIRST_ERROR_SHARE
from airi_lightning.solvers.linear import dot

# The most that the residual may be wrong by: of its noise, or else of its peak.
_OF_THE_NOISE, _OF_THE_PEAK = 0.5, 0.1


class _Lagged:
    """Ax as A of an earlier image, plus the approximation of the change since."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.approximation = problem, problem.operator.approximation
        self._anchor = self._seen = torch.zeros_like(problem.dirty)
        self._error_share, self._least = FIRST_ERROR_SHARE, _OF_THE_NOISE * problem.dirty_noise

    def __call__(self, x: Tensor) -> Tensor:
        change = (x - self._anchor).float()
        near = self.approximation(change)
        guess, drift = self._seen + near, float(torch.maximum(change.norm(), near.abs().max()))
        peak = float((self._problem.dirty - guess).abs().max())
        if self._error_share * drift > max(self._least, _OF_THE_PEAK * peak):
            self._anchor = x.to(torch.float64, copy=True)
            self._seen = self._problem.operator(self._anchor)
            error = float((self._seen - guess).abs().max())
            guess, self._error_share = self._seen, max(error / drift, self._error_share / 2)
        return guess.to(x.dtype)

    def misfit(self, x: Tensor) -> float:
        """Counted from the anchor, since x·Ax would carry the error of the whole of x."""
        dirty, after = self._problem.dirty, self(x.double())
        at_anchor = self._problem.energy - dot(self._anchor, 2 * dirty - self._seen)
        change = dot(x - self._anchor, 2 * dirty - self._seen - after)
        return math.sqrt(max(float(at_anchor - change), 0))


def lagged(problem: Problem) -> Operator:
    """A, for images that follow each other closely."""
    return _Lagged(problem) if problem.measurement.has_major_cycles else problem.operator


def lagged_misfit(problem: Problem) -> Callable[[Tensor], float]:
    operator = lagged(problem)
    return operator.misfit if isinstance(operator, _Lagged) else problem.misfit
