"""The spectral index and curvature of each pixel and point, by Gauss-Newton steps at fixed fluxes.

The pixels' maps are smooth within a source and all but independent between sources. Where there is
too little flux to tell, they tend to the sky's mean. A point is free of the emission that it lies
on, and gives its own spectrum to the maps where there is none.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from airi_lightning.imaging.fitting.model_fit import ModelFit
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.operators.filters import Filter
from airi_lightning.operators.response import Planes, inner
from airi_lightning.sky.points import Points, Shares
from airi_lightning.solvers.linear import Map, conjugate_gradient, dot
from airi_lightning.solvers.metric_admm import blur
from airi_lightning.solvers.pyramid import Pyramid

# χ² for a unit step in the index: between neighbours within a source and on empty sky, and from
# the mean at one pixel.
SMOOTH, _LOOSE, _PULL = 100.0, 0.3, 0.02
_TIED = 3.0  # The same, between a point and emission under it.
_STIFFER = 10.0  # Of the curvature.
FAINT = 0.1  # In units of the noise: the brightness at which a source begins.
# Within a beam, a rough index can stand in for the errors of an unfinished image, and would then
# hold them in place. So a step's roughness is resisted, in proportion to the data's own weight.
_DAMPING = 2.0
# Under a point the same is resisted for good, since the data cannot tell it from the point's index.
_EVEN = 20.0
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


class _Unknowns:
    """One vector holds a number for each pixel, and then for each point. Fluxes are in σ."""

    def __init__(self, measured: Measurement, image: Tensor, points: Points) -> None:
        self._shares, self._size = Shares(image, points), image.numel()
        self._corners = [
            torch.from_numpy(a).to(image.device) for a in points.corners(measured.grid.shape)
        ]
        self._corners[1], fluxes = self._corners[1].to(image), torch.from_numpy(points.fluxes_jy)
        # The Hessian's row sums, which suit the smooth changes that are wanted.
        lumped = image * torch.maximum(measured.flat.mean(image), image)
        self.weights = self.joined(lumped, fluxes.to(image) ** 2)
        beside = blur(blur(image))
        near = blur(blur(image + self.scattered(fluxes.to(image))))
        self.coupling = _LOOSE + SMOOTH * near / (near + FAINT)
        glare = blur(blur(near - beside)).relu_()
        self.outshone = glare / (glare + beside + FAINT)
        self.ties = _TIED + SMOOTH * FAINT / (self.at_points(beside) + FAINT)

    @staticmethod
    def joined(of_pixels: Tensor, of_points: Tensor) -> Tensor:
        return torch.cat([of_pixels.flatten(), of_points])

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[: self._size].view_as(self._shares.pixels), values[self._size :]

    def at_points(self, image: Tensor) -> Tensor:
        return (image.take(self._corners[0]) * self._corners[1]).sum(1)

    def scattered(self, of_points: Tensor) -> Tensor:
        """The adjoint of `at_points`."""
        (indices, shares), image = self._corners, of_points.new_zeros(self._size)
        image.index_add_(0, indices.flatten(), (shares * of_points[:, None]).flatten())
        return image.view_as(self._shares.pixels)

    def image(self, change: Tensor) -> Tensor:
        """That of a small change in each one's log flux."""
        return self._shares.image(*self.split(change))

    def adjoint(self, image: Tensor) -> Tensor:
        return self.joined(*self._shares.parts(image))


class _Prior:
    """The gradient of the penalty on one term, about the sky's mean."""

    def __init__(self, unknowns: _Unknowns, stiffness: float, damping: Tensor | float = 0) -> None:
        self._unknowns, self._ties = unknowns, stiffness * unknowns.ties
        self._springs = _Springs(stiffness * unknowns.coupling + damping, stiffness * _PULL)
        self.diagonal = unknowns.joined(self._springs.diagonal, self._ties)

    def __call__(self, values: Tensor) -> Tensor:
        unknowns = self._unknowns
        of_pixels, of_points = unknowns.split(values)
        force = self._ties * (of_points - unknowns.at_points(of_pixels))
        return unknowns.joined(self._springs(of_pixels) - unknowns.scattered(force), force)

    def preconditioner(self, strength: Tensor, holds_maps: bool) -> Map:
        """It drags the pixels under a point along, as its tie will."""
        unknowns, (of_pixels, of_points) = self._unknowns, self._unknowns.split(strength)
        held = self._ties / (of_points + self._ties)
        springs = self._springs.preconditioner(of_pixels + unknowns.scattered(held * of_points))

        def apply(gradient: Tensor) -> Tensor:
            pixels, own = unknowns.split(gradient)
            pixels = 0 * pixels if holds_maps else springs(pixels + unknowns.scattered(held * own))
            own = own / (of_points + self._ties) + held * unknowns.at_points(pixels)
            return unknowns.joined(pixels, own)

        return apply


class SpectrumRefinement:
    """Works in turn on combinations of t and t² that are uncorrelated over the band."""

    def __init__(self, measured: Measurement, holds_maps: bool = False) -> None:
        response, band = measured.response, measured.band
        orders = np.arange(1, len(response.spectrum) + 1)[:, None]
        moments = np.atleast_2d(np.cov(band.channels**orders, aweights=band.weights, bias=True))
        self._basis = np.eye(len(orders))
        self._basis[1:, 0] = -moments[1:, 0] / moments[0, 0]
        self._spreads = np.sqrt(np.diag(self._basis @ moments @ self._basis.T).clip(0))
        self._shapes = self._basis @ response.nodes**orders
        inverse = torch.from_numpy(np.linalg.inv(self._basis.T)).to(response.spectrum)
        self._maps = list(torch.tensordot(inverse, response.spectrum, 1))
        self._holds_maps, self._noises = holds_maps, list[float]()

    @property
    def spectrum(self) -> Tensor:
        basis = torch.from_numpy(self._basis.T).to(self._maps[0])
        return torch.tensordot(basis, torch.stack(self._maps), 1)

    def improve(self, fit: ModelFit, noise: float) -> bool:
        if self._holds_maps and not len(fit.points):
            return False
        left = fit.residual_planes()[0]
        points, _, moved = self.step(fit.measurement, fit.image, fit.points, left, noise)
        fit.recolour(self.spectrum.to(fit.image), points)
        # A wrong curvature costs the misfit nothing, but a bright source many σ of its flux.
        self._noises.append(noise)
        waited = sum(_SAME_NOISE * each < noise for each in self._noises)
        return moved > _UNSETTLED and waited < _LONGEST_WAIT

    def finish(self, fit: ModelFit, noise: float) -> None:
        """Its last step stands."""

    def step(
        self, measured: Measurement, image: Tensor, points: Points, left: Planes, noise: float
    ) -> tuple[Points, Planes, float]:
        """Returns the points, the planes that are then left, and how many σ a spectrum moved."""
        # In units of the noise, in which single precision suffices.
        left, moved = [(planes / noise).float() for planes in left], 0.0
        unknowns = _Unknowns(measured, image / noise, points.scaled(1 / noise))
        spectra = points.spectra_under(self.spectrum.cpu().numpy())
        own = np.linalg.solve(self._basis.T, spectra)
        for term, spread in enumerate(self._spreads):
            before = unknowns.joined(self._maps[term], torch.from_numpy(own[term]).to(image))
            after, left = self._step(measured, term, unknowns, before, left)
            self._maps[term], of_points = unknowns.split(after)
            own[term], change = of_points.cpu().numpy(), unknowns.image(after - before)
            moved = max(moved, spread * float(measured.flat.mean(change).abs().max()))
        points = replace(points, spectra=self._basis.T @ own)
        return points, [planes * noise for planes in left], moved

    def _step(
        self, measured: Measurement, term: int, unknowns: _Unknowns, present: Tensor, left: Planes
    ) -> tuple[Tensor, Planes]:
        """Returns the new values, and the residual planes that they leave, to first order."""
        slopes = measured.response.slopes(self._shapes[term])
        deviation, stiffness = slopes.deviation, _STIFFER**term
        strength = unknowns.weights * unknowns.joined(deviation, unknowns.at_points(deviation)) ** 2
        weight = blur(unknowns.split(strength)[0])
        prior = _Prior(unknowns, stiffness, _EVEN * unknowns.outshone * weight)
        damped = _Prior(unknowns, stiffness, (_EVEN * unknowns.outshone + _DAMPING) * weight)
        say = strength / (strength + prior.diagonal)
        typical = dot(say, present) / (say.sum() + 1)
        gradient = unknowns.adjoint(slopes.gather(left)) - prior(present - typical)
        wrapped = Filter(measured.flat.circulant / deviation.numel(), deviation.shape[1])

        def hessian(change: Tensor) -> Tensor:
            """With one PSF for all the samples, which wraps around. The step's length is exact."""
            seen = deviation * wrapped(deviation * unknowns.image(change))
            return unknowns.adjoint(seen).add_(damped(change))

        precondition = damped.preconditioner(strength, self._holds_maps)
        change, *_ = conjugate_gradient(hessian, precondition, gradient, _CG_STEPS)
        change.clamp_(-_LONGEST_STEP, _LONGEST_STEP)
        planes = slopes.spread(unknowns.image(change))
        seen = measured.flat.between(planes)
        curvature = inner(planes, seen) + float(dot(change, prior(change)))
        length = min(max(float(dot(change, gradient)) / curvature, 0), 1.5) if curvature > 0 else 0
        after = (present + length * change).clamp_(-_LARGEST, _LARGEST)
        return after, [old - length * fall for old, fall in zip(left, seen, strict=True)]
