"""A model's visibilities for every row, channel and correlation of a Measurement Set."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.imaging.stored_models import Layer, Model
from airi_lightning.io import ms_column
from airi_lightning.io.directions import converted, offset
from airi_lightning.io.ms_column import Block, Field
from airi_lightning.io.selection import Selection
from airi_lightning.records import ARCSEC, SPEED_OF_LIGHT, PhaseCentre

# By the Measurement Set's code, a correlation's share of I, Q, U and V. As in WSClean, the feeds
# are taken to be aligned with the sky: calibration applies the parallactic angle.
_SHARES: dict[int, tuple[complex, ...]] = {
    **{1: (1, 0, 0, 0), 2: (0, 1, 0, 0), 3: (0, 0, 1, 0), 4: (0, 0, 0, 1)},
    **{5: (1, 0, 0, 1), 6: (0, 1, 1j, 0), 7: (0, 1, -1j, 0), 8: (1, 0, 0, -1)},
    **{9: (1, 1, 0, 0), 10: (0, 0, 1, 1j), 11: (0, 0, 1, -1j), 12: (1, -1, 0, 0)},
}
_REACH = 3.0  # In λ/D beyond the image. A dish sees nothing of it from further away.
_REACH_WITHOUT_DISH_RAD = math.radians(5)


class Predicted(NamedTuple):
    """`skipped` has the fields whose rows were left as they were."""

    rows: int
    fields: dict[int, str]
    skipped: dict[int, str]


def _apart(one: PhaseCentre, other: PhaseCentre) -> float:
    east, north, outwards = offset(one, other)
    return math.atan2(math.hypot(east, north), outwards)


def _in_models_frame(fields: dict[int, Field], centre: PhaseCentre) -> dict[int, Field]:
    """ICRS positions go by either name, so equal numbers are one position, as in reading."""
    if not any(
        {f.centre.frame, centre.frame} == {"J2000", "ICRS"}
        and _apart(f.centre, centre) < 1e-3 * ARCSEC
        for f in fields.values()
    ):
        return fields

    def renamed(own: PhaseCentre) -> PhaseCentre:
        return replace(own, frame=centre.frame) if own.frame in ("J2000", "ICRS") else own

    def relabelled(field: Field) -> Field:
        aims = tuple(replace(aim, centre=renamed(aim.centre)) for aim in field.pointings)
        return field._replace(centre=renamed(field.centre), pointings=aims)

    return {number: relabelled(field) for number, field in fields.items()}


def _near(path: Path, model: Model, fields: Mapping[int, Field], lowest_hz: float) -> list[int]:
    """A calibrator's field elsewhere on the sky must keep its own model."""
    near, distances = [], []
    for number, field in fields.items():
        pointing = field.pointings[0]
        distances.append(_apart(converted(pointing.centre, model.centre.frame)[0], model.centre))
        reach = _REACH * SPEED_OF_LIGHT / lowest_hz / pointing.dish_m if pointing.dish_m else 0
        if distances[-1] <= model.radius_rad + (reach or _REACH_WITHOUT_DISH_RAD):
            near.append(number)
    if not near:
        raise AiriError(
            f"{path}: its nearest field is {math.degrees(min(distances)):.3g} deg from the model; "
            "if that is meant, name the fields with --field"
        )
    return near


def _layers_of(layers: list[Layer], frequencies_hz: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each channel, the nearest layer whose band holds it, or −1."""
    centres, widths = np.array([(layer.frequency_hz, layer.width_hz) for layer in layers]).T
    chosen = []
    for hertz in frequencies_hz:
        distances = np.abs(centres - hertz)
        inside = np.flatnonzero(distances <= widths * (0.5 + 1e-3))
        chosen.append(inside[distances[inside].argmin()] if len(inside) else -1)
    return np.array(chosen)


@dataclass
class _Predictor:
    model: Model
    fields: Mapping[int, Field]
    longest: float = 0.0  # The largest |u| or |v| met, in wavelengths.

    def __call__(self, block: Block, uvw_m: NDArray[np.float64]) -> NDArray[np.complex64] | None:
        if block.field not in self.fields:
            return None
        field, values = self.fields[block.field], np.zeros(block.shape, np.complex64)
        placed = np.isfinite(uvw_m.sum(1))
        uvw_m = np.where(placed[:, None], uvw_m, 0)
        shares = np.array([_SHARES[code] for code in block.correlations], np.complex64).T
        owners = _layers_of(self.model.layers, block.frequencies_hz)
        for owner in np.unique(owners[owners >= 0]).tolist():
            channels = np.flatnonzero(owners == owner)
            hertz = block.frequencies_hz[channels]
            uvw = uvw_m[:, None] * (hertz / SPEED_OF_LIGHT)[:, None]
            top = np.abs(uvw_m[:, :2]).max() * hertz.max() / SPEED_OF_LIGHT
            self.longest = max(self.longest, top)
            for stokes, sky in self.model.layers[owner].load().items():
                for pointing, rows in field.by_pointing(block.rows):
                    samples = uvw[rows].reshape(-1, 3), np.tile(hertz, len(rows))
                    seen = sky.predict(*samples, field.centre, pointing).astype(np.complex64)
                    seen = seen.reshape(len(rows), -1, 1) * shares[stokes - 1]
                    values[np.ix_(rows, channels)] += seen
        values[~placed] = 0
        return values


def _warn(message: str) -> None:
    warnings.warn(message, AiriWarning, stacklevel=3)


def _check(path: Path, model: Model, blocks: list[Block], fields: Mapping[int, Field]) -> None:
    if unknown := {code for block in blocks for code in block.correlations} - set(_SHARES):
        raise AiriError(f"{path}: has a correlation of the mixed or unknown type {min(unknown)}")
    windows = {block.frequencies_hz.tobytes(): block.frequencies_hz for block in blocks}
    outside = _layers_of(model.layers, np.concatenate(list(windows.values()))) < 0
    if outside.all():
        raise AiriError(f"{path}: none of its channels lies within the model cube's band")
    if outside.any():
        _warn(f"{outside.sum()} of {len(outside)} channels lie outside the cube, and are set to 0")
    frames = {field.spectral_frame for field in fields.values()}
    if model.spectral_frame and frames != {model.spectral_frame}:
        _warn(
            f"the cube's frequencies are {model.spectral_frame} and the data's {min(frames)}; "
            "they are matched as they stand, with no Doppler shift"
        )


def predict(model: Model, path: Path, column: str, field: str | None = None) -> Predicted:
    """Into `column`, for the fields that `field` names, or else those that can see the model."""
    with ms_column.inspecting(path) as table:
        ms_column.require_model_column(path, table, column)
        blocks = ms_column.blocks_of(path, table)
        fields = _in_models_frame(ms_column.fields_of(path, table, blocks), model.centre)
    names = {number: each.name for number, each in fields.items()}
    if field is None:
        chosen = _near(path, model, fields, min(b.frequencies_hz.min() for b in blocks))
    else:
        chosen = Selection(field=field).choose_fields(path, names)
    predictor = _Predictor(model, {number: fields[number] for number in chosen})
    own = [block for block in blocks if block.field in chosen]
    _check(path, model, own, predictor.fields)
    ms_column.replace_column(path, column, blocks, predictor)
    if predictor.longest * model.cell_rad > 0.5 * 1.01:
        _warn(
            "some baselines are longer than the model's cell resolves, and see each pixel as a "
            f"point; calibrate only on those under {0.5 / model.cell_rad:.4g} wavelengths"
        )
    done = {number: names.pop(number) for number in chosen}
    return Predicted(sum(len(block.rows) for block in own), done, names)
