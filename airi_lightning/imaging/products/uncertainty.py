"""Error bars by an equivariant bootstrap.

The model is taken as a sky, turned or mirrored, observed again with fresh noise and imaged
again. Turning it moves its structure into other gaps of the uv coverage, so the errors include
what the prior has to guess as well as the noise. What the model missed is read from the residual.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.protocol import Method

# A model is smoother than the sky, so imaging it again errs less. This factor gives two thirds
# coverage on the source pixels of validation skies: see experiments/error_bars.py.
CALIBRATION = 1.35
_DETECTED, _TOP, _WIDEST_PEAK = 3.5, 0.85, 9  # In σ, of a peak, and in pixels.
_BROADLY_DETECTED, _WIDTHS = 4.0, (3, 6, 12, 24)  # In σ, and standard deviations in pixels.


def _turn(image: Tensor, draw: int) -> Tensor:
    """A symmetry that is its own inverse and changes the coverage, which half a turn does not."""
    if draw % 2 and image.shape[0] == image.shape[1]:
        return image.mT if draw % 4 == 1 else image.mT.flip(0, 1)
    return image.flip(draw // 2 % 2)


def _highest(image: Tensor, reach: int) -> Tensor:
    along = functional.max_pool2d(image[None], (1, 2 * reach + 1), 1, (0, reach))
    return functional.max_pool2d(along, (2 * reach + 1, 1), 1, (reach, 0))[0]


def _missed(problem: Problem, residual: Tensor) -> Tensor:
    """A peak that the model left may be a point, whose whole flux is in one of its top pixels."""
    size = residual.abs()
    reach = min(2 * int((problem.psf > _TOP).sum().sqrt()) + 1, _WIDEST_PEAK)
    peaks = _highest(size, reach)
    return torch.where((size > _TOP * peaks) & (peaks > _DETECTED * problem.dirty_noise), peaks, 0)


def _missed_broadly(problem: Problem, residual: Tensor) -> Tensor:
    """The brightness of the broad sources that the model left."""
    noise, most = problem.measurement.noise_spectrum, torch.zeros_like(residual)
    for width in (width for width in _WIDTHS if width < min(residual.shape) / 8):
        seen, variance = noise.blurred(residual, width)
        size, rms = seen.abs(), problem.dirty_noise * math.sqrt(variance / noise.peak)
        as_points = _highest(residual.abs(), 4 * width) / problem.dirty_noise
        is_broad = _highest(size, 2 * width) / rms > as_points.clamp_min(_BROADLY_DETECTED)
        brightness = size / (problem.convolution.blurred(residual, width)[1] * math.tau * width**2)
        most = most.maximum(brightness * is_broad)
    return most


def bootstrap_error(
    problem: Problem, method: Method, model: Tensor, residual: Tensor, draws: int
) -> Tensor:
    """One standard deviation of each pixel's error, in Jy/pixel."""
    squares, measured = torch.zeros_like(model), problem.measurement
    level = measured.noise.in_an_image(measured.noise.effective)
    for draw in range(draws):
        sky = _turn(model, draw).contiguous()
        clean = problem.normal(sky.double())
        noise = (
            measured.response.gather(measured.gridder.noise(np.random.default_rng(draw))) * level
        )
        energy = (
            float((sky * (clean + 2 * noise)).sum())
            + measured.sums.noise * measured.noise.effective**2
        )
        mask = None if problem.mask is None else _turn(problem.mask, draw)
        again = replace(problem.with_data(clean + noise, energy), mask=mask)
        squares += _turn(method(again, None).model - sky, draw) ** 2
    # Neighbours have similar errors, and pooling them steadies an estimate from few draws.
    pooled = functional.avg_pool2d(squares[None] / draws, 5, 1, 2, count_include_pad=False)[0]
    # A point's flux is known as well as the dirty image's peak.
    errors = replace(measured.points, fluxes_jy=np.full(len(measured.points), problem.dirty_noise))
    of_points = torch.from_numpy(errors.image(problem.grid.shape)).to(pooled)
    known = torch.hypot(CALIBRATION * pooled.sqrt(), of_points)
    left = residual.float()
    missed = torch.maximum(_missed(problem, left), _missed_broadly(problem, left))
    return torch.hypot(known, missed) / measured.response.sensitivity
