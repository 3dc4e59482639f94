"""Keeping the samples in memory between passes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray

from airi_lightning.samples.records import Chunks, Observation, Visibilities

_MOST_BYTES, _MOST_SHARE = 3e9, 0.25  # That are kept, and of the free memory.
_PLAIN_BYTES = 3e8  # Beyond this, chunks are packed.
_SAME_BASELINE = 1e-13
_BY_ROW = "pointing", "time_s", "antenna1", "antenna2"


class _Column(NamedTuple):
    """Each of the `values` is repeated by its count, or else the values are looked up."""

    values: NDArray[Any]
    counts: NDArray[np.int32] | None = None
    numbers: NDArray[np.integer] | None = None

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self if part is not None)

    def unpacked(self) -> NDArray[Any]:
        if self.counts is not None:
            return self.values.repeat(self.counts, 0)
        return self.values if self.numbers is None else self.values[self.numbers]


def _in_runs(values: NDArray[Any], changes: NDArray[np.bool_]) -> _Column:
    starts = np.r_[0, 1 + np.flatnonzero(changes)]
    return _Column(values[starts], np.diff(starts, append=len(values)).astype(np.int32))


class _Stored:
    """A chunk. Packed, it has a baseline, time and antennas for each row, not for each channel."""

    def __init__(self, chunk: Visibilities, packed: bool) -> None:
        self.columns = columns = {name: _Column(array) for name, array in chunk.columns().items()}
        if not packed:
            return
        columns["noise_jy"] = _Column(chunk.noise_jy.astype(np.float32))
        for name in columns.keys() & _BY_ROW:
            values = columns[name].values
            runs = _in_runs(values, values[1:] != values[:-1])
            columns[name] = min(runs, columns[name], key=lambda column: column.nbytes)
        if (hertz := chunk.frequency_hz) is not None:
            channels = np.unique(hertz)
            numbers = np.searchsorted(channels, hertz).astype(np.min_scalar_type(len(channels)))
            columns["frequency_hz"] = _Column(channels, numbers=numbers)
            seconds = columns.pop("uvw_wavelengths").values / hertz[:, None]
            steps = np.abs(np.diff(seconds, axis=0)) @ np.ones(3)
            columns["uvw_s"] = _in_runs(seconds, steps > _SAME_BASELINE * np.abs(seconds).max())

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for column in self.columns.values())

    def chunk(self) -> Visibilities:
        columns = {name: column.unpacked() for name, column in self.columns.items()}
        if "uvw_s" in columns:
            columns["uvw_wavelengths"] = columns.pop("uvw_s")
            columns["uvw_wavelengths"] *= columns["frequency_hz"][:, None]
        return Visibilities(**columns)


@dataclass
class _Cache:
    source: Chunks | None
    kept: list[_Stored] = field(default_factory=list)

    def __call__(self) -> Iterator[Visibilities]:
        if self.source is None:
            yield from (stored.chunk() for stored in self.kept)
            return
        seen: list[_Stored] = []
        used, room = 0, min(_MOST_BYTES, _MOST_SHARE * psutil.virtual_memory().available)
        for chunk in self.source():
            if used <= room:
                stored = _Stored(chunk, packed=used > _PLAIN_BYTES and len(chunk) > 0)
                used += stored.nbytes
                seen = [*seen, stored] if used <= room else []
            yield chunk
        if used <= room:  # It then needs no file, nor anything that the source holds.
            self.source, self.kept = None, seen


def cached(observation: Observation) -> Observation:
    """Keep the chunks in memory after the first pass, unless they are too many."""
    return replace(observation, chunks=_Cache(observation.chunks))
