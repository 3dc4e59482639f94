"""A model in the making: pixels under a threshold, and whatever is refined beside them."""

import math
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.fast import effort_for, precision_of, scales_of
from airi_lightning.operators.protocols import Shortcut
from airi_lightning.operators.response import Planes, difference, inner
from airi_lightning.sky.points import NO_POINTS, Points
from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.metric_admm import MetricAdmm, PriorInput
from airi_lightning.solvers.schedule import Schedule

SCHEDULE = Schedule(
    sidelobes=0.2, first_step=100, last_step=15, last_sigma=4, last_cap=300, knee=2, memory=0.9
)
_STENCIL_ERROR = 5e-3  # Of a signed image, which a shortcut takes in place of its points.


class ResidualPlanes:
    """Those of a model whose image, points and spectrum all change.

    They are counted from the last pass over the data, as if the sky were flat and the points were
    signed images.
    """

    def __init__(self, whole: Measurement) -> None:
        self._left, self._energy = whole.planes, whole.sums.data
        self._model = self._inexact = [torch.zeros_like(planes) for planes in whole.planes]

    @staticmethod
    def _planes(whole: Measurement, image: Tensor, points: Points) -> tuple[Planes, Planes]:
        """Of the model, and of its part whose effect a convolution only approximates."""
        signed = torch.from_numpy(points.ringing_image(whole.grid.shape)).to(whole.dirty)
        model = whole.response.spread(image + signed)
        return model, model if whole.has_major_cycles else whole.response.spread(signed)

    def exact(self, whole: Measurement, image: Tensor, points: Points) -> tuple[Planes, float]:
        self._left, self._energy = whole.left_by(image, points)
        self._model, self._inexact = self._planes(whole, image, points)
        return self._left, self._energy

    def near(self, whole: Measurement, image: Tensor, points: Points) -> tuple[Planes, float]:
        change = difference(self._planes(whole, image, points)[0], self._model)
        left = difference(self._left, whole.flat.between(change))
        return left, self._energy - inner(change, self._left) - inner(change, left)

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
    """The fast solver with a threshold as its prior, from these `points`. It knows no noise."""

    def __init__(self, problem: Problem, points: Points) -> None:
        self.problem, self.data = problem, _DataBesidePoints(problem)
        self.data.probe()
        self.data.points = points
        if len(points):
            self.data.anchor_at(*self.data.left_by(self.data.w))
        self.residual = self.data.residual
        self.first_energy = self.data.misfit(self.data.w, self.residual) ** 2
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

    def advance(self, level: float) -> None:
        self.residual = self.data.residual_at(self.solver.advance(1, level))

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

    def recolour(self, spectrum: Tensor) -> None:
        data = self.data
        data.whole = whole = self.measurement.with_spectrum(spectrum)
        data.operator, data.dirty = whole.operator, whole.dirty
        left, energy = self.residual_planes()
        data.anchor_at(whole.response.gather(left), energy)
        self.residual = data.residual_at(self.image)


class Refinement(Protocol):
    """Something that is fitted beside the pixels, after each of their stages."""

    def improve(self, fit: ModelFit, noise: float) -> bool:
        """`noise` is that of the residual image. Returns whether the model has gained a part."""

    def finish(self, fit: ModelFit, noise: float) -> None:
        """No method changes it after this."""
