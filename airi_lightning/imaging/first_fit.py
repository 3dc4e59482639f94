"""A fit without the denoiser, which measures the noise and gives sparse arrays their start."""

import math
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from airi_lightning.imaging.point_fit import point_fits
from airi_lightning.methods.data_step import DataStep
from airi_lightning.physics.problem import Problem
from airi_lightning.solvers.splitting import Stage, plug_and_play_admm

_LONG_STEP, _SHORT_STEP = 1e3, 100.0
_BLIND_TO_FLAT = 0.03
_SIGNIFICANT, _MOST_POINTS = 3.5, 150


class FirstFit(NamedTuple):
    """`noise_scale` is the noise found over the noise claimed. Sparse arrays have a `start`."""

    noise_scale: float
    start: Tensor | None


def flat_response(problem: Problem) -> float:
    """1ᵀA1/nL: how well the data see a flat image, beside what they see best."""
    return float(problem.convolution(problem.zeros() + 1).mean()) / problem.lipschitz


def _fitted_parameters(problem: Problem) -> float:
    """The trace of the data step's hat matrix, from A's circulant approximation."""
    gain = problem.convolution.circulant * (_LONG_STEP / problem.lipschitz)
    return float((gain / (1 + gain)).mean()) * math.prod(problem.grid.shape)


def _scale(problem: Problem, misfit: float, parameters: float) -> float:
    free = max(1 - parameters / (2 * problem.sums.samples), 0.1)
    # Noiseless data still need a noise level that single precision can hold.
    return max(misfit / math.sqrt(free), 1e-6 * math.sqrt(problem.sums.data)) / math.sqrt(
        problem.sums.noise
    )


def _least_squares(problem: Problem) -> FirstFit:
    """For data far more numerous than what an image can fit: repeat the data step to a plateau."""
    data, misfit = DataStep(problem, problem.zeros(), 2), math.inf
    for _ in range(100):
        data(data.w, _LONG_STEP)
        previous, misfit = misfit, problem.misfit(data.w, data.residual)
        if misfit > 0.995 * previous:
            break
    return FirstFit(_scale(problem, misfit, _fitted_parameters(problem)), None)


def _points(problem: Problem) -> tuple[Tensor, float]:
    """Point sources down to where the residual's peaks stop standing out, and its rms."""
    for x, residual in islice(point_fits(problem), 60):
        rms = float(residual.square().mean().sqrt())
        if residual.max() <= _SIGNIFICANT * rms or x.count_nonzero() > _MOST_POINTS:
            break
    return x.float(), rms


def _non_negative(problem: Problem, start: Tensor, weight: float) -> Tensor:
    stage = Stage(_SHORT_STEP, weight * _SHORT_STEP / problem.lipschitz)
    data, count = DataStep(problem, start, 2), 50
    *_, x = plug_and_play_admm(data, lambda z, t: (z - t).relu_(), start, [stage] * count)
    return x


def first_fit(problem: Problem, sparse: bool | None = None) -> FirstFit:
    """An array counts as sparse if it misses flat emission, or has few samples for its cells."""
    parameters = _fitted_parameters(problem)
    if sparse is None:
        sparse = flat_response(problem) < _BLIND_TO_FLAT or parameters > problem.sums.samples / 2
    if not sparse:
        return _least_squares(problem)
    points, rms = _points(problem)
    x = _non_negative(problem, points, max(0.1 * rms, 1e-30))
    fitted = min(parameters, int(x.count_nonzero()), problem.sums.samples) / 2
    return FirstFit(_scale(problem, min(map(problem.misfit, (x, points))), fitted), points)
