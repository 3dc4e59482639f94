"""Finding and refining the point sources that a non-negative image cannot hold.

Each is fitted together with the pixels around it, against the residual. A point is kept only if
that fit beats the best one of the pixels alone, or if the source is bright and wholly unresolved.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airi_lightning.imaging.refinements import lone_points
from airi_lightning.imaging.refinements.point_windows import (
    DISTANCES,
    OFFSETS,
    WIDTH,
    Pixel,
    around,
    candidates,
    half_fringe,
    window_gram,
    windows,
)
from airi_lightning.inversion.problem import Problem
from airi_lightning.sky.points import NO_POINTS, REACH, Array, Points, interpolator

_FREE = 4  # Pixels on each side of a point that are fitted with it.
_NEAR = np.flatnonzero(DISTANCES <= _FREE)
# A window follows its point from pixel to pixel, so what earlier fits put there may lie this far.
_OWN = np.flatnonzero(DISTANCES <= _FREE + 1)
_MOVES = np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
_MOST_CANDIDATES = 200
_LEAST_FLUX = 20.0  # In units of the noise. The pixels hold a fainter point to well within it.
_STRAY_FLUX = 8.0  # In the same units. Pixels that hold less around a point are not fitted with it.
# Of the flux within two fringes. With less in the middle one, the rest can carry a point's ringing.
_LEAST_SHARE = 0.6
_ABOVE_RESIDUAL = 3.0  # Fainter peaks may only be the errors of a fit that has not settled.
_LEAST_GAIN, _LEAST_CROWDED_GAIN = 25.0, 400.0  # In χ².
_EASED = 0.25  # Of the second, to stay a point or to fill a hole.
_HOLE = 1.7  # Over the height of the residual's own peaks.
_CROWDED = 0.3  # The flux within a fringe of a point, over its own.
# A source this far above the noise, with at most this share beside it, is a point wherever it lies.
# The solver would need hundreds of stages to make it so sharp.
_UNRESOLVED_FLUX, _UNRESOLVED_SHARE = 300.0, 0.1
_PREFERENCE = 5.0  # Half of the χ² that is given up to put a whole source into a point.
_RETRY = 0.5  # A peak is tried again once the noise has fallen to this share.
_STALLED = 1.02  # Of the noise, over the last stage's.


class Colours(NamedTuple):
    """The residual's `slope` in ln f, and what each point adds to it for a unit of its flux.

    That is 0 if it has the pixels' spectrum. Otherwise no pixel can make up for its moves there.
    """

    slope: Tensor
    of_points: Array


class _Point(NamedTuple):
    flux: float
    offset: Array  # From the window's middle.
    colour: float = 0.0  # As in `Colours`.

    @property
    def image(self) -> Array:
        return self.flux * np.outer(*interpolator(self.offset)).ravel()


class _Fit(NamedTuple):
    """`gain` is the fall in the squared misfit, and `change` that of the window's signed image."""

    gain: float
    pixels: Array
    point: _Point
    change: Array


_NOTHING = _Point(0.0, np.zeros(2))


class PointFit:
    """Works on copies of an image and its residual, padded so that every pixel has a window."""

    def __init__(self, problem: Problem) -> None:
        self.gram, self.noise = window_gram(problem.convolution.kernel), np.inf
        mask = problem.mask
        allowed = np.ones(problem.grid.shape, bool) if mask is None else mask.cpu().numpy()
        self._allowed = np.pad(allowed, REACH)
        self._image, self._residual, self._slope = np.zeros((3, *self._allowed.shape))
        self._radius = min(half_fringe(problem), _FREE)
        # With few samples, a point that outshines the noise of each one is bright enough.
        self._bright = min(_UNRESOLVED_FLUX, 2 * math.sqrt(2 * problem.measurement.sums.samples))
        self._others, self._quiet = NO_POINTS, 0.0
        self._tried: dict[tuple[int, int], float] = {}

    @property
    def image(self) -> Array:
        return self._image[REACH:-REACH, REACH:-REACH]

    def _gain(self, centre: Pixel, change: Array) -> float:
        return float(change @ (2 * around(self._residual, centre).ravel() - self.gram @ change))

    def _fit(self, centre: Pixel, old: _Point, start: Array | None, reach: float) -> _Fit:
        """The best non-negative pixels, with a point that moves from `start` if there is one.

        A blend of points that lie `reach` apart stands for any point between them, which keeps
        each step a non-negative least-squares problem. The reach then shrinks.
        """
        from scipy import linalg, optimize  # Slow to import, and most images never come here.

        held, before = around(self._image, centre).ravel(), old.image
        movable = around(self._allowed, centre).ravel() & ((DISTANCES <= _FREE) | (held > 0))
        free = _OWN[movable[_OWN]]
        before[free] += held[free]
        target = around(self._residual, centre).ravel() + self.gram @ before
        point = _NOTHING if start is None else _Point(0.0, start)
        # Pixels pay a little for their flux, so a point takes all that the data let it.
        brightness = max(float(target[WIDTH**2 // 2]), self.noise)
        price = 0 if start is None else _PREFERENCE * self.noise**2 / brightness
        pattern = _MOVES[: 0 if start is None else None]
        gram = np.zeros((len(free) + len(pattern),) * 2)  # Only its upper triangle is read.
        gram[: len(free), : len(free)] = self.gram.take(free, 0).take(free, 1)
        for _ in range(1 if start is None else 6):
            moves = reach * pattern
            taps = interpolator(point.offset + moves)
            stencils = (taps[:, 0, :, None] * taps[:, 1, None]).reshape(len(moves), WIDTH**2).T
            seen = (stencils.T @ self.gram).T
            gram[: len(free), len(free) :] = seen[free]
            gram[len(free) :, len(free) :] = stencils.T @ seen + 1e-12 * np.eye(len(moves))
            slope = np.concatenate([target[free] - price, target @ stencils])
            if old.colour and len(moves):
                moved = old.colour * (stencils - old.image[:, None] / old.flux)
                gram[len(free) :, len(free) :] += moved.T @ self.gram @ moved
                slope[len(free) :] += around(self._slope, centre).ravel() @ moved
            root = linalg.cholesky(gram, check_finite=False)
            wanted = linalg.solve_triangular(root, slope, trans="T", check_finite=False)
            values = optimize.nnls(root, wanted, maxiter=100 * len(gram))[0]
            pixels, blend = values[: len(free)], values[len(free) :]
            if not blend.any():
                point = _NOTHING
                break
            step = blend @ moves / blend.sum()
            point = _Point(blend.sum(), np.clip(point.offset + step, -1.5, 1.5))
            at_its_limit = np.abs(step).max() > 0.99 * reach
            if not at_its_limit and point.flux * reach**2 < 0.1 * self.noise:
                break
            reach *= 2 if at_its_limit and reach < 0.2 else 1 if at_its_limit else 0.2
        image = np.zeros(WIDTH**2)
        image[free] = pixels
        change = image + point.image - before
        return _Fit(self._gain(centre, change), image, point, change)

    def _keep(self, centre: Pixel, fit: _Fit) -> list[float]:
        around(self._image, centre).flat[_OWN] = fit.pixels[_OWN]
        around(self._residual, centre)[:] -= (self.gram @ fit.change).reshape(WIDTH, WIDTH)
        return [*(centre + fit.point.offset), fit.point.flux]

    def _block(self, radius: int, shift: int = 0) -> tuple[slice, slice]:
        side = slice(REACH + shift - radius, REACH + 1 + radius)
        return side, side

    def _is_unresolved(self, fit: _Fit, noise: float) -> bool:
        flux = fit.point.flux
        beside = fit.pixels.reshape(WIDTH, WIDTH)[self._block(self._radius)].sum()
        return flux > self._bright * noise and beside < _UNRESOLVED_SHARE * flux

    def _stands_alone(self, centre: Pixel, fit: _Fit) -> bool:
        """Least squares breaks a bright jet into spikes too, but each has others close by."""
        window = around(self._image, centre).copy()
        window.flat[_OWN] = fit.pixels[_OWN]
        near = window[self._block(2 * self._radius)]
        background = np.median(window[self._block(REACH)]) * near.size
        distances = np.abs(self._others.positions - centre - fit.point.offset).max(1)
        others = self._others.fluxes_jy[(distances > 1) & (distances < 2 * self._radius + 0.5)]
        return bool(near.sum() - background + others.sum() < _CROWDED * fit.point.flux)

    def _rings(self, centre: Pixel) -> bool:
        """Whether the pixels leave a hole here, where they would need to be negative."""
        hole = -around(self._residual, centre).ravel()[_NEAR].min()
        return bool(hole > max(_HOLE * self._quiet, _LEAST_FLUX * self.noise))

    def _choice(self, centre: Pixel, old: _Point, with_point: _Fit) -> _Fit:
        """The fit with the point if the source needs it, or else that of the pixels alone."""
        if not with_point.point.flux:
            return with_point
        nearest = tuple(REACH + np.rint(with_point.point.offset).astype(int))
        allowed = around(self._allowed, centre)[nearest]
        alone = self._stands_alone(centre, with_point)
        if allowed and alone and self._is_unresolved(with_point, self.noise):
            return with_point
        without = self._fit(centre, old, None, 0)
        crowded = _LEAST_CROWDED_GAIN * (_EASED if old.flux or self._rings(centre) else 1)
        least = (_LEAST_GAIN if alone else crowded) * self.noise**2
        gain = with_point.gain - without.gain + (old.colour * old.flux) ** 2
        return with_point if allowed and gain > least else without

    def _refined(self, points: Points, last: bool, colours: Array) -> Array:
        """Rows of position and flux. Points with nothing else to fit around them go together.

        So fitted, a point also takes the residual of unmodelled emission, and no pixel can give
        flux back. So the `last` fit has pixels wherever the residual is not noise.
        """
        table = np.column_stack([points.positions, points.fluxes_jy])
        centres = np.clip(np.rint(table[:, :2]), 0, np.array(self.image.shape) - 1).astype(int)
        residuals = windows(self._residual, centres)
        beside = windows(self._image, centres)[:, _OWN].sum(1)
        unfitted = np.abs(residuals[:, _NEAR]).max(1)
        wanting = last & (unfitted >= _ABOVE_RESIDUAL * self.noise)
        due = wanting | (beside > 0) | (unfitted >= self._quiet)
        lone = due & ~wanting & (beside < _STRAY_FLUX * self.noise)
        lone &= windows(self._allowed, centres)[:, _NEAR].all(1)
        lone[lone] = [(np.abs(centres - own).max(1) <= REACH).sum() == 1 for own in centres[lone]]
        if len(chosen := np.flatnonzero(lone)):
            start = residuals[chosen], table[chosen, :2] - centres[chosen], table[chosen, 2]
            found = lone_points.refined(self.gram, *start)
            for k, offset, flux, left, sound in zip(chosen, *found, strict=True):
                if sound:
                    change = (left - residuals[k]).reshape(WIDTH, WIDTH)
                    around(self._residual, centres[k])[:] += change
                    table[k], due[k] = [*(centres[k] + offset), flux], False
        for k in np.flatnonzero(due):
            centre, old = centres[k], _Point(table[k, 2], table[k, :2] - centres[k], colours[k])
            unexplained = np.abs(around(self._residual, centre)).max() + self.noise
            fit = self._fit(centre, old, old.offset, min(0.2, 3 * unexplained / old.flux))
            table[k] = self._keep(centre, self._choice(centre, old, fit))
        return table

    def _new(self, corner: Pixel) -> list[float] | None:
        window, block = around(self._image, corner), np.zeros((WIDTH, WIDTH))
        inner = self._block(self._radius, 1)
        block[inner] = window[inner]
        flux, pixel = block.sum(), (int(corner[0]), int(corner[1]))
        compact = flux > _LEAST_SHARE * window[self._block(2 * self._radius, 1)].sum()
        if not (compact or self._rings(corner)) or self.noise > _RETRY * self._tried.get(
            pixel, np.inf
        ):
            return None
        self._tried[pixel] = self.noise
        fit = self._fit(corner, _NOTHING, OFFSETS @ block.ravel() / flux, 0.2)
        fit = self._choice(corner, _NOTHING, fit)
        return self._keep(corner, fit) if fit.point.flux else None

    def dominant(self, problem: Problem) -> Points:
        """The dirty image's peak, if it is a bright point.

        Among grating lobes that is found at once, where a solver would spread it over them all.
        """
        dirty, data = problem.masked(problem.dirty).cpu().numpy(), problem.energy
        centre = np.array(np.unravel_index(dirty.argmax(), dirty.shape))
        if dirty.max() ** 2 < data / 2:
            return NO_POINTS
        per_misfit = math.sqrt(
            problem.measurement.sums.dirty_variance / problem.measurement.sums.noise
        )
        self._residual[REACH:-REACH, REACH:-REACH], self.noise = dirty, per_misfit * math.sqrt(data)
        fit = self._fit(centre, _NOTHING, np.zeros(2), 0.2)
        if not self._is_unresolved(fit, per_misfit * math.sqrt(max(data - fit.gain, 0))):
            return NO_POINTS
        return Points((centre + fit.point.offset)[None], np.array([fit.point.flux]))

    def improve(
        self,
        points: Points,
        image: Tensor,
        residual: Tensor,
        noise: float,
        last: bool,
        colours: Colours | None = None,
    ) -> Points:
        """The same points refined, in order, and then the new ones. One may end with no flux.

        The pixels around them change too, and are left in `image`.
        """
        self._quiet = _ABOVE_RESIDUAL * float(residual.square().mean().sqrt())
        least = max(_LEAST_FLUX * noise, self._quiet)
        for padded, given in ((self._image, image), (self._residual, residual)):
            padded[:REACH] = padded[-REACH:] = padded[:, :REACH] = padded[:, -REACH:] = 0
            torch.from_numpy(padded)[REACH:-REACH, REACH:-REACH] = given
        if noise > _STALLED * self.noise:  # What holds the fit up may be a point that was refused.
            worst = np.unravel_index(int(residual.abs().argmax()), residual.shape)
            self._tried = {p: n for p, n in self._tried.items() if math.dist(p, worst) > _FREE}
        self.noise, self._others = noise, points
        if colours:
            torch.from_numpy(self._slope)[REACH:-REACH, REACH:-REACH] = colours.slope
        table = self._refined(points, last, colours.of_points if colours else 0 * points.fluxes_jy)
        for corner in candidates(image, least, _MOST_CANDIDATES):
            apart = (np.abs(table[:, :2] - corner - 0.5).max(1) > 1 + self._radius).all()
            if apart and (row := self._new(corner)):
                table = np.vstack([table, row])
        return Points(table[:, :2], table[:, 2])
