"""Refining many points at once, where each has its window to itself and no pixels to fit."""

import numpy as np
from numpy.typing import NDArray

from airi_lightning.sky.points import Array, interpolator

_STEPS = 2
_NUDGE = 1e-4  # Pixels, for the derivatives.
_LONGEST_MOVE = 0.2  # Pixels. Beyond it the misfit is far from a parabola.


def stencils(offsets: Array) -> Array:
    down, across = np.moveaxis(interpolator(offsets), -2, 0)
    return (down[..., None] * across[..., None, :]).reshape(*offsets.shape[:-1], -1)


def refined(
    gram: Array, residuals: Array, offsets: Array, fluxes: Array
) -> tuple[Array, Array, Array, NDArray[np.bool_]]:
    """Gauss-Newton steps on each point, given its window of the residual and A within a window.

    Returns the offsets, the fluxes, the residuals, and which points took only small, useful steps.
    """
    sound, gains = np.ones(len(fluxes), bool), np.zeros(len(fluxes))
    image = fluxes[:, None] * stencils(offsets)
    for _ in range(_STEPS):
        nudges = _NUDGE * np.eye(2)
        slopes = stencils(offsets[:, None] + nudges) - stencils(offsets[:, None] - nudges)
        basis = np.concatenate([stencils(offsets)[:, None], slopes / (2 * _NUDGE)], 1)
        seen = (basis.reshape(-1, len(gram)) @ gram).reshape(basis.shape)
        step = np.linalg.solve(seen @ basis.mT, basis @ residuals[..., None])[..., 0]
        moves = step[:, 1:] / fluxes[:, None]
        sound &= (np.abs(moves).max(1) < _LONGEST_MOVE) & (step[:, 0] > -fluxes / 2)
        offsets, fluxes = offsets + moves * sound[:, None], fluxes + step[:, 0] * sound
        before, image = image, fluxes[:, None] * stencils(offsets)
        left = residuals - (image - before) @ gram
        gains += ((image - before) * (residuals + left)).sum(1)
        residuals = left
    return offsets, fluxes, residuals, sound & (gains >= 0)
