"""An observation's samples sorted by frequency into temporary files, in one pass."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.samples.records import CHUNK, Observation, Visibilities


@dataclass(frozen=True)
class Bin:
    """Serves as an observation's `chunks`, in any process that can see `path`."""

    path: Path
    layout: np.dtype[Any]
    count: int
    sha256: str

    def __call__(self) -> Iterator[Visibilities]:
        for start in range(0, self.count, CHUNK):
            rows = np.fromfile(self.path, self.layout, CHUNK, offset=start * self.layout.itemsize)
            yield Visibilities(**{name: rows[name].copy() for name in self.layout.names or ()})


def _as_rows(chunk: Visibilities, layout: np.dtype[Any] | None) -> NDArray[Any]:
    columns = chunk.columns()
    own = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    rows = np.empty(len(chunk), own if layout is None else layout)
    for name, column in columns.items():
        rows[name] = column
    return rows


def sort_into_bins(
    observation: Observation, bins: Mapping[float, int], folder: Path
) -> dict[int, Bin]:
    """`bins` numbers each channel's bin by its frequency. An empty bin is left out."""
    frequencies = np.array(sorted(bins))
    numbers, edges = (
        np.array([bins[f] for f in frequencies]),
        (frequencies[1:] + frequencies[:-1]) / 2,
    )
    digests: dict[int, Any] = {}
    layout = None
    for chunk in filter(len, observation.chunks()):
        hertz = observation.frequency_hz if chunk.frequency_hz is None else chunk.frequency_hz
        labels = numbers[np.searchsorted(edges, np.broadcast_to(hertz, len(chunk)))]
        order = np.argsort(labels, kind="stable")
        rows = _as_rows(chunk, layout)[order]
        layout, (present, starts) = rows.dtype, np.unique(labels[order], return_index=True)
        for number, part in zip(present.tolist(), np.split(rows, starts[1:]), strict=True):
            with (folder / str(number)).open("ab") as file:
                file.write(content := part.tobytes())
            digests.setdefault(number, hashlib.sha256()).update(content)
    if layout is None:
        return {}
    paths = {number: folder / str(number) for number in sorted(digests)}
    return {
        n: Bin(path, layout, path.stat().st_size // layout.itemsize, digests[n].hexdigest())
        for n, path in paths.items()
    }
