"""Which of a model's layers each of a file's channels sees, and how much of it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.doppler import COMMON_FRAMES, Doppler, UnknownMotion
from airi_lightning.geometry.grids import Array
from airi_lightning.io.model_rows import Block
from airi_lightning.prediction.stored_models import Model

_TOUCHING = 0.95  # Of the distance at which a channel and a plane no longer overlap.


class Share(NamedTuple):
    """These `channels` of a block take `weights` of a `layer`: one number, or (rows, channels)."""

    layer: int
    channels: NDArray[np.intp]
    weights: Any = 1.0


class AsTheyStand:
    """Each channel sees the nearest layer whose band holds it."""

    def __init__(self, model: Model, is_blank: Callable[[int], bool]) -> None:
        bands = [(layer.frequency_hz, layer.width_hz) for layer in model.layers]
        self._centres, self._widths = np.array(bands).T
        self._is_blank, self._known = is_blank, dict[bytes, NDArray[np.intp]]()

    def _owner(self, hertz: float) -> int:
        distances = np.abs(self._centres - hertz)
        inside = np.flatnonzero(distances <= self._widths * (0.5 + 1e-3))
        number = int(inside[distances[inside].argmin()]) if len(inside) else -1
        return -1 if number < 0 or self._is_blank(number) else number

    def _owners(self, block: Block) -> NDArray[np.intp]:
        if (key := block.frequencies_hz.tobytes()) not in self._known:
            self._known[key] = np.array([*map(self._owner, block.frequencies_hz)])
        return self._known[key]

    def covered(self, block: Block) -> NDArray[np.bool_]:
        return self._owners(block) >= 0

    def shares(self, block: Block) -> Iterator[Share]:
        owners = self._owners(block)
        for owner in np.unique(owners[owners >= 0]).tolist():
            yield Share(owner, np.flatnonzero(owners == owner))


class Shifted:
    """Each row's channels move to the cube's frame, and see the planes that they overlap there.

    A channel is covered if it touches a plane in the middle of each day's observation. A row in
    which it has drifted off the cube takes the nearest plane.
    """

    def __init__(
        self, model: Model, is_blank: Callable[[int], bool], blocks: Sequence[Block]
    ) -> None:
        self._typical = {}
        bands = sorted(
            (layer.frequency_hz, layer.width_hz, number)
            for number, layer in enumerate(model.layers)
            if not is_blank(number)
        )
        self._centres, self._widths, self._numbers = np.reshape(bands, (-1, 3)).T
        for field in {block.field for block in blocks}:
            times = np.unique(np.concatenate([b.times_s for b in blocks if b.field == field]))
            doppler = Doppler(model.centre, field.site_m, field.time_scale)
            frames = field.spectral_frame, str(model.spectral_frame)
            factors = doppler.factors(*frames, times), doppler.by_session(*frames, times)
            self._typical[field] = times, np.array(factors)

    def _moved(self, block: Block, typical: bool) -> tuple[Array, NDArray[np.intp]]:
        """(shifts, channels) frequencies, and each row's place among the shifts."""
        times, factors = self._typical[block.field]
        own = factors[int(typical), np.searchsorted(times, block.times_s)]
        distinct, rows = np.unique(own, return_inverse=True)
        return distinct[:, None] * block.frequencies_hz, rows

    def _around(self, block: Block, hertz: Array) -> tuple[NDArray[np.intp], Array, Array]:
        """The planes on either side, how far each is, and how far it could be and yet overlap."""
        above = np.searchsorted(self._centres, hertz)
        planes = np.stack([above - 1, above]).clip(0, len(self._centres) - 1)
        gaps = np.abs(np.diff(block.frequencies_hz, prepend=np.inf, append=np.inf))
        widths = np.minimum(np.minimum(gaps[1:], gaps[:-1]), self._widths[planes])
        return planes, np.abs(self._centres[planes] - hertz), (widths + self._widths[planes]) / 2

    def covered(self, block: Block) -> NDArray[np.bool_]:
        if not len(self._centres):
            return np.zeros(len(block.frequencies_hz), bool)
        _, distances, reach = self._around(block, self._moved(block, True)[0])
        return np.asarray((distances < _TOUCHING * reach).any(0).all(0))

    def shares(self, block: Block) -> Iterator[Share]:
        (hertz, rows), covered = self._moved(block, False), self.covered(block)
        planes, distances, reach = self._around(block, hertz)
        overlaps = (reach - distances).clip(0)
        overlaps = np.where(overlaps.any(0), overlaps, distances == distances.min(0))
        weights = overlaps / overlaps.sum(0) * covered
        for plane in np.unique(planes[weights > 0]).tolist():
            own = (weights * (planes == plane)).sum(0)
            channels = np.flatnonzero(own.any(0))
            yield Share(int(self._numbers[plane]), channels, own[:, channels][rows])


def matching(model: Model, blocks: Sequence[Block]) -> AsTheyStand | Shifted:
    """Shifted if the frames differ, and the file says enough of its dates and site."""
    is_blank = cache(lambda number: not model.layers[number].load())
    frames = {block.field.spectral_frame for block in blocks}
    if model.spectral_frame in COMMON_FRAMES and frames != {model.spectral_frame}:
        with suppress(UnknownMotion):
            return Shifted(model, is_blank, blocks)
    return AsTheyStand(model, is_blank)
