"""A calibration as an H5parm, the format of LoSoTo."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import in_image_frame
from airi_lightning.instrument.gains import Gains
from airi_lightning.io.files import PathLike, existing, reading, require_format
from airi_lightning.io.hdf5 import new_hdf5
from airi_lightning.samples.calibration import Calibration
from airi_lightning.samples.footprints import Footprint
from airi_lightning.samples.records import Observation, Visibilities

FORMAT, VERSION = "airi-gains", 1
GAINS_FILE = "gains.h5"
_AXES = b"time,freq,ant,dir,pol"
# LoSoTo takes every group for solutions, but PyTables hides from it those that begin so.
_OURS = "_p_airi"


def _encoded(names: Sequence[str], least: int = 1) -> Any:
    encoded = [name.encode() for name in names]
    return np.array(encoded, f"S{max([least, *map(len, encoded)])}")


def _table(names: Any, column: str, values: Any) -> Any:
    return np.array(
        list(zip(names, values, strict=True)),
        [("name", names.dtype), (column, "f4", np.shape(values)[1:])],
    )


def _write_solutions(solset: Any, gains: Gains, hands: Sequence[str]) -> None:
    axes = {
        "time": gains.times_s,
        "freq": gains.frequencies_hz,
        "ant": solset["antenna"]["name"],
        "dir": solset["source"]["name"],
        "pol": _encoded(hands),
    }
    shape = [len(axis) for axis in axes.values()]
    logarithms = np.broadcast_to(np.moveaxis(gains.logarithms, 2, 3)[:, :, :, None], shape)
    weights = np.broadcast_to(gains.measured[:, None, :, None, None], shape).astype("f4")
    amplitudes, phases = np.exp(logarithms.real, dtype="f8"), logarithms.imag.astype("f8")
    for kind, values in ("amplitude", amplitudes), ("phase", phases):
        soltab = solset.create_group(f"{kind}000")
        soltab.attrs["TITLE"] = np.bytes_(kind)
        soltab.update(axes, val=values, weight=weights)
        for name in "val", "weight":
            soltab[name].attrs["AXES"] = np.bytes_(_AXES)


def write_calibration(path: PathLike, calibration: Calibration, observation: Observation) -> None:
    """`observation` is what was calibrated, with all its samples as they were read.

    It is read through once, so that `airi apply` can tell these data from others.
    """
    gains, known, footprint = calibration.gains, observation.provenance, Footprint.of(observation)
    count = gains.logarithms.shape[-1] if gains else 0
    names = calibration.names(count)
    stations, centre = dict(known.stations_m), in_image_frame(observation.phase_centre)[0]
    positions = np.reshape([stations.get(name, (0, 0, 0)) for name in names], (-1, 3))
    target = _encoded([known.target or "POINTING"], 128)
    with new_hdf5(path, FORMAT, VERSION, known.paths) as (file, _):
        solset, ours = file.create_group("sol000"), file.create_group(_OURS)
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        solset["antenna"] = _table(_encoded(names, 16), "position", positions)
        solset["source"] = _table(target, "dir", [(centre.ra_rad, centre.dec_rad)])
        if gains:
            unnamed = ("I",) if gains.logarithms.shape[2] == 1 else ("1", "2")
            _write_solutions(solset, gains, calibration.correlations[:2] or unnamed)
        ours.attrs["frequency_hz"] = calibration.frequency_hz
        ours["antennas"] = _encoded(calibration.antennas)
        ours["correlations"] = _encoded(calibration.correlations)
        ours.update(times_s=footprint.times_s, frequencies_hz=footprint.frequencies_hz)
        ours["parts"] = footprint.parts
        ours.create_group("witnesses").update(footprint.witnesses.columns())
        if calibration.noise_factors is not None:
            ours["noise_factors"] = calibration.noise_factors
        if calibration.lost_antennas:
            ours["lost_antennas"] = calibration.lost_antennas
        if calibration.flagged is not None:
            ours.create_group("flagged").update(calibration.flagged.columns())


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    path = existing(path)
    with reading(path, "an H5parm"), h5py.File(path) as file:
        require_format(path, file.attrs, FORMAT, VERSION)
        yield file


def _samples(group: Any) -> Visibilities:
    return Visibilities(**{name: column[:] for name, column in group.items()})


def _gains(path: PathLike, solset: Any) -> Gains | None:
    """From the tables that LoSoTo edits, so that its edits count."""
    if "amplitude000" not in solset and "phase000" not in solset:
        return None
    amplitude, phase = solset["amplitude000"], solset["phase000"]
    axes = (np.array_equal(amplitude[name], phase[name]) for name in _AXES.decode().split(","))
    if not all(axes) or not np.array_equal(phase["ant"], solset["antenna"]["name"]):
        raise AiriError(f"{path}: the axes of its amplitudes and phases have been changed")
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = np.log(amplitude["val"][:]) + 1j * phase["val"][:]
    if not np.isfinite(logarithms).all():
        raise AiriError(f"{path}: has gains that are 0 or not finite; interpolate over them")
    logarithms = np.moveaxis(logarithms[:, :, :, 0], 3, 2)
    if (logarithms == logarithms[:, :, :1]).all():
        logarithms = logarithms[:, :, :1]
    measured = ((amplitude["weight"][:] > 0) & (phase["weight"][:] > 0)).any((1, 3, 4))
    return Gains(phase["time"][:], phase["freq"][:], logarithms, measured)


def read_calibration(path: PathLike) -> Calibration:
    with _opened(path) as file:
        ours = file[_OURS]
        return Calibration(
            tuple(name.decode() for name in ours["antennas"][:]),
            tuple(name.decode() for name in ours["correlations"][:]),
            float(ours.attrs["frequency_hz"]),
            _gains(path, file["sol000"]),
            ours["noise_factors"][:] if "noise_factors" in ours else None,
            _samples(ours["flagged"]) if "flagged" in ours else None,
        ).without(ours.get("lost_antennas", ()))


def read_footprint(path: PathLike) -> Footprint:
    """That of the observation which was calibrated."""
    with _opened(path) as file:
        ours = file[_OURS]
        axes = ours["times_s"][:], ours["frequencies_hz"][:]
        return Footprint(*axes, _samples(ours["witnesses"]), ours["parts"][:])
