"""A sky of both signs, as the difference of two non-negative images.

Every method's prior is of a non-negative sky, yet a line that absorbs, a decrement or an
over-subtracted source is negative. Where one image leaves such a trough, a first fit of both signs
tells them apart. Each is then imaged in turn, from the data without the other.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.errors import AiriWarning
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.imaging.fitting.signed_fit import signed_fit
from airi_lightning.imaging.products.images import as_array, as_image
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.products.stored_skies import parts_listed
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.imaging.setup import calibration_for, problem_of, with_noise
from airi_lightning.inversion.problem import Problem
from airi_lightning.metrics import robust_rms
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.sky.model import Sky

_DETECTION = 6.0  # In σ. Noise alone passes it in under one plane of 4096² in fifty.
_ONE_SIDED = 1.3  # A trough over the highest peak. Sidelobes of what is not modelled raise both.
# Of the dirty image's extreme near a trough, and anywhere. Calibration errors make shallower
# troughs, and those are one-sided too, since the model takes up the peaks.
_CALIBRATION, _FAR_FROM_IT, _NEAR_BEAMS = 0.01, 0.001, 3
_STANDING_OUT = 6.5  # In units of the residual's rms.
_LIT = 0.1  # Of the beam. A mosaic's images are blank far beyond.
_NEGATED = np.reshape([-1, 1, 1], (3, 1, 1))  # Of the slopes, only the first is of the data.
_MOST_IMAGES = 6
_OF_ONE_SIGN = "edge", "flux"  # Warnings about a model, and not about the residual of both.
_IMPROVING = 0.9  # The most that two more images may leave of the residual's extreme.


def _extreme(result: Reconstruction) -> float:
    """Of the residual. It is in Jy, since what an image lacks can pass for its noise."""
    return float(np.nanmax(np.abs(result.residual)))


def _errors(result: Reconstruction) -> float:
    noise, size = result.details["thermal_rms_jy"], np.abs(np.nan_to_num(result.dirty))
    reach = round(_NEAR_BEAMS * result.beam.major_rad / result.grid.cell_rad) + 1
    trough = np.unravel_index(np.nanargmin(result.residual), size.shape)
    near = size[*(slice(max(at - reach, 0), at + reach + 1) for at in trough)]
    gains = float(max(_CALIBRATION * near.max(), _FAR_FROM_IT * size.max()))
    # The fringes of a source beyond the image fill the residual evenly, as noise does.
    lit = (
        ...
        if result.primary_beam is None
        else result.primary_beam >= _LIT * result.primary_beam.max()
    )
    return max(_DETECTION * noise, _STANDING_OUT * robust_rms(result.residual[lit]), gains)


def _is_trough(image: NDArray[np.floating], result: Reconstruction, over_peak: float) -> bool:
    return bool(-np.nanmin(image) > max(_errors(result), over_peak * np.nanmax(image)))


def shows_absorption(result: Reconstruction, trough_jy: float) -> bool:
    """A trough in the residual counts if the first fit left one too, or else it is the method's.

    So does one in the dirty image, since a model can pass it off as a hole in a pedestal.
    Errors of calibration leave troughs too, and are no sky.
    """
    if any(doubt["cause"] in ("gains", "interference") for doubt in result.details["warnings"]):
        return False
    left = trough_jy > _errors(result) / _ONE_SIDED and _is_trough(
        result.residual, result, _ONE_SIDED
    )
    return left or _is_trough(result.dirty, result, _ONE_SIDED)


def _signed(
    of: Observation, sign: int, other: Sky, chunk: Visibilities, under: Calibration | None = None
) -> Visibilities:
    """The samples of the image of this `sign`, which the `other` one has been taken from."""
    values = sign * chunk.values_jy + other.at(chunk, of) * (under.gains_of(chunk) if under else 1)
    return replace(chunk, values_jy=values.astype(chunk.values_jy.dtype))


def _beyond(part: Reconstruction, other: Reconstruction) -> Reconstruction:
    """Without the flux that both hold. Each would go on making the pedestal that the other has."""
    common = np.minimum(part.sky.pixels, other.sky.pixels)
    is_true_sky = part.sky.illumination.apparent is None and part.primary_beam is not None
    seen = torch.from_numpy(common * part.primary_beam if is_true_sky else common)
    return replace(
        part,
        sky=replace(part.sky, pixels=part.sky.pixels - common),
        model=part.model - common,
        estimate=part.estimate - common,
        restored=part.restored - convolve(seen, part.beam, part.grid).numpy(),
    )


def _combined(emission: Reconstruction, absorbed: Reconstruction, last: int) -> Reconstruction:
    """The `last` sign's image has the residual of both."""
    final, sky = emission if last > 0 else absorbed, emission.sky - absorbed.sky
    model, errors, spectral = emission.model - absorbed.model, None, dict[str, Any]()
    for name in ("spectral_index", "spectral_index_error") if sky.spectrum is not None else ():
        own, other = getattr(emission, name), getattr(absorbed, name)
        spectral[name] = np.where(np.isnan(own), other, own)
    bands = tuple(band._replace(residual=last * band.residual) for band in final.sub_bands)
    if emission.uncertainty is not None and absorbed.uncertainty is not None:
        errors = np.hypot(emission.uncertainty, absorbed.uncertainty)
    smooth: Any = [part.restored - part.shaped_residual for part in (emission, absorbed)]
    earlier = (absorbed if last > 0 else emission).details["warnings"]
    doubts = [doubt for doubt in earlier if doubt["kind"] in _OF_ONE_SIGN] + final.details[
        "warnings"
    ]
    own_details = {
        "absorbed_jy": -float(model[model < 0].sum(dtype=float)),
        "warnings": list({doubt["kind"]: doubt for doubt in doubts}.values()),
    }
    return replace(
        final,
        sky=sky,
        model=model,
        estimate=emission.estimate - absorbed.estimate,
        restored=smooth[0] - smooth[1] + last * final.shaped_residual,
        residual=last * final.residual,
        shaped_residual=last * final.shaped_residual,
        slopes=final.slopes if last > 0 or final.slopes is None else final.slopes * _NEGATED,
        uncertainty=errors,
        spectrum=sky.spectrum,
        sub_bands=bands,
        details={**final.details, **parts_listed(sky), **own_details},
        **spectral,
    )


class NegativeSky:
    """For an observation whose first `problem` lacked it. Its gains may have stood in for it."""

    def __init__(
        self, observation: Observation, settings: ImagingSettings, problem: Problem
    ) -> None:
        bands, grid = len(problem.measurement.response.nodes), problem.grid
        self._settings = replace(
            settings, bands=bands, size=grid.shape, cell_rad=grid.cell_rad, total_flux_jy=None
        )
        calibration = problem.measurement.calibration
        if calibration and calibration.gains and not settings.total_flux_jy:
            calibration = self._recalibrated(observation, problem, calibration)
        self._data = observation.mapped(calibration) if calibration else observation
        if calibration is not problem.measurement.calibration:
            problem = with_noise(self._posed(self._data), settings, calibration)
        self.problem = problem

    def _recalibrated(
        self, observation: Observation, problem: Problem, first: Calibration
    ) -> Calibration | None:
        """Without the negative sky: as sound data would hold it, or else under the first gains."""

        def without(negative: Sky, under: Calibration | None) -> Calibration | None:
            rest = observation.mapped(partial(_signed, observation, 1, negative, under=under))
            with warnings.catch_warnings(action="ignore", category=AiriWarning):
                return calibration_for(rest, self._settings)

        as_read = signed_fit(self._posed(observation))
        return without(as_read[-1], None) and without(signed_fit(problem)[-1], first)

    def _posed(self, data: Observation, **changes: Any) -> Problem:
        with warnings.catch_warnings(action="ignore", category=AiriWarning):
            return problem_of(data, replace(self._settings, self_cal="off", **changes))

    def _of_one_sign(self, other: Sky, sign: int) -> Problem:
        """Only emission is looked for beyond the image."""
        outliers = self._settings.outliers if sign > 0 else False
        data = self._data.mapped(partial(_signed, self._data, sign, other))
        posed = self._posed(data, outliers=outliers)
        return with_noise(posed, self._settings, self.problem.measurement.calibration)

    def imaged(
        self, solved: Callable[[Problem], Reconstruction], first: Reconstruction
    ) -> Reconstruction:
        """`first` is what was `solved` of the first problem. The stronger sign goes first."""
        sign = -1 if _is_trough(first.dirty, first, 1.0) else 1
        other, seconds = signed_fit(self.problem)[-sign], first.seconds
        parts, history = dict[int, Reconstruction](), list[float]()
        while True:
            parts[sign] = result = solved(self._of_one_sign(other, sign))
            if result.status in ("interrupted", "diverged"):
                return replace(first, status=result.status)
            seconds += result.seconds
            history.append(_extreme(result))
            is_noise = history[-1] < _DETECTION * result.details["thermal_rms_jy"]
            has_stalled = len(history) > 2 and history[-1] > _IMPROVING * history[-3]
            if len(parts) == 2:
                if is_noise or has_stalled or len(history) == _MOST_IMAGES:
                    break
                parts[sign] = _beyond(result, parts[-sign])
            other, sign = parts[sign].sky, -sign
        measured = self.problem.measurement
        dirty = as_array(as_image(measured, measured.whole.planes))
        return replace(_combined(parts[1], parts[-1], sign), dirty=dirty, seconds=seconds)
