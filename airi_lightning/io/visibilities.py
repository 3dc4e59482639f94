"""Reading visibilities of any supported format, told apart by content and not by name."""

import math
import os
import tarfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, existing, reading
from airi_lightning.io.fits import is_fits
from airi_lightning.io.ms import read_ms, read_packed_ms
from airi_lightning.io.samples import Selection
from airi_lightning.io.uvfits import read_uvfits
from airi_lightning.records import Observation, PhaseCentre, Visibilities

_SAME_DIRECTION_RAD = 5e-10  # A tenth of a milliarcsecond.


def _read_one(path: Path, selection: Selection) -> Observation:
    if path.is_dir():
        if not (path / "table.dat").exists():
            raise AiriError(f"{path}: is a folder, but not a Measurement Set")
        return read_ms(path, selection)
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"MATLAB":
        from airi_lightning.io.mat import read_mat  # SciPy and h5py load only when needed.

        return read_mat(path, selection)
    if start.startswith(b"\x89HDF"):
        from airi_lightning.io.hdf5 import read_hdf5

        return read_hdf5(path, selection)
    if is_fits(path):
        return read_uvfits(path, selection)
    with reading(path, "visibilities"):
        packed = tarfile.is_tarfile(path)
    if packed:
        return read_packed_ms(path, selection)
    raise AiriError(f"{path}: is not a Measurement Set, UVFITS, MATLAB or airi HDF5 file")


def _same_direction(a: PhaseCentre, b: PhaseCentre) -> bool:
    east = math.remainder(a.ra_rad - b.ra_rad, math.tau) * math.cos(a.dec_rad)
    return math.hypot(east, a.dec_rad - b.dec_rad) < _SAME_DIRECTION_RAD


def read_visibilities(
    paths: PathLike | Sequence[PathLike], selection: Selection | None = None
) -> Observation:
    """One or several files of the same field. The samples are read when they are needed."""
    files = [existing(p) for p in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files or len({file.resolve() for file in files}) < len(files):
        raise AiriError("give at least one file of visibilities, and each only once")
    parts = [_read_one(file, selection or Selection()) for file in files]
    first = parts[0]
    if len(parts) == 1:
        return first
    for file, part in zip(files, parts, strict=True):
        if not _same_direction(part.phase_centre, first.phase_centre):
            raise AiriError(f"{file}: its phase centre differs from that of {files[0]}")
    dropped: Counter[str] = Counter()

    def chunks() -> Iterator[Visibilities]:
        for part in parts:
            yield from part.chunks()
        dropped.clear()
        for part in parts:
            dropped.update(part.dropped)

    frequency = sum(part.frequency_hz for part in parts) / len(parts)
    grid = first.grid if all(part.grid == first.grid for part in parts) else None
    notes = tuple(note for part in parts for note in part.notes)
    return Observation(chunks, frequency, first.phase_centre, grid, notes, dropped)
