"""The project's own visibility format."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.io.files import reading, require_format
from airi_lightning.io.output.disk import PatientFile
from airi_lightning.io.output.writing import Inputs, PathLike, writing
from airi_lightning.io.sample_reading import chunk_reader, spectral_facts, usable_samples
from airi_lightning.samples.records import (
    CHUNK,
    DAY_SECONDS,
    Channel,
    Observation,
    Provenance,
    Visibilities,
)
from airi_lightning.samples.selection import Selection, choose
from airi_lightning.samples.stokes import COLUMNS

FORMAT, VERSION = "airi-visibilities", 3
KIND = "HDF5 visibilities"
_COLUMNS = {"uvw_wavelengths": ("f8", (3,)), "values_jy": ("c16", ()), "noise_jy": ("f8", ())}
_OPTIONAL_COLUMNS = {"frequency_hz": ("f8", ()), "pointing": ("i4", ())}
_OPTIONAL_COLUMNS |= {"time_s": ("f8", ()), "antenna1": ("i2", ()), "antenna2": ("i2", ())}
_POLARISED: dict[str, Any] = {"polarised_jy": ("c8", (3,))}  # Only with four correlations.
_LINE = [("frame", "S16"), ("rest_frequency_hz", "f8")]
_CHANNEL = [("window", "i4"), ("number", "i4"), ("frequency_hz", "f8"), ("width_hz", "f8")]
_POINTING = [("ra_rad", "f8"), ("dec_rad", "f8"), ("dish_m", "f8"), ("telescope", "S64")]


@contextmanager
def new_hdf5(
    path: PathLike, name: str, version: int, inputs: Inputs = ()
) -> Iterator[tuple[Any, Callable[[Any, Any], None]]]:
    """Yield a stamped file, and a function that appends rows to one of its datasets."""
    with writing(path, name, inputs) as staged, PatientFile(staged, "w+") as raw:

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
    channels = observation.provenance.channels
    tables: dict[str, Any] = {
        "channels": np.array([channel[:4] for channel in channels], _CHANNEL),
        "pointings": np.array(pointings, _POINTING),
        "antennas": np.array([name.encode() for name in observation.antennas]),
    }
    if observation.correlations in COLUMNS:
        tables["correlations"] = np.array(observation.correlations, "S2")
    if any(channel != Channel(*channel[:4]) for channel in channels):
        lines = [(c.frame.encode(), c.rest_frequency_hz or 0) for c in channels]
        tables["lines"] = np.array(lines, _LINE)
    if any(others := [pointing.other_dish_m or 0.0 for pointing in observation.pointings]):
        tables["other_dishes_m"] = np.array(others)
    return {name: rows for name, rows in tables.items() if len(rows)}


def write_hdf5(path: PathLike, observation: Observation) -> None:
    chunks, tables = observation.chunks(), _tables(observation)
    first = next(chunks, None)
    present = {k: v for k, v in _OPTIONAL_COLUMNS.items() if getattr(first, k, None) is not None}
    present |= _POLARISED if "correlations" in tables else {}
    with new_hdf5(path, FORMAT, VERSION) as (file, append):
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


def _table(file: Any, name: str) -> list[Any]:
    return file[name][:].tolist() if name in file else []


def _pointings(file: Any, frame: str) -> tuple[Pointing, ...]:
    rows = zip_longest(_table(file, "pointings"), _table(file, "other_dishes_m"))
    return tuple(
        Pointing(
            PhaseCentre(ra, dec, frame), dish or None, name.decode(errors="replace"), other or None
        )
        for (ra, dec, dish, name), other in rows
    )


def _channels(file: Any) -> list[Channel]:
    lines = [(frame.decode(), rest or None) for frame, rest in _table(file, "lines")]
    rows = zip_longest(_table(file, "channels"), lines, fillvalue=())
    return [Channel(*row, *line) for row, line in rows]


def _blocks(
    path: Path, wanted_hz: list[float] | None, cross_hands: bool, dropped: Counter[str]
) -> Iterator[Visibilities]:
    with h5py.File(path) as file:
        pointings, antennas = (len(file.get(name, ())) for name in ("pointings", "antennas"))
        listed = {"pointing": range(max(pointings, 1))}
        listed |= dict.fromkeys(("antenna1", "antenna2") if antennas else (), range(-1, antennas))
        for start in range(0, len(file["values_jy"]), CHUNK):
            names = (name for name in _COLUMNS | _OPTIONAL_COLUMNS | _POLARISED if name in file)
            part = Visibilities(**{name: file[name][start : start + CHUNK] for name in names})
            if wanted_hz and part.frequency_hz is not None:
                part = part[np.isin(part.frequency_hz, wanted_hz)]
            labels = part.columns()
            for name in listed.keys() & labels:
                if not np.isin(labels[name], listed[name]).all():
                    raise AiriError(f"{path}: is damaged: a sample's {name} is not listed")
            uvw, values, noise = map(labels.pop, _COLUMNS)
            if "polarised_jy" in labels and not cross_hands:
                labels["polarised_jy"] = labels["polarised_jy"][:, :1]
            with np.errstate(divide="ignore", invalid="ignore"):
                weights = 2 / (noise * np.abs(noise))
            yield usable_samples(
                uvw, values[:, None], weights[:, None], False, False, dropped, **labels
            )


def read_hdf5(path: Path, selection: Selection) -> Observation:
    with reading(path, KIND), h5py.File(path) as file:
        require_format(path, file.attrs, FORMAT, VERSION)
        stored = dict(file.attrs)
        centre = PhaseCentre(float(stored["ra_rad"]), float(stored["dec_rad"]), stored["frame"])
        frequency, grid = float(stored["frequency_hz"]), None
        if "shape" in stored:
            grid = ImageGrid(tuple(stored["shape"].tolist()), float(stored["cell_rad"]))
        pointings = _pointings(file, centre.frame)
        channels = _channels(file)
        antennas = tuple(name.decode(errors="replace") for name in _table(file, "antennas"))
        times = file["time_s"][:CHUNK] if "time_s" in file else []
        hands = tuple(name.decode(errors="replace") for name in _table(file, "correlations"))
    if selection.cross_hands and hands not in COLUMNS:
        raise AiriError(f"{path}: holds Stokes I alone; polarisation needs four correlations")
    # Every pointing is read, which is what `--field all` asks for.
    offered = ["channels"] * bool(channels) + ["field"] * (selection.field == "all")
    selection.allow_only(path, "cross_hands", *offered)
    if selection.channels:
        numbers = choose(path, "channel", selection.channels, (c.number for c in channels))
        channels = [channel for channel in channels if channel.number in numbers]
        frequency = float(np.mean([channel.frequency_hz for channel in channels]))
    wanted_hz = [channel.frequency_hz for channel in channels] if selection.channels else None
    chunks, dropped = chunk_reader(
        path, KIND, partial(_blocks, path, wanted_hz, selection.cross_hands)
    )
    start = float(np.min(times)) / DAY_SECONDS if len(times) else None
    hands = hands if selection.cross_hands else hands[:2]
    notes = (f"{path.name}: Stokes I{'QUV' * selection.cross_hands}",)
    known = Provenance(start_mjd=start, **spectral_facts(channels))
    facts = notes, dropped, known, pointings, antennas, hands
    return Observation(chunks, frequency, centre, grid, *facts)
