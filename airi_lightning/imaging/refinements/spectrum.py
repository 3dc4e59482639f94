"""Maps of the spectral index and curvature, by Gauss-Newton steps at a fixed image.

They are smooth within a source and all but independent between sources. Where there is too little
flux to tell, they tend to the sky's mean.
"""

import numpy as np
import torch
from torch import Tensor

from airi_lightning.imaging.fitting.model_fit import ModelFit
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.operators.filters import Filter
from airi_lightning.operators.response import Planes, inner
from airi_lightning.sky.points import Points
from airi_lightning.solvers.linear import Map, conjugate_gradient, dot
from airi_lightning.solvers.metric_admm import blur
from airi_lightning.solvers.pyramid import Pyramid

# χ² for a unit step in the index: between neighbours within a source and on empty sky, and from
# the mean at one pixel.
SMOOTH, _LOOSE, _PULL = 100.0, 0.3, 0.02
_STIFFER = 10.0  # Of the curvature.
FAINT = 0.1  # In units of the noise: the brightness at which a source begins.
# Within a beam, a rough index can stand in for the errors of an unfinished image, and would then
# hold them in place. So a step's roughness is resisted, in proportion to the data's own weight.
_DAMPING = 2.0
_CG_STEPS = 10
_LONGEST_STEP, _LARGEST = 0.7, 6.0
_UNSETTLED = 2.0  # A step, in σ. Each is about a third of the last.
_LONGEST_WAIT, _SAME_NOISE = 10, 0.8  # In stages: under wrong gains it may never settle.


class _Springs:
    """The gradient of a quadratic penalty on values, and on the differences of neighbours."""

    def __init__(self, coupling: Tensor, pull: float) -> None:
        self.down = torch.minimum(coupling[1:], coupling[:-1])
        self.across = torch.minimum(coupling[:, 1:], coupling[:, :-1])
        self.coupling, self.pull, self.diagonal = coupling, pull, 4 * coupling + pull

    def __call__(self, values: Tensor) -> Tensor:
        down, across = values.diff(dim=0) * self.down, values.diff(dim=1) * self.across
        result = self.pull * values
        result[1:] += down
        result[:-1] -= down
        result[:, 1:] += across
        result[:, :-1] -= across
        return result

    def preconditioner(self, strength: Tensor) -> Map:
        """Beside data of this `strength`, and on every scale, or a broad source would not move."""
        pyramid = Pyramid(strength.shape)
        held, bent = pyramid.levels(strength + self.pull), pyramid.levels(self.coupling)
        diagonals = [(strength + self.diagonal).flatten()]
        diagonals += [0.5 * held[k] + 1.5 * bent[k] / 4**k for k in range(1, len(held))]
        return lambda r: pyramid.image([*map(torch.div, pyramid.levels(r), diagonals)])


class _Brightness:
    """The symmetric map from a small change in each pixel's log flux to that of the image."""

    def __init__(self, image: Tensor, points: Points) -> None:
        self.image = image
        indices, shares = points.corners((image.shape[0], image.shape[1]))
        self.indices = torch.from_numpy(indices).to(image.device)
        self.shares = torch.from_numpy(shares * np.sqrt(points.fluxes_jy)[:, None]).to(image)

    def __call__(self, change: Tensor) -> Tensor:
        at_points = (change.flatten()[self.indices] * self.shares).sum(1, keepdim=True)
        result = (self.image * change).flatten()
        result.index_add_(0, self.indices.flatten(), (at_points * self.shares).flatten())
        return result.view_as(change)


class SpectrumRefinement:
    """Works in turn on combinations of t and t² that are uncorrelated over the band."""

    def __init__(self, measured: Measurement) -> None:
        response, band = measured.response, measured.band
        orders = np.arange(1, len(response.spectrum) + 1)[:, None]
        moments = np.atleast_2d(np.cov(band.channels**orders, aweights=band.weights, bias=True))
        self._basis = np.eye(len(orders))
        self._basis[1:, 0] = -moments[1:, 0] / moments[0, 0]
        self._spreads = np.sqrt(np.diag(self._basis @ moments @ self._basis.T).clip(0))
        self._shapes = self._basis @ response.nodes**orders
        inverse = torch.from_numpy(np.linalg.inv(self._basis.T)).to(response.spectrum)
        self._maps = list(torch.tensordot(inverse, response.spectrum, 1))
        self._noises: list[float] = []

    @property
    def spectrum(self) -> Tensor:
        basis = torch.from_numpy(self._basis.T).to(self._maps[0])
        return torch.tensordot(basis, torch.stack(self._maps), 1)

    def improve(self, fit: ModelFit, noise: float) -> bool:
        left = fit.residual_planes()[0]
        _, moved = self.step(fit.measurement, fit.image, fit.points, left, noise)
        fit.recolour(self.spectrum.to(fit.image))
        # A wrong curvature costs the misfit nothing, but a bright source many σ of its flux.
        self._noises.append(noise)
        waited = sum(_SAME_NOISE * each < noise for each in self._noises)
        return moved > _UNSETTLED and waited < _LONGEST_WAIT

    def finish(self, fit: ModelFit, noise: float) -> None:
        """Its last step stands."""

    def step(
        self, measured: Measurement, image: Tensor, points: Points, left: Planes, noise: float
    ) -> tuple[Planes, float]:
        """Returns the planes that are then left, and how many σ any source's spectrum has moved."""
        # In units of the noise, in which single precision suffices.
        left, before = [(planes / noise).float() for planes in left], list(self._maps)
        flux = _Brightness(image / noise, Points(points.positions, points.fluxes_jy / noise))
        total = flux(torch.ones_like(image))
        near = blur(blur(total))
        coupling = _LOOSE + SMOOTH * near / (near + FAINT)
        # The Hessian's row sums, which suit the smooth changes that are wanted.
        lumped = total * torch.maximum(measured.flat.mean(total), total)
        for term in range(len(self._maps)):
            left = self._step(measured, term, flux, coupling, lumped, left)
        moved = max(
            spread * float(measured.flat.mean(flux(new - old)).abs().max())
            for spread, new, old in zip(self._spreads, self._maps, before, strict=True)
        )
        return [planes * noise for planes in left], moved

    def _step(
        self,
        measured: Measurement,
        term: int,
        flux: _Brightness,
        coupling: Tensor,
        lumped: Tensor,
        left: Planes,
    ) -> Planes:
        """Returns the residual planes that it leaves, to first order."""
        response, shape, present = measured.response, self._shapes[term], self._maps[term]
        power = response.mean_square(response.gains).clamp_min(1e-12)
        mean = response.mean_square(response.gains, shape) / power
        column = torch.from_numpy(shape).to(mean)[:, None, None]
        slopes = [
            g * (column - mean[v.window])
            for g, v in zip(response.gains, response.views, strict=True)
        ]
        deviation, stiffness = response.mean_square(slopes).sqrt(), _STIFFER**term
        strength = lumped * deviation**2
        prior = _Springs(stiffness * coupling, stiffness * _PULL)
        damped = _Springs(stiffness * coupling + _DAMPING * blur(strength), stiffness * _PULL)
        say = strength / (strength + prior.diagonal)
        typical = dot(say, present) / (say.sum() + 1)
        gradient = flux(
            response.summed([(s * r).sum(0) for s, r in zip(slopes, left, strict=True)])
        )
        gradient -= prior(present - typical)

        wrapped = Filter(measured.flat.circulant / present.numel(), present.shape[1])

        def hessian(change: Tensor) -> Tensor:
            """With one PSF for all the samples, which wraps around. The step's length is exact."""
            seen = deviation * wrapped(deviation * flux(change))
            return flux(seen).add_(damped(change))

        change, *_ = conjugate_gradient(
            hessian, damped.preconditioner(strength), gradient, _CG_STEPS
        )
        change.clamp_(-_LONGEST_STEP, _LONGEST_STEP)
        moved = flux(change)
        planes = [
            slope * moved[view.window] for slope, view in zip(slopes, response.views, strict=True)
        ]
        seen = measured.flat.between(planes)
        curvature = inner(planes, seen) + float(dot(change, prior(change)))
        length = min(max(float(dot(change, gradient)) / curvature, 0), 1.5) if curvature > 0 else 0
        self._maps[term] = (present + length * change).clamp_(-_LARGEST, _LARGEST)
        return [old - length * fall for old, fall in zip(left, seen, strict=True)]
