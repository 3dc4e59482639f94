"""Reading the BASP group's MATLAB files, in their current layout (y, u, v, nW) and the older."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy.io import matlab

from airi_lightning.errors import AiriError
from airi_lightning.io.files import reading
from airi_lightning.io.samples import NO_FREQUENCY, Array, chunk_reader, stokes_i
from airi_lightning.io.selection import Selection
from airi_lightning.records import CHUNK, SPEED_OF_LIGHT, Observation, Provenance, Visibilities

KIND = "a MATLAB file"
_NAMES = ("y", "u", "v", "w", "nW", "nWimag", "frequency", "flag", "unit", "y_I", "uvw", "weights")


def _variables(path: Path) -> dict[str, Array]:
    if matlab.matfile_version(str(path))[0] < 2:
        found = matlab.loadmat(str(path), variable_names=_NAMES)
        return {name: found[name] for name in _NAMES if name in found and found[name].size}
    variables = {}
    with h5py.File(path) as file:  # Version 7.3 is HDF5, with its axes reversed.
        for name in (n for n in _NAMES if n in file and not file[n].attrs.get("MATLAB_empty")):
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

    def blocks(dropped: Counter[str]) -> Iterator[Visibilities]:
        for part in (slice(i, i + CHUNK) for i in range(0, len(values), CHUNK)):
            root = inverse_noise[part, None].astype(np.float64)
            weights, flagged = 2 * root * np.abs(root), flags[part, None] != 0
            own = np.count_nonzero(uvw[part], axis=1) == 0
            yield stokes_i(uvw[part], values[part, None], weights, flagged, own, dropped)

    chunks, dropped = chunk_reader(path, KIND, blocks)
    note = f"{path.name}: no phase centre is recorded, so images are centred on RA 0, Dec 0"
    if "nWimag" in found:
        note += "; nWimag is not used (see --weighting)"
    band = (float(recorded.min()), float(recorded.max())) if len(recorded) > 1 else None
    provenance = Provenance(band_hz=band)
    return Observation(chunks, frequency, notes=(note,), dropped=dropped, provenance=provenance)
