"""A signed image as Stokes I times a fraction, which is a smooth random field.

The fraction is a pyramid of splines, and each point has one of its own. The variance of each level,
and of the points, is that of greatest evidence, by MacKay's update. So the data say how strong and
how smooth the polarisation is, and nothing is tuned.
"""

import math

import torch
from torch import Tensor

from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.operators.normal import FlatNormal
from airi_lightning.sky.points import Points, Shares
from airi_lightning.solvers.linear import Map, conjugate_gradient, dot
from airi_lightning.solvers.pyramid import Pyramid

_FIRST_VARIANCE, _LEAST_VARIANCE, _MOST_VARIANCE = 1e-3, 1e-14, 0.3
_STEPS, _ENOUGH = 15, 0.5  # Of conjugate gradients, and the χ² that they must gain.
_SQUARED_SPLINE = 0.3  # The sum of a spline's squares, over its sum.
_LEAST_GAIN = 0.02  # Of A on a spline, over that on unrelated pixels.
_DETECTION, _LEAST_CHI2 = 4.0, 16.0


class Fractions(Shares):
    """The linear map from coefficients to a fraction of these `pixels` and `points`."""

    def __init__(self, pixels: Tensor, points: Points, operator: FlatNormal) -> None:
        super().__init__(pixels, points)
        self.operator: Map = operator
        self._pyramid = Pyramid(pixels.shape)
        self.sizes = [*self._pyramid.sizes, len(points)]
        self.curvatures = self._curvatures(operator.mean.kernel.float())

    def _curvatures(self, kernel: Tensor) -> Tensor:
        """Roughly the diagonal of A between the coefficients, which preconditions the fit."""
        pixels = self.pixels
        found = self._pyramid.levels(pixels.square())
        for level in range(1, len(found)):
            lags = (torch.arange(-n, n).to(pixels) / 2**level for n in pixels.shape)
            down, across = (lag.square().neg().exp() for lag in lags)
            nearby = NormalOperator(kernel * down[:, None] * across)(pixels)
            seen = self._pyramid.levels(pixels * nearby)[level].abs()
            found[level] = torch.maximum(_SQUARED_SPLINE * seen, _LEAST_GAIN * found[level])
        return torch.cat([*found, torch.from_numpy(self.points.fluxes_jy**2).to(pixels)])

    def of(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The fractions of the pixels and of the points."""
        *levels, own = coefficients.split(self.sizes)
        return self._pyramid.image(levels), own

    def adjoint(self, image: Tensor) -> Tensor:
        of_pixels, of_points = self.parts(image)
        return torch.cat([*self._pyramid.levels(of_pixels), of_points])

    def normal(self, coefficients: Tensor) -> Tensor:
        return self.adjoint(self.operator(self.image(*self.of(coefficients))))


class FractionFit:
    """Of several images that share their variances, as Q and U must for no angle to be special."""

    def __init__(self, fractions: Fractions, count: int) -> None:
        self._fractions, self._noise = fractions, 1.0
        zeros = torch.zeros_like(fractions.curvatures)
        self._sizes = torch.tensor(fractions.sizes, device=zeros.device)
        self._variances = zeros.new_full((len(self._sizes),), _FIRST_VARIANCE)
        signs = torch.randint(2, zeros.shape, generator=torch.Generator().manual_seed(0))
        self._signs, self._probe = (2 * signs - 1).to(zeros), zeros
        self.coefficients = [zeros] * count
        self.freedom = 0.0  # How many numbers of each image the data determine.

    @property
    def _prior(self) -> Tensor:
        return self._variances.repeat_interleave(self._sizes)

    def _step(self, start: Tensor, pull: Tensor, enough: float) -> tuple[Tensor, float]:
        """`pull` is the data's on the coefficients at `start`. Also returns the χ² gained."""
        prior, weight = self._prior, self._noise**-2
        diagonal = (weight * self._fractions.curvatures + 1 / prior).reciprocal()
        slope = weight * pull - start / prior
        step, _, _ = conjugate_gradient(
            lambda z: self._fractions.normal(z).mul_(weight).addcdiv_(z, prior),
            diagonal.mul,
            slope,
            _STEPS,
            enough,
        )
        return start + step, float(dot(step, slope))

    def advance(self, residuals: list[Tensor], noise: float) -> float:
        """From each image's residual, and their noise. Returns the χ² gained."""
        self._noise, pulls = noise, (self._fractions.adjoint(r.float()) for r in residuals)
        steps = [self._step(z, p, _ENOUGH) for z, p in zip(self.coefficients, pulls, strict=True)]
        self.coefficients = [z for z, _ in steps]
        return sum(gain for _, gain in steps)

    def _sums(self, values: Tensor) -> Tensor:
        return torch.stack([part.sum() for part in values.split(self._fractions.sizes)])

    def learn(self) -> None:
        """How much of a random fraction the fit recovers is the number that it determines."""
        root = self._prior.sqrt()
        pull = self._fractions.normal(root * (self._signs - self._probe))
        self._probe = self._step(root * self._probe, pull, _ENOUGH)[0] / root
        freedom = self._sums(self._probe * self._signs).clamp_min(0)
        squares = self._sums(torch.stack(self.coefficients).square().mean(0))
        # A level that the data say little of changes as the others do on the whole.
        trend = (squares / self._variances).sum() / freedom.sum().clamp_min(1e-6)
        variances = (squares + trend * self._variances) / (freedom + 1)
        self._variances = variances.clamp(_LEAST_VARIANCE, _MOST_VARIANCE)
        self.freedom = float(freedom.sum())

    def is_detected(self, gained_chi2: float) -> bool:
        """Fitting noise gains up to twice the number of freedoms."""
        freedom = self.freedom * len(self.coefficients)
        return gained_chi2 > 2 * freedom + _DETECTION * math.sqrt(2 * freedom) + _LEAST_CHI2
