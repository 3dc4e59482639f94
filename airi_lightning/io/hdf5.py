"""The project's own visibility format."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np

from airi_lightning.io.files import PathLike, reading, replacing, require_format
from airi_lightning.io.samples import Selection, chunk_reader, stokes_i
from airi_lightning.records import CHUNK, ImageGrid, Observation, PhaseCentre, Visibilities

FORMAT, VERSION = "airi-visibilities", 1
KIND = "HDF5 visibilities"
_COLUMNS = {"uvw_wavelengths": ("f8", (3,)), "values_jy": ("c16", ()), "noise_jy": ("f8", ())}


def write_hdf5(path: PathLike, observation: Observation) -> None:
    with replacing(path) as partial, h5py.File(partial, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, frequency_hz=observation.frequency_hz)
        file.attrs.update(asdict(observation.phase_centre))
        if observation.grid:
            file.attrs.update(asdict(observation.grid))
        for name, (dtype, tail) in _COLUMNS.items():
            file.create_dataset(
                name, (0, *tail), dtype, maxshape=(None, *tail), chunks=(8192, *tail)
            )
        for chunk in observation.chunks():
            for name, column in file.items():
                column.resize(len(column) + len(chunk), axis=0)
                column[-len(chunk) :] = getattr(chunk, name)


def read_hdf5(path: Path, selection: Selection) -> Observation:
    selection.refuse(path, "field", "windows", "channels", "column", "frequency_hz")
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
