"""The wings of broad emission, fitted to what a method has left.

A prior judges each place alone, so it cuts a source off where that sinks under the noise. The
wings can hold a fifth of its flux, which the data show only when they are summed all around it.
So each island's faint part gets a factor, and so do a few blurred copies of it.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, fft

from airi_lightning.geometry.grids import Box
from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.support.fast import dimness_of, scales_of
from airi_lightning.operators.convolution import padded_shape
from airi_lightning.operators.response import Planes, difference, inner
from airi_lightning.solvers.metric_admm import blur

_SHORE, _FAINT = 0.01, 1.0  # In the prior's σ: where an island ends, and the top of its faint part.
_LEAST_PIXELS, _MOST_ISLANDS = 150, 16
_BLURS = 0.0, 0.1, 0.25  # Standard deviations, over the root of the island's area.
_DOUBT = 0.3  # The standard deviation of each factor, before the data are seen.
_LEAST_GAIN = 2.0  # In χ².
_BARELY_SEEN = 0.05
_MOST_ROUNDS, _GROWING = 3, 1.01  # The second is a factor on the flux.


def _islands(faint: Tensor) -> Iterator[tuple[Box, Tensor, float]]:
    """The largest ones: a box with room for the wings, what the island has there, and its width."""
    from scipy import ndimage  # Slow to load.

    labels = ndimage.label((blur(faint) > _SHORE).cpu().numpy())[0]
    areas, boxes = np.bincount(labels.ravel())[1:], ndimage.find_objects(labels)
    for k in np.argsort(-areas)[: min(_MOST_ISLANDS, np.sum(areas >= _LEAST_PIXELS))]:
        margin = math.ceil(3 * _BLURS[-1] * (width := math.sqrt(areas[k])))
        rows, columns = (
            slice(max(side.start - margin, 0), min(side.stop + margin, size))
            for side, size in zip(boxes[k], faint.shape, strict=True)
        )
        own = torch.from_numpy(labels[rows, columns] == k + 1).to(faint.device)
        yield (rows, columns), faint[rows, columns] * own, width


def _blurred_copies(image: Tensor, width: float) -> Tensor:
    (rows, columns), shape = image.shape, padded_shape((image.shape[0], image.shape[1]))
    squares = (fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2).to(image)
    spectrum = fft.rfft2(image, shape)
    gains = (torch.exp(-2 * (math.pi * share * width) ** 2 * squares) for share in _BLURS[1:])
    return torch.stack([image, *(fft.irfft2(spectrum * g, shape)[:rows, :columns] for g in gains)])


def _factors(problem: Problem, box: Box, basis: Tensor, residual: Tensor) -> Tensor:
    """The likeliest, of which only the first may be negative. Both images are over the noise."""
    from scipy.optimize import lsq_linear

    psf, noise, flat = problem.convolution, problem.measurement.noise_spectrum, basis.flatten(1)
    grams = {
        each: (flat @ torch.stack([*map(each.within(box), basis)]).flatten(1).T).cpu().numpy()
        for each in {psf, noise}
    }
    variances, axes = np.linalg.eigh(grams[noise])
    whiten = axes.T / np.sqrt(variances.clip(1e-6 * abs(variances[-1]) + 1e-30))[:, None]
    design = np.vstack([whiten @ grams[psf], np.eye(len(flat)) / _DOUBT])
    seen = np.pad(whiten @ (flat @ residual[box].flatten()).cpu().numpy(), (0, len(flat)))
    fit = lsq_linear(design, seen, ([-1] + [0] * (len(flat) - 1), 1), "bvls")
    return torch.from_numpy(fit.x * (seen @ seen - 2 * fit.cost > _LEAST_GAIN)).to(basis)


def _widened(
    problem: Problem, image: Tensor, left: Planes, allowed: Tensor
) -> tuple[Tensor, Planes, float]:
    """With the fall in the squared misfit."""
    measured, sigma, noise = problem.measurement, scales_of(problem).noise, problem.dirty_noise
    residual, change = measured.response.gather(left) / noise, torch.zeros_like(image)
    for box, faint, width in _islands((image / sigma).clamp(0, _FAINT)):
        basis = (_blurred_copies(faint, width) * allowed[box] * (sigma / noise)).double()
        change[box] += noise * torch.tensordot(_factors(problem, box, basis, residual), basis, 1)
    if not change.any():
        return image, left, 0.0
    change = torch.maximum(change, -image.relu())
    planes = measured.response.spread(change.double())
    effect = measured.flat.between(planes)
    # Each island was fitted as if the others stood still, and without the band's own PSFs.
    slope, curvature = inner(planes, left), inner(planes, effect)
    length = min(max(slope / curvature, 0), 1)
    left = difference(left, [length * each for each in effect])
    return image + length * change, left, length * (2 * slope - length * curvature)


def with_last_wings(
    problem: Problem, image: Tensor, left: Planes, energy: float
) -> tuple[Tensor, Planes, float]:
    """`image` leaves these planes and this squared misfit, and so does the one returned."""
    # Where flux is penalised, since the array barely sees it, none is added.
    seen = torch.ones_like(image).sub_(scales_of(problem).blindness + dimness_of(problem)).relu_()
    for _ in range(_MOST_ROUNDS if seen.max() >= _BARELY_SEEN else 0):
        before = float(image.sum())
        image, left, gain = _widened(problem, image, left, problem.masked(seen))
        energy = max(energy - gain, 0.0)
        if float(image.sum()) <= _GROWING * before:
            break
    return image, left, energy
