"""A model's visibilities for every row, channel and correlation of the fields that it is of."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre
from airi_lightning.geometry.grids import ARCSEC
from airi_lightning.io.model_rows import Block, Field, Values
from airi_lightning.prediction.imaged_fields import apart, imaged_fields, with_own_pointings
from airi_lightning.prediction.spectral_matching import AsTheyStand, matching
from airi_lightning.prediction.stored_models import Model
from airi_lightning.samples.selection import Selection
from airi_lightning.samples.stokes import north_of, turned
from airi_lightning.sky.model import Sky

# By the Measurement Set's code, a correlation's share of I, Q, U and V. As in WSClean, the feeds
# are taken to be aligned with the sky: calibration applies the parallactic angle.
_SHARES: dict[int, tuple[complex, ...]] = {
    **{1: (1, 0, 0, 0), 2: (0, 1, 0, 0), 3: (0, 0, 1, 0), 4: (0, 0, 0, 1)},
    **{5: (1, 0, 0, 1), 6: (0, 1, 1j, 0), 7: (0, 1, -1j, 0), 8: (1, 0, 0, -1)},
    **{9: (1, 1, 0, 0), 10: (0, 0, 1, 1j), 11: (0, 0, 1, -1j), 12: (1, -1, 0, 0)},
}
_ICRS_NAMES = {"J2000", "ICRS"}


class Predicted(NamedTuple):
    """`skipped` has the fields whose rows were left as they were."""

    rows: int
    fields: dict[int, str]
    skipped: dict[int, str]


class _Predictor:
    def __init__(self, model: Model, blocks: Sequence[Block]) -> None:
        self.model, self.fields = model, {block.field for block in blocks}
        self.longest = 0.0  # The largest |u| or |v| met, in wavelengths.
        self.matching = matching(model, blocks)
        # ICRS positions go by either name, so equal numbers are one position, as in reading.
        self._relabels = any(
            {field.centre.frame, model.centre.frame} == _ICRS_NAMES
            and apart(field.centre, model.centre) < 1e-3 * ARCSEC
            for field in self.fields
        )

    def _in_models_frame(self, centre: PhaseCentre) -> PhaseCentre:
        same = self._relabels and centre.frame in _ICRS_NAMES
        return replace(centre, frame=self.model.centre.frame) if same else centre

    def channels(self, block: Block) -> NDArray[np.bool_]:
        if block.field not in self.fields:
            return np.zeros(len(block.frequencies_hz), bool)
        return self.matching.covered(block)

    def _visibilities(
        self, skies: Mapping[int, Sky], block: Block, uvw_m: NDArray[np.float64], channels: Any
    ) -> Iterator[NDArray[np.complex64]]:
        """(rows, channels, correlations), for each Stokes parameter."""
        centre = self._in_models_frame(block.field.centre)
        pointing = replace(block.pointing, centre=self._in_models_frame(block.pointing.centre))
        shares = np.array([_SHARES[code] for code in block.correlations], np.complex64).T
        hertz = block.frequencies_hz[channels]
        uvw = (uvw_m[:, None] * (hertz / SPEED_OF_LIGHT)[:, None]).reshape(-1, 3)
        self.longest = max(self.longest, np.abs(uvw[:, :2]).max())
        for stokes, sky in skies.items():
            seen = sky.predict(uvw, np.tile(hertz, len(uvw_m)), centre, pointing)
            north = north_of(pointing.centre, sky.illumination.centre)
            own = shares[0], *turned(shares[1], shares[2], north), shares[3]
            yield seen.astype(np.complex64).reshape(len(uvw_m), -1, 1) * own[stokes - 1]

    def __call__(self, block: Block, uvw_m: NDArray[np.float64]) -> NDArray[np.complex64]:
        covered, values = self.matching.covered(block), np.zeros(block.shape, np.complex64)
        placed = np.isfinite(uvw_m.sum(1))
        uvw_m = np.where(placed[:, None], uvw_m, 0)
        for layer, channels, weights in self.matching.shares(block):
            for seen in self._visibilities(self.model.layers[layer].load(), block, uvw_m, channels):
                values[:, channels] += seen * np.asarray(weights, np.float32)[..., None]
        if self.model.continuum:
            values[:, covered] += sum(
                self._visibilities(self.model.continuum, block, uvw_m, covered)
            )
        values[~placed] = 0
        if not np.isfinite(values).all():
            raise AiriError("the model's visibilities are not all finite, so none was written")
        return values[:, covered]


def _warn(message: str) -> None:
    warnings.warn(message, AiriWarning, stacklevel=3)


def _require_covered(path: Path, predictor: _Predictor, blocks: Sequence[Block]) -> None:
    """Calibration would fit such samples to whatever the column held."""
    lacking: set[float] = set()
    for block in blocks:
        if (missing := ~predictor.channels(block)).any():
            lacking.update(block.frequencies_hz[missing & block.used()].tolist())
    if lacking:
        raise AiriError(
            f"{path}: the model has no plane, or a blank one, for {len(lacking)} unflagged "
            f"channel(s) from {min(lacking) / 1e6:.9g} MHz; image or flag them, or leave them as "
            "they are with --missing-channels keep"
        )


def _check(path: Path, predictor: _Predictor, blocks: Sequence[Block]) -> None:
    if unknown := {code for block in blocks for code in block.correlations} - set(_SHARES):
        raise AiriError(f"{path}: has a correlation of the mixed or unknown type {min(unknown)}")
    if not any(predictor.channels(block).any() for block in blocks):
        raise AiriError(f"{path}: the model is blank, or has no plane, in all of its channels")
    frames, own = {field.spectral_frame for field in predictor.fields}, predictor.model
    shifted = not isinstance(predictor.matching, AsTheyStand)
    if own.spectral_frame and frames != {own.spectral_frame} and not shifted:
        _warn(
            f"the cube's frequencies are {own.spectral_frame} and the data's {min(frames)}; "
            "they are matched as they stand, with no Doppler shift"
        )


def _names(fields: set[Field]) -> dict[int, str]:
    return dict(sorted((field.number, field.name) for field in fields))


def predict(
    model: Model,
    path: Path,
    blocks: Sequence[Block],
    write: Callable[[Values], None],
    field: str | None = None,
    keep_missing: bool = False,
) -> Predicted:
    """For those of a file's `blocks` that `field` names, or else those that were imaged.

    Unflagged channels that the model lacks are refused, unless `keep_missing` leaves them be.
    """
    fields = {block.field for block in blocks}
    if field is None:
        chosen = imaged_fields(path, model, blocks)
    else:
        numbers = Selection(field=field).choose_fields(path, _names(fields))
        chosen = {each for each in fields if each.number in numbers}
    predictor = _Predictor(model, own := [block for block in blocks if block.field in chosen])
    _check(path, predictor, own)
    if not keep_missing:
        _require_covered(path, predictor, own)
    write(Values(predictor.channels, predictor))
    others = _names(chosen - with_own_pointings(model, blocks)) if model.pointings else {}
    if others and any(sky.outliers for sky in model.layers[0].load().values()):
        _warn(
            f"field(s) {', '.join(map(str, others))} were not imaged, so the sources beyond the "
            "image have no known flux there; image them too before you calibrate on them"
        )
    if predictor.longest * model.cell_rad > 0.5 * 1.01:
        _warn(
            "some baselines are longer than the model's cell resolves, and see each pixel as a "
            f"point; calibrate only on those under {0.5 / model.cell_rad:.4g} wavelengths"
        )
    return Predicted(sum(len(block.rows) for block in own), _names(chosen), _names(fields - chosen))
