"""A finished image, in memory."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.imaging.products.polarised import (
    LinearPolarisation,
    StokesImages,
    linear_polarisation,
)
from airi_lightning.imaging.products.sub_bands import SubBand
from airi_lightning.instrument.pointings import LEAST_POWER, BeamImage
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Provenance
from airi_lightning.sky.model import Sky


@dataclass(frozen=True)
class Reconstruction:
    """`model` and `uncertainty` are in Jy/pixel; `residual`, `dirty` and `restored` in Jy/beam.

    `estimate` is what gets scored: the model, or for CLEAN the restored image in Jy/pixel.
    `status` is "converged", "completed" (a fixed schedule), "iteration limit", "bound not met",
    "interrupted" or "diverged". `centre` is the image's, if it is not the data's phase centre.
    `frequency_hz` and `provenance` are those of the samples that were used. `sky` is the whole
    model, with its points at their exact places. `restored` is that under the `beam`, plus
    `shaped_residual`: the residual in the beam's units.

    The images show the sky times `primary_beam`, but a mosaic's model is the true sky. Over a
    wide band, `spectrum` has the model's maps of α and perhaps β, in (f/f₀)^(α + β·ln(f/f₀)), and
    `spectral_index` is α where the data measure it, and NaN elsewhere. `spectral_index_error` is
    its 1σ. Each of `sub_bands` gives the restored image at its own frequency.

    `calibration` is what self-calibration applied, if anything. It corrects a chunk of samples.

    `polarised` has the images of "Q", "U" and "V" that were asked for.
    `kernels` and `slopes` are what the catalogue needs: the PSF with the noise's correlation, and
    how the residual varies over the band.
    """

    model: NDArray[np.float32]
    estimate: NDArray[np.float32]
    residual: NDArray[np.float32]
    dirty: NDArray[np.float32]
    restored: NDArray[np.float32]
    psf: NDArray[np.float32]
    beam: Beam
    grid: ImageGrid
    iterations: int
    status: str
    seconds: float
    details: Mapping[str, Any]
    sky: Sky
    shaped_residual: NDArray[np.float32]
    uncertainty: NDArray[np.float32] | None = None
    centre: PhaseCentre | None = None
    spectrum: NDArray[np.float32] | None = None
    spectral_index: NDArray[np.float32] | None = None
    primary_beam: NDArray[np.float32] | None = None
    beam_image: BeamImage | None = None
    frequency_hz: float | None = None
    provenance: Provenance | None = None
    calibration: Calibration | None = None
    polarised: Mapping[str, StokesImages] = field(default_factory=dict)
    spectral_index_error: NDArray[np.float32] | None = None
    sub_bands: tuple[SubBand, ...] = ()
    kernels: NDArray[np.floating] | None = None
    slopes: NDArray[np.floating] | None = None

    @property
    def linear(self) -> LinearPolarisation | None:
        """Polarised intensity, fraction and angle, from the restored images."""
        if not self.polarised:
            return None
        rms = self.details.get("restored_rms_jy", self.details["thermal_rms_jy"])
        return linear_polarisation(self.restored, rms, self.polarised["Q"], self.polarised["U"])

    def with_stokes_axis(self, name: str) -> NDArray[np.float32] | None:
        """The image of that name, on top of those of Q, U and V if they have one."""
        if name == "corrected":
            return self._unbeamed(self.with_stokes_axis("restored"))
        own = getattr(self, name)
        others = [getattr(each, name) for each in self.polarised.values() if hasattr(each, name)]
        return np.stack([own, *others]) if others else own

    def _unbeamed(self, restored: Any) -> NDArray[np.float32] | None:
        if self.primary_beam is None:
            return None
        power = np.where(self.primary_beam >= LEAST_POWER, self.primary_beam, np.nan)
        return (restored / power).astype(np.float32)

    @property
    def corrected(self) -> NDArray[np.float32] | None:
        """The restored image without the primary beam, and NaN where that is under a tenth."""
        return self._unbeamed(self.restored)
