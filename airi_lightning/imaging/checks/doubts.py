"""Signs that an image should not be trusted, whatever method made it."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.errors import AiriWarning
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.imaging.checks.diagnosis import cause_of_misfit
from airi_lightning.imaging.layout.survey import ShortBaselines, short_baselines
from airi_lightning.imaging.layout.widening import rim_of
from airi_lightning.imaging.products.images import as_array
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.support.fast import scales_of
from airi_lightning.operators.response import Planes

_WRONG_WEIGHTS = 1.5  # The data's scatter over what the weights imply, or its inverse.
_MISFIT, _RESIDUAL = 1.5, 3.0  # The misfit and the residual's rms, over what noise would give.
_EXCESS_FLUX = 1.3
_BLIND = 0.5  # An array that sees emission as wide as the field measures all of the flux.
_DETECTION = 6.0  # In σ. Noise alone passes it in under one image of 4096² in fifty.
_EDGE_SIGMAS, _EDGE_SHARE = 10.0, 0.01  # Emission at the edge, against the noise and the peak.


class Doubt(NamedTuple):
    """`kind` is "weights", "misfit", "flux", "empty", "edge" or "absorption"."""

    kind: str
    message: str
    cause: str | None = None  # Of a misfit.

    def warn(self) -> None:
        warnings.warn(self.message, AiriWarning, stacklevel=4)


NEGATIVE_SKY = Doubt(
    "absorption",
    "the data hold negative flux, which a non-negative model can only leave in the residual or "
    "mimic with false emission around it; see --absorption",
)


def weights_doubt(measurement: Measurement) -> Iterator[Doubt]:
    measured, claimed = measurement.noise.measured, measurement.claimed_noise_jy
    used = {measured: "the data", 1.0: "the weights"}.get(measurement.noise.thermal)
    if used and max(measured, 1 / measured) > _WRONG_WEIGHTS:
        yield Doubt(
            "weights",
            f"the weights imply a noise of {claimed:.3g} Jy a visibility, but the data scatter by "
            f"{claimed * measured:.3g} Jy; going by {used} (see --noise)",
        )


def _misfit(problem: Problem, image: Tensor, residual: Tensor, misfit: float) -> Iterator[Doubt]:
    measured = problem.measurement
    in_data = misfit / (measured.claimed_noise_jy * measured.noise.thermal)
    in_image = float(residual.square().mean().sqrt()) / measured.thermal_dirty_noise
    if in_data > _MISFIT or in_image > _RESIDUAL:
        cause = cause_of_misfit(problem, image, residual, misfit)
        yield Doubt(
            "misfit",
            f"the model does not fit the data: its misfit is {in_data:.3g} times the noise, and "
            f"its residual {in_image:.3g} times. {cause.advice}",
            cause.name,
        )


def _smooth_flux(model: NDArray[np.floating], side: int) -> float:
    """The flux of the background, taken as the median of each block of `side` pixels."""
    rows, columns = (np.array_split(np.arange(n), max(n // side, 1)) for n in model.shape)
    blocks = (model[r[0] : r[-1] + 1, c[0] : c[-1] + 1] for r in rows for c in columns)
    return sum(float(np.median(block)) * block.size for block in blocks)


def _flux(result: Reconstruction, short: ShortBaselines) -> Iterator[Doubt]:
    """Separate compact sources rightly add up to more than any baseline shows; a background not."""
    flux = float(result.model.sum(dtype=np.float64))
    if flux <= _EXCESS_FLUX * short.flux_jy:
        return
    side = max(8, round(1 / short.length / result.grid.cell_rad))
    if flux > _EXCESS_FLUX * (flux - _smooth_flux(result.model, side)):
        yield Doubt(
            "flux",
            f"the model holds {flux:.3g} Jy, but the shortest baselines show at most "
            f"{short.flux_jy:.3g} Jy, and much of the rest is smooth emission that no baseline "
            "measures. It may be false: try --mask, a smaller --size, or --sparse on",
        )


def _empty(result: Reconstruction, noise: float) -> Iterator[Doubt]:
    peak = float(result.residual.max())
    if peak > _DETECTION * noise and peak > 0.5 * result.dirty.max():
        yield Doubt(
            "empty",
            f"the model is nearly empty, yet the residual peaks at {peak / noise:.3g}σ. The prior "
            "may be too strong for so faint a source, or --mask may hide it: try a smaller "
            "--multiple or --sparse off, and measure on the restored image",
        )


def _edge(result: Reconstruction, noise: float) -> Iterator[Doubt]:
    rim = rim_of(torch.from_numpy(result.model))
    edge, peak = float(convolve(rim, result.beam, result.grid).max()), float(result.restored.max())
    if edge > max(_EDGE_SIGMAS * noise, _EDGE_SHARE * peak):
        yield Doubt(
            "edge",
            f"emission reaches the edge of the image, at {edge / max(peak, edge):.0%} of the peak. "
            "What lies beyond cannot be modelled, and spoils the rest: raise --size or --cell",
        )


def doubts(
    problem: Problem, image: Tensor, left: Planes, misfit: float, result: Reconstruction
) -> Iterator[Doubt]:
    """Of a method's `image`, which leaves these planes and this misfit."""
    measured = problem.measurement
    whole = image + torch.from_numpy(measured.points.image(problem.grid.shape)).to(image)
    # What an average sample sees, which is what the data's flux and noise compare with.
    seen = replace(result, model=as_array(measured.response.mean(measured.response.spread(whole))))
    yield from _misfit(problem, image, measured.response.gather(left), misfit)
    if scales_of(replace(problem, blind=None)).blindness > _BLIND:
        yield from _flux(seen, short_baselines(measured.whole.observation))
    yield from _empty(seen, problem.dirty_noise)
    yield from _edge(seen, problem.dirty_noise)
