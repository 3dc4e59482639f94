"""The project's own visibility format."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from airi_lightning.io.disk import PatientFile
from airi_lightning.io.files import reading, require_format
from airi_lightning.io.samples import chunk_reader, stokes_i
from airi_lightning.io.selection import Selection
from airi_lightning.io.writing import Inputs, PathLike, writing
from airi_lightning.records import CHUNK, ImageGrid, Observation, PhaseCentre, Visibilities

FORMAT, VERSION = "airi-visibilities", 1
KIND = "HDF5 visibilities"
_COLUMNS = {"uvw_wavelengths": ("f8", (3,)), "values_jy": ("c16", ()), "noise_jy": ("f8", ())}


@contextmanager
def new_hdf5(
    path: PathLike, name: str, version: int, inputs: Inputs = ()
) -> Iterator[tuple[Any, Callable[[Any, Any], None]]]:
    """Yield a stamped file, and a function that appends rows to one of its datasets."""
    with writing(path, name, inputs) as partial, PatientFile(partial, "w+") as raw:

        def append(dataset: Any, rows: Any) -> None:
            start = len(dataset)
            dataset.resize(start + len(rows), axis=0)
            dataset[start:] = rows
            raw.check()

        try:
            with h5py.File(raw, "w") as file:
                file.attrs.update(format=name, version=version)
                yield file, append
        finally:
            raw.check()


def write_hdf5(path: PathLike, observation: Observation) -> None:
    with new_hdf5(path, FORMAT, VERSION) as (file, append):
        file.attrs.update(frequency_hz=observation.frequency_hz)
        file.attrs.update(asdict(observation.phase_centre))
        if observation.grid:
            file.attrs.update(asdict(observation.grid))
        for name, (dtype, tail) in _COLUMNS.items():
            file.create_dataset(
                name, (0, *tail), dtype, maxshape=(None, *tail), chunks=(8192, *tail)
            )
        for chunk in observation.chunks():
            for name, column in file.items():
                append(column, getattr(chunk, name))


def read_hdf5(path: Path, selection: Selection) -> Observation:
    selection.allow_only(path)
    with reading(path, KIND), h5py.File(path) as file:
        require_format(path, file.attrs, FORMAT, VERSION)
        stored = dict(file.attrs)
        centre = PhaseCentre(float(stored["ra_rad"]), float(stored["dec_rad"]), stored["frame"])
        frequency, grid = float(stored["frequency_hz"]), None
        if "shape" in stored:
            grid = ImageGrid(tuple(stored["shape"].tolist()), float(stored["cell_rad"]))

    def blocks(dropped: Counter[str]) -> Iterator[Visibilities]:
        with h5py.File(path) as file:
            for start in range(0, len(file["values_jy"]), CHUNK):
                uvw, values, noise = (file[name][start : start + CHUNK] for name in _COLUMNS)
                with np.errstate(divide="ignore", invalid="ignore"):
                    weights = 2 / (noise * np.abs(noise))
                yield stokes_i(uvw, values[:, None], weights[:, None], False, False, dropped)

    chunks, dropped = chunk_reader(path, KIND, blocks)
    return Observation(chunks, frequency, centre, grid, (f"{path.name}: Stokes I",), dropped)
