"""A sky of both signs, as the difference of two non-negative images.

Every method's prior is of a non-negative sky, yet a line that absorbs, a decrement or an
over-subtracted source is negative. Where one image leaves such a trough, a second is made of the
negated data. Each is then made again from the data without the other.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.products.stored_skies import parts_listed
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.sky.model import Sky
from airi_lightning.sky.points import NO_POINTS

Imager = Callable[[Observation, int], Reconstruction]  # Of the data of one sign, and that sign.

_DETECTION = 6.0  # In σ. Noise alone passes it in under one plane of 4096² in fifty.
_ONE_SIDED = 1.3  # A trough over the highest peak. Sidelobes of what is not modelled raise both.
# Of the dirty image's extreme near a trough, and anywhere. Calibration errors make shallower
# troughs, and those are one-sided too, since the model takes up the peaks.
_CALIBRATION, _FAR_FROM_IT, _NEAR_BEAMS = 0.01, 0.001, 3
_STANDING_OUT, _MEDIAN_SIZE = 6.5, 0.6745  # In units of the residual's rms.
_LIT = 0.1  # Of the beam. A mosaic's images are blank far beyond.
_NEGATED = np.reshape([-1, 1, 1], (3, 1, 1))  # Of the slopes, only the first is of the data.
_MOST_IMAGES = 8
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
    spread = float(np.median(np.abs(result.residual[lit]))) / _MEDIAN_SIZE
    return max(_DETECTION * noise, _STANDING_OUT * spread, gains)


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


def _signed(of: Observation, sign: int, other: Sky, chunk: Visibilities) -> Visibilities:
    """The samples of the image of this `sign`, which the `other` one has been taken from."""
    values = sign * chunk.values_jy + other.at(chunk, of)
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
    absorbed_jy = -float(model[model < 0].sum(dtype=float))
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
        details={**final.details, **parts_listed(sky), "absorbed_jy": absorbed_jy},
        **spectral,
    )


def with_absorption(
    observation: Observation, image: Imager, first: Reconstruction
) -> Reconstruction:
    """`first` is what `image` made of the observation as it is. The stronger sign goes first."""
    parts = {} if _is_trough(first.dirty, first, 1.0) else {1: first}
    sign, history, seconds = 1, list(map(_extreme, parts.values())), first.seconds
    outliers_alone = replace(first.sky, pixels=0 * first.sky.pixels, points=NO_POINTS)
    while len(history) < _MOST_IMAGES:
        if len(parts) == 2:
            parts[sign] = _beyond(parts[sign], parts[-sign])
        sign, other = -sign, parts[sign].sky if sign in parts else outliers_alone
        result = image(observation.mapped(partial(_signed, observation, sign, other)), sign)
        if result.status in ("interrupted", "diverged"):
            return replace(first, status=result.status)
        parts[sign], seconds = result, seconds + result.seconds
        history.append(_extreme(result))
        # The first image was made with the other sign still in its data, so it is always redone.
        noise = _DETECTION * result.details["thermal_rms_jy"]
        if len(history) > 2 and not noise < history[-1] < _IMPROVING * history[-3]:
            break
    both = _combined(parts[1], parts[-1], sign)
    return replace(both, dirty=first.dirty, seconds=seconds)
