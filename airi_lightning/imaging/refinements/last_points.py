"""The points' last fit, against what a method has left.

The first fit's pixels are not the method's, so its points are a few σ off. And every prior broadens
a point that was left to the pixels, and makes up its peak with flux. So the points are fitted
again, and a lone peak's pixels go into one wherever that fits the data better.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airi_lightning.imaging.refinements import lone_points
from airi_lightning.imaging.refinements.point_windows import (
    DISTANCES,
    OFFSETS,
    Pixel,
    around,
    candidates,
    half_fringe,
    window_gram,
)
from airi_lightning.inversion.point_response import model_planes
from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.response import Planes, difference, inner
from airi_lightning.sky.points import REACH, Array, Points

_ROUNDS, _MOST_PEAKS = 3, 1000
_LEAST_PEAK, _LEAST_FLUX = 3.0, 8.0  # In σ: of a source's four brightest pixels, and of them all.
_LEAST_GAIN = 3.0  # In χ², for a new point: its three numbers gain as much by chance.
_LEAST_NARROW_GAIN = 25.0  # The same, for a point that takes only a peak's tip.
_THRIFT = 2.0  # The χ² that each σ less of flux is worth, since a halo may cost the data nothing.
_CROWDING = 100.0  # The χ² that a point must gain, if the sky around it is as bright as its own.
_UNFITTED, _FREEDOM = 5.0, 0.1  # A residual in σ, and the share by which pixels may then change.
_EDGE = 3  # Pixels, within which too much of a point's signed image is cut off.


class _Trial(NamedTuple):
    """`gain` is in χ², and `taken` is what the point takes from its window's pixels."""

    gain: float
    offset: Array
    flux: float
    taken: Array
    residual: Array


class _Round:
    """Fits each source in turn, on padded copies of an image and its residual."""

    def __init__(self, problem: Problem, gram: Array, image: Tensor, residual: Tensor) -> None:
        self._gram, self._noise = gram, problem.dirty_noise
        self._spectrum = problem.measurement.response.spectrum.cpu().numpy()
        self._radius = min(2 * half_fringe(problem) + 1, REACH - 2)
        self._narrow = min(half_fringe(problem) + 1, self._radius)
        self.image, self._residual, self._allowed = (
            np.pad(each.double().cpu().numpy(), REACH)
            for each in (image, residual, problem.masked(torch.ones_like(image)))
        )

    def _tried(self, centre: Pixel, flux: float, offset: Array, taken: Array) -> _Trial:
        left, total = around(self._residual, centre).ravel(), flux + taken.sum(keepdims=True)
        before = flux * lone_points.stencils(offset) + taken
        # With a moat, what is taken has both signs, and its centroid may lie anywhere.
        start = ((flux * offset + OFFSETS @ taken)[None] / total).clip(-REACH / 2, REACH / 2)
        moved = left - (total * lone_points.stencils(start) - before) @ self._gram
        (place,), (found,), (after,), _ = lone_points.refined(self._gram, moved, start, total)
        gain = (found * lone_points.stencils(place) - before) @ (left + after) / self._noise**2
        allowed = around(self._allowed, centre)[*REACH + np.rint(place).astype(int)]
        return _Trial(gain if allowed else -np.inf, place, found, taken, after)

    def _is_unfitted(self, centre: Pixel) -> bool:
        return bool(np.abs(around(self._residual, centre)).max() > _UNFITTED * self._noise)

    def _with_pixels(self, centre: Pixel, offset: Array) -> float:
        """Refit the emission under a point, which had rung with it. Returns the point's change."""
        pixels, left = around(self.image, centre), around(self._residual, centre)
        basis = np.vstack([np.diag(_FREEDOM * pixels.ravel()), lone_points.stencils(offset)])
        damping = np.diag([*np.full(pixels.size, self._noise**2), 0])
        *shares, flux = np.linalg.solve(
            basis @ self._gram @ basis.T + damping, basis @ left.ravel()
        )
        change = np.clip(_FREEDOM * np.array(shares), -1, 1) * pixels.ravel()
        pixels += change.reshape(pixels.shape)
        left -= (self._gram @ (change + flux * basis[-1])).reshape(left.shape)
        return flux

    def fit(self, centre: Pixel, flux: float, offset: Array) -> list[float]:
        """The row, column and flux of this point, or of a new one if it has no flux yet."""
        pixels = around(self.image, centre)
        trials = [self._tried(centre, flux, offset, 0 * pixels.ravel())] if flux else []
        # A narrow core spares a neighbour, and fills the moat that a prior digs around a peak.
        cores = [(self._radius, 0.0, _LEAST_GAIN * (not flux))]
        cores += [(self._narrow, -np.inf, _LEAST_NARROW_GAIN)] * self._is_unfitted(centre)
        for radius, least, price in cores:
            core, rim = radius >= DISTANCES, pixels.ravel()[radius + 1 == DISTANCES]
            taken = (pixels.ravel() - np.median(rim).clip(0)).clip(least) * core
            taken *= around(self._allowed, centre).ravel()
            if taken.sum() > 0 and flux + taken.sum() > _LEAST_FLUX * self._noise:
                whole = self._tried(centre, flux, offset, taken)
                crowding = _CROWDING * abs(rim).mean() * core.sum() / whole.flux
                spared = (flux + taken.sum() - whole.flux) / self._noise
                trials.append(whole._replace(gain=whole.gain + _THRIFT * spared - crowding - price))
        best = max(trials, key=lambda trial: trial.gain, default=None)
        if best and best.gain > 0:
            pixels -= best.taken.reshape(pixels.shape)
            around(self._residual, centre)[:] = best.residual.reshape(pixels.shape)
            offset, flux = best.offset, best.flux
            if self._is_unfitted(centre):
                flux = max(flux + self._with_pixels(centre, offset), 0)
        return [*(centre + offset), flux]

    def points(self, old: Points, peaks: Pixel) -> Points:
        last = np.array(self.image.shape) - 2 * REACH - 1
        centres = np.clip(np.rint(old.positions), 0, last).astype(int)
        rows = list(map(self.fit, centres, old.fluxes_jy, old.positions - centres))
        for peak in peaks[((peaks >= _EDGE) & (peaks < last - _EDGE)).all(1)]:
            if (np.abs(old.positions - peak - 0.5).max(1) >= 1.5).all():
                rows.append(self.fit(peak, 0.0, np.zeros(2)))
        table = np.reshape(rows, (-1, 3))
        new = Points(table[:, :2], table[:, 2]).following(old, self._spectrum)
        return new.only(new.fluxes_jy != 0)


def with_last_points(
    problem: Problem, image: Tensor, left: Planes, energy: float
) -> tuple[Problem, Tensor, Planes, float]:
    """`image` leaves these planes and this squared misfit, and so does the one returned."""
    measured, noise = problem.measurement, problem.dirty_noise
    points, gram = measured.points, window_gram(problem.convolution.kernel)
    for _ in range(_ROUNDS):
        fits = _Round(problem, gram, image, measured.response.gather(left))
        new = fits.points(points, candidates(image, _LEAST_PEAK * noise, _MOST_PEAKS))
        if not len(new):
            break
        pixels = torch.from_numpy(fits.image[REACH:-REACH, REACH:-REACH]).to(image)
        change = model_planes(measured.response, pixels - image, new - points)
        after = difference(left, measured.flat.between(change))
        gain = inner(change, left) + inner(change, after)
        if gain <= 0:  # Each was fitted as if those afar stood still, and together they overshot.
            break
        points, image, left, energy = new, pixels, after, max(energy - gain, 0.0)
        if gain < len(new) * noise**2:
            break
    return replace(problem, measurement=replace(measured, points=points)), image, left, energy
