"""The inverse problem in image space: minimise f(x) = ½‖Φx − y‖² under weights that sum to 1."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.operators.convolution import NormalOperator, symmetric
from airi_lightning.operators.protocols import Handover, Operator


@dataclass(frozen=True)
class Problem:
    """The data term of an image x in Jy/pixel, and its noise: ∇f(x) = Ax − `dirty`.

    A = Re{Φ†WΦ} has a PSF of peak 1, so `dirty` is in Jy/beam. `mask`, if there is one, is true
    where emission may be. A method needs only `grid`, `dirty`, `psf`, `mask`, `nu`, `lipschitz`,
    `dirty_noise`, `epsilon`, `zeros`, `masked`, `normal`, `residual` and `misfit`.
    """

    measurement: Measurement
    operator: Operator
    dirty: Tensor
    energy: float  # 2f(0)
    mask: Tensor | None = None
    blind: bool | None = None  # The setting `sparse`: whether the array misses broad emission.
    beam: Beam | None = None  # To restore with, if the settings give one.
    missed_gain: float = 0.0  # The worst gain of A less its approximation, once it is known.
    handover: Handover | None = None  # From the first fit's major cycles.
    outline: Tensor | None = None  # Of the first fit's model, if a small box holds all of it.
    trough_jy: float = 0.0  # The depth of what the first fit left, which no method can fill.

    @staticmethod
    def of(
        measured: Measurement, mask: Tensor | None = None, blind: bool | None = None
    ) -> "Problem":
        return Problem(measured, measured.operator, measured.dirty, measured.sums.data, mask, blind)

    def on(self, measurement: Measurement) -> "Problem":
        """The user's choices, for another measurement. What the first fit found is dropped."""
        return replace(Problem.of(measurement, self.mask, self.blind), beam=self.beam)

    def with_data(self, dirty: Tensor, energy: float) -> "Problem":
        """Other values of the same samples."""
        return replace(self, dirty=dirty, energy=energy, handover=None)

    @property
    def convolution(self) -> NormalOperator:
        """With the PSF of all the samples, at the phase centre."""
        return self.measurement.flat.mean

    @property
    def grid(self) -> ImageGrid:
        """The image's shape and cell."""
        return self.measurement.grid

    @property
    def psf(self) -> Tensor:
        """The response to a point of 1 Jy at the centre."""
        return self.convolution.psf

    @property
    def lipschitz(self) -> float:
        """L = ‖A‖. Forward-backward needs a step under 2/L."""
        return self.measurement.flat.norm

    @property
    def nu(self) -> float:
        """The paper's heuristic τ/√(2L), in Jy/pixel, corrected for the imaging weights."""
        colour = math.sqrt(self.measurement.noise_spectrum.norm)
        return self.dirty_noise * colour / self.convolution.norm

    @property
    def dirty_noise(self) -> float:
        """The standard deviation of the noise in the dirty image, in Jy/beam."""
        sums, noise = self.measurement.sums, self.measurement.noise
        return math.sqrt(sums.dirty_variance) * noise.in_an_image(noise.effective)

    @property
    def epsilon(self) -> float:
        """SARA's bound on ‖Φx − y‖: its square is two standard deviations above the noise's."""
        sums, noise = self.measurement.sums, self.measurement.noise
        return math.sqrt(sums.noise + 2 * math.sqrt(sums.noise_squares)) * noise.effective

    def zeros(self) -> Tensor:
        """An empty image, in single precision and on the problem's device."""
        return torch.zeros_like(self.dirty, dtype=torch.float32)

    def masked(self, x: Tensor) -> Tensor:
        """x, with 0 where there may be no emission."""
        return x if self.mask is None else x * self.mask

    def normal(self, x: Tensor) -> Tensor:
        """Ax, in the precision of x. It takes leading batch axes, and is differentiable."""
        return symmetric(self.operator, x)

    def residual(self, x: Tensor) -> Tensor:
        """−∇f(x), in double precision."""
        return self.dirty - self.normal(x.double())

    def misfit(self, x: Tensor, residual: Tensor | None = None) -> float:
        """‖Φx − y‖, without a pass over the visibilities."""
        residual = self.residual(x) if residual is None else residual
        return math.sqrt(max(self.energy - float((x * (self.dirty + residual)).sum()), 0))
