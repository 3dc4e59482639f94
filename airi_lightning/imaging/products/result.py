"""A finished image, in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import Beam, ImageGrid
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
    `spectral_index` is α where the data measure it, and NaN elsewhere.

    `calibration` is what self-calibration applied, if anything. It corrects a chunk of samples.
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

    @property
    def corrected(self) -> NDArray[np.float32] | None:
        """The restored image without the primary beam, and NaN where that is under a tenth."""
        if self.primary_beam is None:
            return None
        power = np.where(self.primary_beam >= LEAST_POWER, self.primary_beam, np.nan)
        return (self.restored / power).astype(np.float32)
