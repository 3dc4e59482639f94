"""The rows of a file among its samples: the channels of one baseline at one time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.samples.records import Observation, Visibilities

_LABELS = "time_s", "antenna1", "antenna2", "pointing"
_SAME_BASELINE = 1e-9


def row_starts(chunk: Visibilities) -> NDArray[np.bool_]:
    """True where a row begins. Every reader keeps a row's samples together."""
    hertz: Any = chunk.frequency_hz
    seconds, columns = chunk.uvw_wavelengths / hertz[:, None], chunk.columns()
    moves = np.abs(np.diff(seconds, axis=0)) @ np.ones(3)
    begins = (moves > _SAME_BASELINE * (np.abs(seconds[1:]) @ np.ones(3))) | (np.diff(hertz) == 0)
    for name in columns.keys() & _LABELS:
        begins |= np.diff(columns[name]) != 0
    return np.r_[True, begins]


def _whole_rows(observation: Observation) -> Iterator[Visibilities]:
    held: list[Visibilities] = []
    for chunk in filter(len, observation.chunks()):
        if chunk.frequency_hz is None:
            chunk = replace(chunk, frequency_hz=np.full(len(chunk), observation.frequency_hz))
        chunk = Visibilities.concatenate([*held, chunk])
        last = int(np.flatnonzero(row_starts(chunk))[-1])
        held = [chunk[last:]]
        yield from [chunk[:last]] if last else []
    yield from held


def row_by_row(
    observation: Observation, change: Callable[[Visibilities], Visibilities]
) -> Observation:
    """`Observation.mapped`, in chunks that cut no row and whose samples have their frequencies."""
    return replace(observation, chunks=partial(_whole_rows, observation)).mapped(change)
