"""The project's own visibility format."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.io.disk import PatientFile
from airi_lightning.io.files import reading, require_format
from airi_lightning.io.samples import band_edges, chunk_reader, stokes_i
from airi_lightning.io.selection import Selection, choose
from airi_lightning.io.writing import Inputs, PathLike, writing
from airi_lightning.records import (
    CHUNK,
    Channel,
    ImageGrid,
    Observation,
    PhaseCentre,
    Pointing,
    Provenance,
    Visibilities,
)

FORMAT, VERSION = "airi-visibilities", 2  # Version 2 adds channels and pointings.
KIND = "HDF5 visibilities"
_COLUMNS = {"uvw_wavelengths": ("f8", (3,)), "values_jy": ("c16", ()), "noise_jy": ("f8", ())}
_OPTIONAL_COLUMNS = {"frequency_hz": ("f8", ()), "pointing": ("i4", ())}
_CHANNEL = [("window", "i4"), ("number", "i4"), ("frequency_hz", "f8"), ("width_hz", "f8")]
_POINTING = [("ra_rad", "f8"), ("dec_rad", "f8"), ("dish_m", "f8"), ("telescope", "S64")]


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


def _tables(observation: Observation) -> dict[str, Any]:
    """The pointings share the phase centre's frame, and a dish of 0 is none."""
    pointings = [
        (p.centre.ra_rad, p.centre.dec_rad, p.dish_m or 0, p.telescope.encode())
        for p in observation.pointings
    ]
    tables = {
        "channels": np.array(list(observation.provenance.channels), _CHANNEL),
        "pointings": np.array(pointings, _POINTING),
    }
    return {name: rows for name, rows in tables.items() if len(rows)}


def write_hdf5(path: PathLike, observation: Observation) -> None:
    """As version 1 if that holds it all, so that earlier releases can read it."""
    chunks, tables = observation.chunks(), _tables(observation)
    first = next(chunks, None)
    present = {k: v for k, v in _OPTIONAL_COLUMNS.items() if getattr(first, k, None) is not None}
    with new_hdf5(path, FORMAT, VERSION if tables or present else 1) as (file, append):
        file.attrs.update(frequency_hz=observation.frequency_hz)
        file.attrs.update(asdict(observation.phase_centre))
        if observation.grid:
            file.attrs.update(asdict(observation.grid))
        file.update(tables)
        columns = {
            name: file.create_dataset(
                name, (0, *tail), dtype, maxshape=(None, *tail), chunks=(8192, *tail)
            )
            for name, (dtype, tail) in (_COLUMNS | present).items()
        }
        for chunk in chain([first] if first else [], chunks):
            for name, column in columns.items():
                append(column, getattr(chunk, name))


def _pointings(file: Any, frame: str) -> tuple[Pointing, ...]:
    rows = file["pointings"][:].tolist() if "pointings" in file else []
    return tuple(
        Pointing(PhaseCentre(ra, dec, frame), dish or None, telescope.decode(errors="replace"))
        for ra, dec, dish, telescope in rows
    )


def _provenance(channels: list[Channel]) -> Provenance:
    if not channels:
        return Provenance()
    frequencies, widths = np.array([(c.frequency_hz, c.width_hz) for c in channels]).T
    return Provenance(band_hz=band_edges(frequencies, widths), channels=tuple(channels))


def read_hdf5(path: Path, selection: Selection) -> Observation:
    with reading(path, KIND), h5py.File(path) as file:
        require_format(path, file.attrs, FORMAT, VERSION)
        stored = dict(file.attrs)
        centre = PhaseCentre(float(stored["ra_rad"]), float(stored["dec_rad"]), stored["frame"])
        frequency, grid = float(stored["frequency_hz"]), None
        if "shape" in stored:
            grid = ImageGrid(tuple(stored["shape"].tolist()), float(stored["cell_rad"]))
        pointings = _pointings(file, centre.frame)
        rows = file["channels"][:].tolist() if "channels" in file else []
        channels = [Channel(*row) for row in rows]
    # Every pointing is read, which is what `--field all` asks for.
    offered = ["channels"] * bool(channels) + ["field"] * (selection.field == "all")
    selection.allow_only(path, *offered)
    if selection.channels:
        numbers = choose(path, "channel", selection.channels, (c.number for c in channels))
        channels = [channel for channel in channels if channel.number in numbers]
        frequency = float(np.mean([channel.frequency_hz for channel in channels]))

    def blocks(dropped: Counter[str]) -> Iterator[Visibilities]:
        with h5py.File(path) as file:
            for start in range(0, len(file["values_jy"]), CHUNK):
                names = (name for name in _COLUMNS | _OPTIONAL_COLUMNS if name in file)
                part = Visibilities(**{name: file[name][start : start + CHUNK] for name in names})
                if part.pointing is not None and not np.isin(part.pointing, numbered).all():
                    raise AiriError(f"{path}: is damaged: a sample's pointing is not listed")
                if selection.channels and part.frequency_hz is not None:
                    part = part[np.isin(part.frequency_hz, [c.frequency_hz for c in channels])]
                with np.errstate(divide="ignore", invalid="ignore"):
                    weights = 2 / (part.noise_jy * np.abs(part.noise_jy))
                hands = part.uvw_wavelengths, part.values_jy[:, None], weights[:, None]
                yield stokes_i(*hands, False, False, dropped, part.frequency_hz, part.pointing)

    numbered = range(max(len(pointings), 1))
    chunks, dropped = chunk_reader(path, KIND, blocks)
    notes, known = (f"{path.name}: Stokes I",), _provenance(channels)
    return Observation(chunks, frequency, centre, grid, notes, dropped, known, pointings)
