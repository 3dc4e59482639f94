"""Reading visibilities of any supported format, told apart by content and not by name."""

import math
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.io.archives import is_archive, unpack
from airi_lightning.io.files import existing, reading
from airi_lightning.io.images.fits import is_fits
from airi_lightning.io.joining import joined
from airi_lightning.io.ms.reading import read_ms
from airi_lightning.io.ms.tables import needs_a_stand_in, stand_in
from airi_lightning.io.output.disk import scratch
from airi_lightning.io.output.ownership import is_table
from airi_lightning.io.output.writing import PathLike
from airi_lightning.io.uvfits.reading import read_uvfits
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.selection import Selection
from airi_lightning.validation import PATH, instance, optional, several


def _read_plain(path: Path, selection: Selection) -> Observation | None:
    with reading(path, "visibilities"), path.open("rb") as file:
        start = file.read(7)
    if start == b"MATLAB ":
        from airi_lightning.io.mat import read_mat  # SciPy and h5py load only when needed.

        return read_mat(path, selection)
    if start.startswith(b"\x89HDF"):
        from airi_lightning.io.hdf5 import read_hdf5

        return read_hdf5(path, selection)
    return read_uvfits(path, selection) if is_fits(path) else None


def _read_folder(
    path: Path, selection: Selection, temporary: ExitStack, shown: Path
) -> Observation:
    with reading(shown, "a Measurement Set"):
        if not is_table(path):
            raise AiriError(f"{shown}: is a folder, but not a Measurement Set")
        if needs_a_stand_in(path):
            path = stand_in(path, temporary.enter_context(scratch()))
    return read_ms(path, selection, shown)


def _read_any(path: Path, selection: Selection, temporary: ExitStack) -> Observation:
    if path.is_dir():
        return _read_folder(path, selection, temporary, path)
    observation = _read_plain(path, selection)
    if observation is None and is_archive(path):
        inner = unpack(path, temporary.enter_context(scratch()))
        if inner.is_dir():
            return _read_folder(inner, selection, temporary, path)
        observation = _read_plain(inner, selection)
    if observation is None:
        raise AiriError(f"{path}: is not a Measurement Set, UVFITS, MATLAB or airi HDF5 file")
    return observation


class _Holding:
    """An observation's chunks, whose temporary files last for as long as they can be read."""

    def __init__(self, observation: Observation, temporary: ExitStack) -> None:
        self.observation = observation
        weakref.finalize(self, temporary.close)

    def __call__(self) -> Iterator[Visibilities]:
        yield from self.observation.chunks()


def _read_one(path: Path, selection: Selection) -> Observation:
    with ExitStack() as temporary:
        observation = _read_any(path, selection, temporary)
        chunks = _Holding(observation, temporary.pop_all())
    provenance = replace(observation.provenance, paths=(str(path),))
    return replace(observation, chunks=chunks, provenance=provenance)


def _within(
    observation: Observation, low: float, high: float, dropped: Counter[str]
) -> Iterator[Visibilities]:
    total, kept, shortest, longest = 0, 0, math.inf, 0.0
    for chunk in observation.chunks():
        lengths = np.hypot(*chunk.uvw_wavelengths.T[:2])
        inside = chunk[(lengths >= low) & (lengths <= high)]
        total, kept = total + len(chunk), kept + len(inside)
        shortest, longest = min(shortest, lengths.min()), max(longest, lengths.max())
        if len(inside):
            yield inside
    dropped.clear()
    dropped.update(Counter(observation.dropped) + Counter({"outside the uv range": total - kept}))
    if not kept:
        raise AiriError(
            "no baseline lies in the uv range; "
            f"they run from {shortest:.4g} to {longest:.4g} wavelengths"
        )


def read_visibilities(
    paths: PathLike | Sequence[PathLike], selection: Selection | None = None
) -> Observation:
    """One or several files, of one field or a mosaic. The samples are read when they are needed.

    Each is a Measurement Set, UVFITS, `.mat` or HDF5 file, or an archive of one.

        observation = read_visibilities("target.ms", Selection(field="3C273", windows=[0, 1]))
    """
    selection = optional(instance(Selection, "a Selection"))("selection", selection) or Selection()
    files = [existing(path) for path in several(PATH)("paths", paths)]
    if len({file.resolve() for file in files}) < len(files):
        raise AiriError("give each file of visibilities only once")
    observation = joined({str(file): _read_one(file, selection) for file in files})
    if selection.uv_range:
        low, high = selection.uv_range
        dropped: Counter[str] = Counter()
        chunks = partial(_within, observation, low or 0.0, high or math.inf, dropped)
        return replace(observation, chunks=chunks, dropped=dropped)
    return observation
