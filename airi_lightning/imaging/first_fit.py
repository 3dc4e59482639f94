"""A fit without the denoiser, which measures the noise and gives sparse arrays their start."""

import math
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from airi_lightning.imaging.point_fit import point_fits
from airi_lightning.methods.data_step import DataStep
from airi_lightning.physics.problem import Problem
from airi_lightning.solvers.splitting import Stage, plug_and_play_admm

_LONG_STEP, _SHORT_STEP = 1e3, 100.0
_BLIND, _AMBIGUOUS = 0.03, 0.7
_SIGNIFICANT, _MOST_POINTS, _COMPACT = 3.5, 150, 1.7


class FirstFit(NamedTuple):
    """`noise_scale` is the noise found over the noise claimed. `start` is a sky of points."""

    noise_scale: float
    sparse: bool
    start: Tensor | None


def _broad_response(problem: Problem) -> float:
    """How well the data see emission that fills the field, beside what they see best.

    The emission is tapered, since longer baselines see a flat image's edges.
    """
    rows, columns = (torch.hann_window(n, False).to(problem.zeros()) for n in problem.grid.shape)
    broad = rows[:, None] * columns
    response = (broad * problem.convolution(broad)).sum() / broad.square().sum()
    return float(response) / problem.lipschitz


def _highest_sidelobe(problem: Problem) -> float:
    psf = problem.convolution.psf
    peaks = psf * (functional.max_pool2d(psf[None], 3, 1, 1)[0] == psf)
    return float(peaks.flatten().topk(2).values[1])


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
    for count in range(30):
        # A high dynamic range takes more rounds, and gets longer and better solved steps.
        strength = 2 ** min(max(count - 5, 0), 5)
        data.cg_steps = 3 if count < 4 else max(6, strength)
        data(data.w, _LONG_STEP * strength)
        previous, misfit = misfit, problem.misfit(data.w, data.residual)
        if misfit > 0.985 * previous:
            break
    return FirstFit(_scale(problem, misfit, _fitted_parameters(problem)), False, None)


def _points(problem: Problem) -> Tensor:
    """Point sources, down to where the residual's peaks stop standing out."""
    for x, residual in islice(point_fits(problem), 60):
        rms = residual.square().mean().sqrt()
        if residual.max() <= _SIGNIFICANT * rms or x.count_nonzero() > _MOST_POINTS:
            break
    return x.float()


def _noise_of_sparse_data(problem: Problem, x: Tensor) -> float:
    """Fit what the points left, under an ℓ1 weight that falls with the noise that is found.

    Without that weight an image has the freedom to fit sparse data exactly.
    """
    data, misfit, fitted = DataStep(problem, x, 2), problem.misfit(x), int(x.count_nonzero())
    for _ in range(12):
        noise = misfit * math.sqrt(problem.sums.dirty_variance / problem.sums.noise)
        stage = Stage(_SHORT_STEP, noise * _SHORT_STEP / problem.lipschitz)
        *_, x = plug_and_play_admm(data, lambda z, t: (z - t).relu_(), x, [stage] * 20)
        previous, misfit = misfit, min(misfit, problem.misfit(x))
        if misfit > 0.93 * previous:
            break
    return _scale(problem, misfit, fitted)


def first_fit(problem: Problem, sparse: bool | None = None) -> FirstFit:
    """An array is sparse if it misses broad emission, has grating lobes or has few samples."""
    parameters = _fitted_parameters(problem)
    if sparse is None:
        sparse = (
            _broad_response(problem) < _BLIND
            or _highest_sidelobe(problem) > _AMBIGUOUS
            or parameters > problem.sums.samples / 2
        )
    if not sparse:
        return _least_squares(problem)
    points = _points(problem)
    scale = _noise_of_sparse_data(problem, points)
    # Points that only stand in for extended emission would survive in the image as spikes.
    compact = problem.misfit(points) < _COMPACT * scale * math.sqrt(problem.sums.noise)
    return FirstFit(scale, True, points if compact else None)
