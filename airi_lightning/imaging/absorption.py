"""A sky of both signs, as the difference of two non-negative images.

Every method's prior is of a non-negative sky, yet a line whose continuum has been subtracted is
negative wherever it absorbs. Where one image leaves such a trough, a second is made of the negated
data. Each is then made again from the data without the other.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning import progress
from airi_lightning.imaging.outputs import write_images
from airi_lightning.imaging.stored_models import folder_sky
from airi_lightning.io.disk import scratch
from airi_lightning.physics.mosaics import by_channel_and_pointing
from airi_lightning.records import Observation, Reconstruction, Visibilities

Imager = Callable[[Observation], Reconstruction]

_DETECTION = 6.0  # In σ. Noise alone passes it in under one plane of 4096² in fifty.
_ONE_SIDED = 1.3  # A trough over the highest peak. Sidelobes of what is not modelled raise both.
# Of the dirty image's extreme. Calibration errors make shallower troughs, and those are one-sided
# too, since the model takes up the peaks.
_CALIBRATION = 0.01
_MOST_IMAGES = 8
_IMPROVING = 0.9  # The most that two more images may leave of the residual's extreme.


def _extreme(result: Reconstruction) -> float:
    """Of the residual, in σ."""
    return float(np.nanmax(np.abs(result.residual)) / result.details["thermal_rms_jy"])


def _is_trough(image: NDArray[np.floating], result: Reconstruction, over_peak: float) -> bool:
    errors = _DETECTION * result.details["thermal_rms_jy"]
    errors = max(errors, _CALIBRATION * np.nanmax(np.abs(result.dirty)))
    return bool(-np.nanmin(image) > max(errors, over_peak * np.nanmax(image)))


def shows_absorption(result: Reconstruction) -> bool:
    """The dirty image counts too, since a model can pass a trough off as a hole in a pedestal."""
    return any(_is_trough(image, result, _ONE_SIDED) for image in (result.residual, result.dirty))


def _signed(observation: Observation, sign: int, other: Reconstruction | None) -> Observation:
    """The data of the image of this `sign`, which the `other` one has been taken from."""
    if other is None:
        return observation.mapped(lambda chunk: replace(chunk, values_jy=sign * chunk.values_jy))
    with scratch() as folder, progress.watching(None):
        write_images(folder, other, observation)
        sky = folder_sky(folder)

    def change(chunk: Visibilities) -> Visibilities:
        values = sign * chunk.values_jy
        for hertz, pointing, rows in by_channel_and_pointing(observation, chunk):
            uvw = chunk.uvw_wavelengths[rows]
            values[rows] += sky(uvw, hertz, observation.phase_centre, pointing)
        return replace(chunk, values_jy=values)

    return observation.mapped(change)


def _combined(parts: dict[int, Reconstruction], last: int, dirty: Any) -> Reconstruction:
    """The `last` image's residual is that of both."""

    def net(of: Callable[[Reconstruction], Any]) -> Any:
        return sum(sign * of(part) for sign, part in parts.items())

    final, residual = parts[last], last * parts[last].residual
    listed = {
        key: [
            entry | {"flux_jy": sign * entry["flux_jy"]}
            for sign, part in parts.items()
            for entry in part.details.get(key, ())
        ]
        for key in ("points", "outliers")
    }
    model = net(lambda part: part.model)
    errors = [part.uncertainty for part in parts.values() if part.uncertainty is not None]
    return replace(
        final,
        model=model,
        estimate=net(lambda part: part.estimate),
        restored=net(lambda part: part.restored - part.residual) + residual,
        residual=residual,
        dirty=dirty,
        uncertainty=np.hypot.reduce(errors) if errors else None,
        details={
            **final.details,
            **listed,
            "absorbed_jy": -float(model[model < 0].sum(dtype=float)),
        },
    )


def with_absorption(
    observation: Observation, image: Imager, emission: Reconstruction
) -> Reconstruction:
    """`emission` is what `image` made of the observation as it is. The stronger sign goes first."""
    parts = {} if _is_trough(emission.dirty, emission, 1.0) else {1: emission}
    sign, history, seconds = 1, list(map(_extreme, parts.values())), emission.seconds
    while len(history) < _MOST_IMAGES:
        sign = -sign
        parts[sign] = result = image(_signed(observation, sign, parts.get(-sign)))
        history.append(_extreme(result))
        seconds += result.seconds
        if len(parts) == 1 and not shows_absorption(result):
            break
        # The first image was made with the other sign still in its data, so it is always redone.
        if len(history) > 2 and not _DETECTION < history[-1] < _IMPROVING * history[-3]:
            break
    return replace(_combined(parts, sign, emission.dirty), seconds=seconds)
