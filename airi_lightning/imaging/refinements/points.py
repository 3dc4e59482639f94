"""Keeping the bright sources between pixels as points, beside the first fit's pixels."""

import numpy as np
import torch
from torch import Tensor

from airi_lightning.imaging.fitting.model_fit import ModelFit
from airi_lightning.imaging.refinements.point_fit import Colours, PointFit
from airi_lightning.imaging.refinements.point_windows import windows
from airi_lightning.sky.points import REACH, Points
from airi_lightning.solvers.linear import dot, ratio

_OUTSHONE = 0.03  # Of the flux in its window.
_COLOURED = 10.0  # In σ: the slope that a point must add to that of its pixels.
_NEARLY_WHOLE = 0.7  # Of a step. One that may be longer is taken as it is.


def _effect(fit: ModelFit, points: Points, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """The change of the points' signed image, and the approximation times all that changes."""
    signed = (points - fit.points).ringing_image(fit.measurement.grid.shape)
    moved = torch.from_numpy(signed).to(pixels)
    return moved, fit.measurement.flat((moved + pixels).to(fit.data.dtype)).double()


def _colours(fit: ModelFit, noise: float) -> Colours | None:
    points, measured = fit.points, fit.measurement
    if points.spectra is None:
        return None
    excess = points.spectra[0] - points.sample(measured.response.spectrum[0].cpu().numpy())
    shows = np.abs(excess) * measured.band.spread * points.fluxes_jy > _COLOURED * noise
    if not shows.any():
        return None
    slopes = measured.response.slopes(measured.response.nodes)
    deviations = points.sample(slopes.deviation.cpu().numpy())
    return Colours(slopes.image(fit.residual_planes()[0]), shows * excess * deviations)


def drop_outshone(fit: ModelFit) -> None:
    """Give the pixels each point that may be only the error of a far brighter source beside it.

    A method can take flux from its pixels, but none from a point.
    """
    points, shape = fit.points, fit.measurement.grid.shape
    whole = np.pad(fit.image.cpu().numpy() + points.image(shape), REACH)
    centres = np.rint(points.positions).astype(int).clip(0, np.array(shape) - 1)
    kept = points.fluxes_jy > _OUTSHONE * windows(whole, centres).sum(1)
    if not kept.all():
        rest, gone = points.only(kept), points.only(~kept)
        pixels = torch.from_numpy(gone.image(shape)).to(fit.residual)
        signed, seen = _effect(fit, rest, pixels)
        fit.move(rest, signed, pixels, seen)


class PointRefinement:
    """While there are only `few` points, every fit of them is as thorough as the last."""

    def __init__(self, point_fit: PointFit, few: int = 0) -> None:
        self._point_fit, self._few = point_fit, few

    def improve(self, fit: ModelFit, noise: float, last: bool = False) -> bool:
        old = fit.points
        new = self._point_fit.improve(
            old, fit.image, fit.residual, noise, last or len(old) <= self._few, _colours(fit, noise)
        )
        if not len(new):
            return False
        # Each point was fitted as if the others stood still, so together they may overshoot.
        pixels = torch.from_numpy(self._point_fit.image).to(fit.residual) - fit.image
        signed, seen = _effect(fit, new, pixels)
        step = signed + pixels
        length = float(ratio(dot(step, fit.residual), dot(step, seen)).clamp(0, 1))
        if length < _NEARLY_WHOLE:
            fluxes, positions = new.fluxes_jy * length, new.positions.copy()
            fluxes[: len(old)] += (1 - length) * old.fluxes_jy
            positions[: len(old)] += (1 - length) * (old.positions - positions[: len(old)])
            new, pixels = Points(positions, fluxes), length * pixels
            signed, seen = _effect(fit, new, pixels)
        new = new.following(old, fit.measurement.response.spectrum.cpu().numpy())
        fit.move(new.only(new.fluxes_jy > 0), signed, pixels, seen)
        return len(fit.points) > len(old)

    def finish(self, fit: ModelFit, noise: float) -> None:
        """On a residual that is right to the noise."""
        if len(fit.points) or fit.measurement.has_major_cycles:
            fit.keep_within(noise)
            self.improve(fit, noise, last=True)
