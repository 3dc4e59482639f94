"""Reading the BASP group's MATLAB files, in their current layout (y, u, v, nW) and the older."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.io import matlab

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT
from airi_lightning.io.files import reading
from airi_lightning.io.sample_reading import NO_FREQUENCY, Array, chunk_reader, usable_samples
from airi_lightning.samples.records import CHUNK, DAY_SECONDS, Observation, Provenance, Visibilities
from airi_lightning.samples.selection import Selection

KIND = "a MATLAB file"
_NAMES = ("y", "u", "v", "w", "nW", "nWimag", "frequency", "flag", "unit", "y_I", "uvw", "weights")
_LABELS = {"time_s": "time", "antenna1": "ant1", "antenna2": "ant2", "frequency_hz": "frequency"}


def _variables(path: Path) -> dict[str, Array]:
    names = sorted({*_NAMES, *_LABELS.values()})
    if matlab.matfile_version(str(path))[0] < 2:
        found = matlab.loadmat(str(path), variable_names=names)
        return {name: found[name] for name in names if name in found and found[name].size}
    variables = {}
    with h5py.File(path) as file:  # Version 7.3 is HDF5, with its axes reversed.
        for name in (n for n in names if n in file and not file[n].attrs.get("MATLAB_empty")):
            value = np.asarray(file[name]).T
            if value.dtype.names:
                value = value["real"] + 1j * value["imag"]
            text = name == "unit" and value.dtype.kind == "u"
            variables[name] = np.array("".join(map(chr, value.ravel()))) if text else value
    return variables


def _uvw(path: Path, found: dict[str, Array], count: int) -> tuple[Array, bool]:
    """The coordinates, and whether they are in metres."""
    if "u" in found and "v" in found:
        axes = [found.get(name, np.zeros(count)).ravel() for name in "uvw"]
        return np.stack(axes, 1), "unit" in found and str(found["unit"].ravel()[0]).strip() == "m"
    if "uvw" in found:
        return found["uvw"] if found["uvw"].shape[-1] == 3 else found["uvw"].T, True
    raise AiriError(f"{path}: has no coordinates: neither u and v, nor uvw")


def _labels(found: dict[str, Array], count: int) -> tuple[dict[str, Array], tuple[str, ...]]:
    """The columns that have a number for every sample, and the names of the antennas."""
    labels: dict[str, Array] = {
        column: found[name].ravel().astype(np.float64)
        for column, name in _LABELS.items()
        if name in found and found[name].size == count and found[name].dtype.kind in "iuf"
    }
    labels = {name: column for name, column in labels.items() if np.isfinite(column).all()}
    if (hertz := labels.pop("frequency_hz", None)) is not None and 0 < hertz.min() < hertz.max():
        labels["frequency_hz"] = hertz
    ends = [labels.pop(name) for name in ("antenna1", "antenna2") if name in labels]
    if len(ends) < 2:
        return labels, ()
    numbers, places = np.unique(np.concatenate(ends), return_inverse=True)
    labels["antenna1"], labels["antenna2"] = places.astype(np.int16).reshape(2, -1)
    return labels, tuple(f"{number:g}" for number in numbers)


def _blocks(columns: dict[str, Array], dropped: Counter[str]) -> Iterator[Visibilities]:
    for start in range(0, len(columns["values"]), CHUNK):
        part = {name: column[start : start + CHUNK] for name, column in columns.items()}
        uvw, values, root, flags = map(part.pop, ("uvw", "values", "inverse_noise", "flags"))
        weights, own = 2 * root * np.abs(root, dtype=np.float64), np.count_nonzero(uvw, axis=1) == 0
        hands = values[:, None], weights[:, None], flags[:, None] != 0
        yield usable_samples(uvw, *hands, own, dropped, **part)


def read_mat(path: Path, selection: Selection) -> Observation:
    selection.allow_only(path, "frequency_hz")
    with reading(path, KIND):
        found = _variables(path)
        if "y" not in found and "y_I" not in found:
            raise AiriError(f"{path}: has no visibilities: neither y nor y_I")
        values = found["y" if "y" in found else "y_I"].ravel().astype(np.complex128)
        uvw, in_metres = _uvw(path, found, len(values))
        recorded = found.get("frequency", np.zeros(0)).ravel()
        recorded = recorded[np.isfinite(recorded) & (recorded > 0)]
        if len(np.unique(recorded)) > 1 and in_metres:
            raise AiriError(f"{path}: has several frequencies; give u, v and w in wavelengths")
        frequency = selection.frequency_hz or (float(recorded.mean()) if len(recorded) else 0.0)
        if in_metres and not frequency:
            raise AiriError(f"{path}: {NO_FREQUENCY}")
        uvw = uvw.astype(np.float64) * (frequency / SPEED_OF_LIGHT if in_metres else 1)
        inverse_noise, flags = (
            np.broadcast_to(found.get(name, np.array(default)).ravel(), len(values))
            for name, default in (("nW" if "nW" in found else "weights", 1.0), ("flag", 0))
        )
        if len(uvw) != len(values):
            raise AiriError(f"{path}: has {len(values)} visibilities but {len(uvw)} coordinates")
        labels, antennas = _labels(found, len(values))
    if selection.frequency_hz:
        labels.pop("frequency_hz", None)
    columns = {"uvw": uvw, "values": values, "inverse_noise": inverse_noise, "flags": flags}
    chunks, dropped = chunk_reader(path, KIND, partial(_blocks, columns | labels))
    note = f"{path.name}: no phase centre is recorded, so images are centred on RA 0, Dec 0"
    if "nWimag" in found:
        note += "; nWimag is not used (see --weighting)"
    band = (float(recorded.min()), float(recorded.max())) if len(recorded) > 1 else None
    start = float(labels["time_s"].min()) / DAY_SECONDS if "time_s" in labels else None
    known = Provenance(band_hz=band, start_mjd=start)
    return Observation(
        chunks, frequency, notes=(note,), dropped=dropped, provenance=known, antennas=antennas
    )
