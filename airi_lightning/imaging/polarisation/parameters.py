"""One of Q, U and V: its model, and what that leaves of its samples."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from airi_lightning.imaging.out_of_field.search import sample_of
from airi_lightning.imaging.out_of_field.subtraction import outlying, subtracted
from airi_lightning.imaging.polarisation.fractions import Fractions
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.point_response import model_planes
from airi_lightning.operators.response import difference, inner
from airi_lightning.samples.stokes import parameter
from airi_lightning.sky.components import Component
from airi_lightning.sky.model import Sky
from airi_lightning.sky.points import Points

_OUTLIER_FRACTION = 0.1  # The rms of the prior.
_LEAST_NOISE = 0.3  # Of that in I. A misfit far below it is rounding.


class Parameter:
    """`left` and `energy` follow the model by convolutions, until `anchor` makes them exact."""

    def __init__(
        self, name: str, whole: Measurement, fractions: Fractions, outliers: tuple[Component, ...]
    ) -> None:
        self._samples, self._fractions = parameter(whole.observation, name), fractions
        self.measured = whole.with_values(self._samples)
        self.left, self.energy = self.measured.planes, self.measured.sums.data
        pixels = fractions.pixels
        self.fractions = torch.zeros_like(pixels), pixels.new_zeros(len(fractions.points))
        self._templates, self._outliers = outliers, tuple[Component, ...]()
        self._sample = sample_of(self._samples) if outliers else None
        if outliers:
            self.anchor()

    @property
    def residual(self) -> Tensor:
        return self.measured.response.gather(self.left)

    def noise(self, freedom: float) -> float:
        """In the dirty image, from the misfit of a model with so many free numbers."""
        sums, noise = self.measured.sums, self.measured.noise
        unfitted = max(1 - freedom / (2 * sums.samples), 0.5)
        scale = max(math.sqrt(self.energy / sums.noise / unfitted), _LEAST_NOISE * noise.thermal)
        return math.sqrt(sums.dirty_variance) * scale * noise.correlated

    @property
    def _model(self) -> tuple[Tensor, Points]:
        (of_pixels, of_points), points = self.fractions, self._fractions.points
        return self._fractions.pixels * of_pixels, points.scaled(of_points.double().cpu().numpy())

    @property
    def sky(self) -> Sky:
        return replace(self.measured.sky(*self._model), outliers=self._outliers)

    def move_to(self, of_pixels: Tensor, of_points: Tensor) -> float:
        """Returns the fall in `energy`."""
        pixels = self._fractions.pixels * (of_pixels - self.fractions[0])
        points = self._fractions.points.scaled((of_points - self.fractions[1]).cpu().numpy())
        change = model_planes(self.measured.response, pixels, points)
        after = difference(self.left, self.measured.flat.between(change))
        gain = inner(change, self.left) + inner(change, after)
        self.fractions, self.left = (of_pixels, of_points), after
        self.energy = max(self.energy - gain, 0.0)
        return gain

    def _fit_outliers(self) -> None:
        """Each keeps its place, shape and spectrum in I."""
        data, centre = self._sample, self._samples.phase_centre
        assert data is not None
        left = (data.values_jy - self.measured.predict(data, *self._model)) / data.noise_jy
        shapes = np.array([outlying([c], centre, data) / data.noise_jy for c in self._templates])
        prior = (self.measured.noise.effective / _OUTLIER_FRACTION) ** 2 / 2 * np.eye(len(shapes))
        shares = np.linalg.solve(
            (shapes.conj() @ shapes.T).real + prior, (shapes.conj() @ left).real
        )
        self._outliers = tuple(
            replace(c, flux_jy=c.flux_jy * share)
            for c, share in zip(self._templates, shares.clip(-1, 1).tolist(), strict=True)
        )
        self.measured = self.measured.with_values(subtracted(self._samples, self._outliers))

    def anchor(self) -> float:
        """A pass over the samples, if convolutions miss anything. Returns their worst error."""
        if self._templates:
            self._fit_outliers()
        before = self.residual
        self.left, self.energy = self.measured.left_by(*self._model)
        return float((self.residual - before).abs().max())
