"""A model in the making: pixels under a threshold, and whatever is refined beside them."""

import math
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.point_response import point_planes
from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.support.fast import box_of, effort_for, precision_of, scales_of, start
from airi_lightning.operators.protocols import Anchor, Handover, Operator, Shortcut
from airi_lightning.operators.response import Planes, difference, inner
from airi_lightning.sky.points import NO_POINTS, Points
from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.metric_admm import Denoise, MetricAdmm, PriorInput
from airi_lightning.solvers.schedule import Schedule

SCHEDULE = Schedule(
    sidelobes=0.2, first_step=100, last_step=15, last_sigma=4, last_cap=300, knee=2, memory=0.9
)
_FITTED_IN_A_BOX = 100_000  # Pixels. In a box they take up errors sooner than the gains can.
_SINGLE_RANGE = 100.0  # The data over the misfit, up to which single precision's errors are unseen.
_STENCIL_ERROR = 5e-3  # Of a signed image, which a shortcut takes in place of its points.


class ResidualPlanes:
    """Those of a model whose image, points and spectrum all change.

    They are counted from the last pass over the data, as if the sky were flat and the points were
    signed images.
    """

    def __init__(self, whole: Measurement) -> None:
        self._left = whole.planes
        self._energy = self._last_energy = whole.sums.data
        self._model = self._inexact = [torch.zeros_like(planes) for planes in whole.planes]

    @staticmethod
    def _planes(whole: Measurement, image: Tensor, points: Points) -> tuple[Planes, Planes]:
        """Of the model, and of its part whose effect a convolution only approximates."""
        signed, pixels = point_planes(whole.response, points), whole.response.spread(image)
        model = [a + b for a, b in zip(signed, pixels, strict=True)]
        return model, model if whole.has_major_cycles else signed

    def exact(self, whole: Measurement, image: Tensor, points: Points) -> tuple[Planes, float]:
        self.take(whole, image, points, *whole.left_by(image, points))
        return self._left, self._energy

    def take(
        self, whole: Measurement, image: Tensor, points: Points, left: Planes, energy: float
    ) -> None:
        self._left, self._energy, self._last_energy = left, energy, energy
        self._model, self._inexact = self._planes(whole, image, points)

    def near(self, whole: Measurement, image: Tensor, points: Points) -> tuple[Planes, float]:
        change = difference(self._planes(whole, image, points)[0], self._model)
        is_shallow = whole.sums.data < _SINGLE_RANGE**2 * self._last_energy
        seen = whole.flat.between([each.float() if is_shallow else each for each in change])
        left = difference(self._left, seen)
        self._last_energy = self._energy - inner(change, self._left) - inner(change, left)
        return left, self._last_energy

    def drift(self, whole: Measurement, image: Tensor, points: Points) -> float:
        """The size of the change since the last pass whose effect is only approximate."""
        change = difference(self._planes(whole, image, points)[1], self._inexact)
        return math.sqrt(whole.response.mean_square(change).sum())


class _DataBesidePoints(DataStep):
    """Between major cycles, the points move as signed images that the approximation sees."""

    peak_over_rms = math.inf  # Bright sources get a fit of their own.

    def __init__(self, problem: Problem) -> None:
        precision = precision_of(problem)
        super().__init__(problem.operator, problem.dirty, problem.mask, precision, problem.energy)
        self.whole, self.points = problem.measurement, NO_POINTS
        # A spectrum is fitted to the planes, which only whole major cycles give.
        self.planes = ResidualPlanes(self.whole) if len(self.whole.response.spectrum) else None
        self.takes_shortcuts = self.planes is None
        self.signed = problem.dirty.new_zeros(())  # The points' change since the anchor.

    def left_by(self, w: Tensor) -> tuple[Tensor, float]:
        model = w, self.points
        planes = self.planes
        left, energy = planes.exact(self.whole, *model) if planes else self.whole.left_by(*model)
        return self.whole.response.gather(left), energy

    def _shortcut_error(self, short: Shortcut, guess: Tensor, missed: float) -> float:
        own = _STENCIL_ERROR * float(self.signed.abs().max())
        return max(super()._shortcut_error(short, guess, missed), own)

    def anchor_at(self, residual: Tensor, energy: Tensor | float) -> None:
        super().anchor_at(residual, energy)
        self.signed = residual.new_zeros(())

    def drift(self, x: Tensor, residual: Tensor) -> float:
        if self.planes:
            return self.planes.drift(self.whole, x, self.points)
        return super().drift(x, residual) or float(self.signed.norm())


def _threshold(planes: Tensor, _: float) -> Tensor:
    given = PriorInput(*planes)
    return torch.stack([(given.noisy - 1).relu_(), torch.zeros_like(given.noisy)])


class ModelFit:
    """The fast solver from these `points`, by default with a threshold as its prior.

    It knows no noise.
    """

    def __init__(self, problem: Problem, points: Points, denoise: Denoise | None = None) -> None:
        self.problem, self.data = problem, _DataBesidePoints(problem)
        self.data.probe()
        self.data.points, self.data.box = points, box_of(problem, _FITTED_IN_A_BOX)
        if len(points):
            self.data.anchor_at(*self.data.left_by(self.data.w))
        self.residual = self.data.residual
        self.first_energy = self.data.misfit(self.data.w, self.residual) ** 2
        if denoise:
            self.solver = start(problem, denoise, None, 1.0, 0, self.data)
            return
        schedule = replace(SCHEDULE, cg_error=SCHEDULE.cg_error / min(effort_for(problem), 1) ** 2)
        self.solver = MetricAdmm(self.data, _threshold, schedule, scales_of(problem))

    @property
    def measurement(self) -> Measurement:
        return self.data.whole

    @property
    def image(self) -> Tensor:
        return self.solver.x

    @property
    def points(self) -> Points:
        return self.data.points

    def advance(self, level: float, progress: float = 1.0, falling: bool = False) -> None:
        """At the schedule's last σ for noise of this `level`, and the rest as at `progress`."""
        schedule, self.solver.peak = self.solver.schedule, 0.0
        noise = level * schedule.last_sigma / schedule.stage(progress, 0.0).sigma
        self.residual = self.data.residual_at(self.solver.advance(progress, noise, falling))

    def keep_within(self, slack: float) -> None:
        """Take a major cycle if the residual may be wrong by `slack`."""
        if self.data.keep_within(slack, self.image):
            self.residual = self.data.residual_at(self.image)

    def move(self, points: Points, signed: Tensor, pixels: Tensor, seen: Tensor) -> None:
        """Go on from these points, whose `signed` image changes, as the `pixels` do.

        `seen` is the approximation times the sum of both changes.
        """
        self.data.shift(pixels, signed, seen)
        self.data.points, self.data.signed = points, self.data.signed + signed
        self.solver.x, self.residual = (self.image + pixels).float().relu_(), self.residual - seen

    def residual_planes(self) -> tuple[Planes, float]:
        """Of the data step's own image, where there is a spectrum."""
        assert self.data.planes
        return self.data.planes.near(self.measurement, self.data.w, self.points)

    def recolour(self, spectrum: Tensor, points: Points) -> None:
        data, self.data.points = self.data, points
        data.whole = whole = self.measurement.with_spectrum(spectrum)
        data.operator, data.dirty = whole.operator, whole.dirty
        left, energy = self.residual_planes()
        data.anchor_at(whole.response.gather(left), energy)
        self.residual = data.residual_at(self.image)

    def anchor(
        self, image: Tensor, points: Points, left: Planes, energy: float, operator: Operator | None
    ) -> None:
        """Go on as if this model left this residual, and with `operator` for A if there is one.

        The fit then reads no samples of its own, so every stage must make this call.
        """
        data, whole = self.data, self.measurement
        data.operator, data.points, data.refreshes = operator or whole.operator, points, False
        if data.planes:
            data.planes.take(whole, image, points, left, energy)
        data.take_over(Handover(Anchor(image.double(), whole.response.gather(left), energy), 0, 0))
        self.residual = data.residual_at(self.image)


class Refinement(Protocol):
    """Something that is fitted beside the pixels, after each of their stages."""

    def improve(self, fit: ModelFit, noise: float) -> bool:
        """`noise` is that of the residual image. Returns whether it needs another stage."""

    def finish(self, fit: ModelFit, noise: float) -> None:
        """No method changes it after this."""
