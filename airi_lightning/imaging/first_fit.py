"""A fit without the denoiser, which knows nothing of the noise level and so can measure it.

It is the fast solver with a threshold as its prior. The threshold falls until it meets the scatter
of what is left. Point sources between pixels are taken out of the data on the way.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from airi_lightning import progress
from airi_lightning.imaging.noise import NO_EXCESS, Neighbours, Scatter, noise_levels
from airi_lightning.imaging.point_fit import PointFit
from airi_lightning.imaging.spectrum_fit import Residuals, SpectrumFit
from airi_lightning.methods.fast import effort_for, precision_of, scales_of
from airi_lightning.operators import Shortcut
from airi_lightning.physics.joint_problem import JointProblem
from airi_lightning.physics.points import NO_POINTS, Points
from airi_lightning.physics.problem import Fitted, Noise, Problem
from airi_lightning.physics.wide_field import COARSE
from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.linear import dot, ratio
from airi_lightning.solvers.metric_admm import MetricAdmm, PriorInput
from airi_lightning.solvers.schedule import Schedule

_SCHEDULE = Schedule(
    sidelobes=0.2, first_step=100, last_step=15, last_sigma=4, last_cap=300, knee=2, memory=0.9
)
_FALL = 0.55  # Of the threshold, at each stage.
_EXPECTED_STAGES, _MOST_STAGES = 14, 80
_SAME_MISFIT = 0.01
_SETTLED, _PATIENCE = 0.96, 6  # A misfit that keeps this share for so long has stopped improving.
_STENCIL_ERROR = 5e-3  # Of a signed image, which a shortcut takes in place of its points.
_FINEST = 3e-7  # Of the signal: a few times single precision's rounding.


def _threshold(planes: Tensor, _: float) -> Tensor:
    given = PriorInput(*planes)
    return torch.stack([(given.noisy - 1).relu_(), torch.zeros_like(given.noisy)])


class _Change(NamedTuple):
    """Of the points' signed image and of the pixels, and the approximation times their sum."""

    signed: Tensor
    pixels: Tensor
    image: Tensor


class _DataBesidePoints(DataStep):
    """Between major cycles, the points move as signed images that the approximation sees."""

    peak_over_rms = math.inf  # Bright sources get a fit of their own.

    def __init__(self, whole: Problem) -> None:
        super().__init__(
            whole.operator, whole.dirty, whole.mask, precision_of(whole), whole.sums.data
        )
        self.whole, self.points = whole, NO_POINTS
        self._signed = whole.dirty.new_zeros(())  # The points' change since the anchor.
        self._known: tuple[Tensor, Tensor, Tensor] | None = None  # x, w's residual, and x's.

    def left_by(self, w: Tensor) -> tuple[Tensor, float]:
        return self.whole.left_by(w, self.points)

    def residual_at(self, x: Tensor) -> Tensor:
        if not (self._known and self._known[0] is x and self._known[1] is self.residual):
            self._known = x, self.residual, super().residual_at(x)
        return self._known[2]

    def move(self, x: Tensor, points: Points, change: _Change) -> Tensor:
        """Go on from these points, and return x with its share of the change. w takes it too."""
        left, moved = self.residual_at(x) - change.image, (x + change.pixels).float().relu_()
        self.points, self.w = points, self.w + change.pixels
        self.residual = self.residual - change.image
        self._anchor = self._anchor._replace(image=self._anchor.image - change.signed)
        self._signed, self._known = self._signed + change.signed, (moved, self.residual, left)
        return moved

    def _shortcut_error(self, short: Shortcut, guess: Tensor, missed: float) -> float:
        own = _STENCIL_ERROR * float(self._signed.abs().max())
        return max(super()._shortcut_error(short, guess, missed), own)

    def anchor_at(self, residual: Tensor, energy: Tensor | float) -> None:
        super().anchor_at(residual, energy)
        self._signed = residual.new_zeros(())

    def drift(self, x: Tensor, residual: Tensor) -> float:
        return super().drift(x, residual) or float(self._signed.norm())


class _DataWithSpectrum(_DataBesidePoints):
    """Over a wide band the operator changes too, as the sky's spectrum becomes known."""

    whole: JointProblem

    def __init__(self, whole: JointProblem) -> None:
        super().__init__(whole)
        self._residuals, self._spectrum_fit = Residuals(whole), SpectrumFit(whole)

    def left_by(self, w: Tensor) -> tuple[Tensor, float]:
        left, energy = self._residuals.exact(self.whole, w, self.points)
        return self.whole.response.gather(left), energy

    def drift(self, x: Tensor, residual: Tensor) -> float:
        return self._residuals.drift(self.whole, x, self.points)

    def fit_spectrum(self, x: Tensor, noise: float) -> None:
        left, _ = self._residuals.near(self.whole, self.w, self.points)
        spectrum = self._spectrum_fit.improved(self.whole, x, self.points, left, noise)
        self.whole = whole = self.whole.with_spectrum(spectrum)
        self.operator, self.dirty = whole.operator, whole.dirty
        left, energy = self._residuals.near(whole, self.w, self.points)
        self.anchor_at(whole.response.gather(left), energy)


class _Fit:
    def __init__(self, whole: Problem) -> None:
        self._point_fit, self._neighbours = PointFit(whole), Neighbours(whole)
        self.data = (
            _DataWithSpectrum(whole)
            if isinstance(whole, JointProblem) and len(whole.response.spectrum)
            else _DataBesidePoints(whole)
        )
        if whole.has_major_cycles:
            self.data.probe()
        self.data.points = self._point_fit.dominant(whole)
        if len(self.data.points):
            self.data.anchor_at(*self.data.left_by(self.data.w))
        self.residual, self._energy = (
            self.data.residual,
            self.data.misfit(self.data.w, self.data.residual) ** 2,
        )
        schedule = replace(_SCHEDULE, cg_error=_SCHEDULE.cg_error / min(effort_for(whole), 1) ** 2)
        self.solver = MetricAdmm(self.data, _threshold, schedule, scales_of(whole))
        gain = whole.convolution.circulant * (30 * _SCHEDULE.last_step / self.solver.scales.gain)
        self._scatter: Scatter | None = None
        self._scattered_at = math.inf
        self._modes = float((gain / (1 + gain)).mean()) * self.solver.x.numel()

    @property
    def whole(self) -> Problem:
        return self.data.whole

    def fit_spectrum(self, noise: float) -> None:
        if isinstance(self.data, _DataWithSpectrum):
            self.data.fit_spectrum(self.solver.x, noise * self.whole.dirty_noise)
            self.residual = self.data.residual_at(self.solver.x)

    def advance(self, level: float) -> None:
        x = self.solver.advance(1, level)
        self.residual = self.data.residual_at(x)

    def fitted_share(self) -> float:
        """The lesser of the pixels in use and the modes that the data measure."""
        modes, used = self._modes, int(self.solver.x.count_nonzero())
        return min(modes * used / (modes + used + 1) / (2 * self.whole.sums.samples), 0.5)

    def misfit(self) -> float:
        """As a noise level, over that claimed."""
        misfit = self.data.misfit(self.solver.x, self.residual) / math.sqrt(1 - self.fitted_share())
        return max(misfit / self.whole.claimed_noise_jy, self._finest())

    def scatter(self) -> Scatter:
        """Measured again only if the misfit has changed, since that takes a prediction."""
        misfit = self.misfit()
        if abs(misfit - self._scattered_at) > _SAME_MISFIT * misfit:
            model = self.whole, self.solver.x, self.data.points, self.fitted_share()
            self._scatter, self._scattered_at = self._neighbours.scatter(*model), misfit
        if (found := self._scatter) is None:
            return Scatter(misfit, math.inf)
        return found._replace(scale=max(found.scale, self._finest()))

    def _finest(self) -> float:
        """Noiseless data still need a level that the arithmetic can hold, and that is not zero."""
        energy = _FINEST**2 * self._energy + _FINEST**3 * self.whole.sums.data
        return math.sqrt(energy) / self.whole.claimed_noise_jy

    def _change(self, points: Points, pixels: Tensor) -> _Change:
        signed = (points - self.data.points).ringing_image(self.whole.grid.shape)
        moved = torch.from_numpy(signed).to(pixels)
        image = self.whole.operator.approximation((moved + pixels).to(self.data.dtype))
        return _Change(moved, pixels, image.double())

    def fit_points(self, noise: float, last: bool = False) -> bool:
        """Refine the points and look for more. Returns whether there are more."""
        x, old = self.solver.x, self.data.points
        level = noise * self.whole.dirty_noise
        new = self._point_fit.improve(old, x, self.residual, level, last)
        if not len(new):
            return False
        # Each point was fitted as if the others stood still, so together they may overshoot.
        change = self._change(new, torch.from_numpy(self._point_fit.image).to(self.residual) - x)
        step = change.signed + change.pixels
        length = float(ratio(dot(step, self.residual), dot(step, change.image)).clamp(0, 1))
        if length < 0.7:
            fluxes, positions = new.fluxes_jy * length, new.positions.copy()
            fluxes[: len(old)] += (1 - length) * old.fluxes_jy
            positions[: len(old)] += (1 - length) * (old.positions - positions[: len(old)])
            new = Points(positions, fluxes)
            change = self._change(new, length * change.pixels)
        kept = new.fluxes_jy > 0
        new = Points(new.positions[kept], new.fluxes_jy[kept])
        self.solver.x = self.data.move(x, new, change)
        self.residual = self.data.residual_at(self.solver.x)
        return len(new) > len(old)

    def settle(self, noise: float) -> None:
        """End on a residual that is right to the noise, since no method can move the points."""
        slack = noise * self.whole.dirty_noise
        if len(self.data.points) or self.whole.has_major_cycles:
            self.data.keep_within(slack, self.solver.x)
            self.residual = self.data.residual_at(self.solver.x)
            self.fit_points(noise, last=True)

    def handed_to(self, rest: Problem) -> Problem:
        """The problem without the points, with what spares its solver most major cycles."""
        if isinstance(rest, JointProblem) or not rest.has_major_cycles:
            return rest
        gridded, summed = (float(problem.dirty.abs().max()) for problem in (rest, self.whole))
        rounding = COARSE * gridded + _FINEST * summed
        handover = self.data.handover(self.solver.x, self.residual, rounding)
        return replace(rest, fitted=Fitted(rest.dirty, handover))


class FirstFit(NamedTuple):
    """`problem` has its noise measured. Neither it nor `model` holds the points between pixels."""

    problem: Problem
    model: Tensor
    residual: Tensor


def first_fit(problem: Problem) -> FirstFit:
    # In units that the data set, so that the scale of the weights has no say.
    unit = math.sqrt(problem.sums.data / problem.sums.noise)
    fit = _Fit(replace(problem, noise=Noise(unit, unit)))
    found, misfits, floored = fit.scatter(), [fit.misfit()], 0
    level = _SCHEDULE.sidelobes * max(fit.solver.peak * unit, misfits[0])
    progress.begin("first fit", _EXPECTED_STAGES, then=1 if problem.has_major_cycles else 2)
    for _ in range(_MOST_STAGES):
        if misfits[-1] < NO_EXCESS * found.scale:  # Under a bright sky, the first was too high.
            found = fit.scatter()
        level *= _FALL**3 if misfits[-1] < NO_EXCESS * found.scale else _FALL
        floored, level = floored + 1 if level < found.scale else 0, max(level, found.scale)
        fit.advance(level / unit)
        grown = fit.fit_points(misfits[-1] / unit)
        fit.fit_spectrum(misfits[-1] / unit)
        misfits.append(fit.misfit())
        progress.advance()
        if not floored:
            continue
        found = fit.scatter()
        recent, earlier = misfits[-_PATIENCE:], misfits[-2 * _PATIENCE : -_PATIENCE]
        stalled = floored > _PATIENCE and min(recent) > _SETTLED * min(earlier)
        done = stalled or misfits[-1] < NO_EXCESS * found.scale
        if done and not grown and level * _FALL < found.scale:
            break
    fit.settle(misfits[-1] / unit)
    noise = noise_levels(found, min(misfits[-_PATIENCE:]))
    rest = replace(fit.whole, noise=noise, missed_gain=fit.data.missed_gain).without(
        fit.data.points
    )
    return FirstFit(fit.handed_to(rest), fit.solver.x, fit.residual)
