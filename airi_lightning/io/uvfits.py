"""Reading random-groups UVFITS, as AIPS Memo 117 defines it."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.io.fits import open_bytes, open_fits
from airi_lightning.io.samples import (
    Array,
    Selection,
    choose,
    chunk_reader,
    parallel_hands,
    stokes_i,
)
from airi_lightning.records import CHUNK, Observation, PhaseCentre, Visibilities

KIND = "UVFITS"
_HANDS = [(-1, -2), (-5, -6)]  # RR and LL; XX and YY.
_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class _Groups:
    """The file's records, a block at a time. Astropy would scale whole columns in memory."""

    def __init__(self, path: Path, unit: Any) -> None:
        self.path, self.header = path, unit.header
        self.offset = unit.fileinfo()["datLoc"]
        self.count, self.parameter_count = self.header["GCOUNT"], self.header["PCOUNT"]
        numbers = range(self.header["NAXIS"], 1, -1)
        self.shape = [self.header[f"NAXIS{n}"] for n in numbers]
        self.axes = {self._name(f"CTYPE{n}").split("-")[0]: n for n in numbers}
        self.names = [self._name(f"PTYPE{n + 1}") for n in range(self.parameter_count)]
        if missing := [axis for axis in _AXES[1:] if axis not in self.axes]:
            raise AiriError(f"{path}: has no {missing[0]} axis")
        if any(name.endswith("NCP") for name in self.names):
            raise AiriError(f"{path}: its uvw are in the NCP projection; convert them to SIN")
        if math.prod(map(self.length, _AXES)) != math.prod(self.shape):
            raise AiriError(f"{path}: has a data axis other than {', '.join(_AXES)}")

    def _name(self, key: str) -> str:
        return str(self.header.get(key, "")).strip().upper()

    def length(self, axis: str) -> int:
        return self.header[f"NAXIS{self.axes[axis]}"] if axis in self.axes else 1

    def coordinates(self, axis: str) -> tuple[float, Array, float]:
        """The reference value, each pixel's distance from the reference pixel, and the step."""
        value, pixel, step = (
            self.header.get(f"{key}{self.axes.get(axis)}", default)
            for key, default in (("CRVAL", 0.0), ("CRPIX", 1.0), ("CDELT", 1.0))
        )
        return value, np.arange(self.length(axis)) + 1 - pixel, step

    def blocks(self) -> Iterator[Array]:
        width = self.parameter_count + math.prod(self.shape)
        dtype, step = np.dtype(_TYPES[self.header["BITPIX"]]), max(1, 4 * CHUNK // width)
        with open_bytes(self.path) as file:
            file.seek(self.offset)
            for start in range(0, self.count, step):
                rows = min(step, self.count - start)
                raw = file.read(rows * width * dtype.itemsize)
                yield np.frombuffer(raw, dtype).reshape(rows, width)

    def parameter(self, block: Array, stem: str) -> Array | None:
        """Parameters of one name add up: files split them for precision."""
        parts = [
            block[:, k].astype(np.float64) * self.header.get(f"PSCAL{k + 1}", 1.0)
            + self.header.get(f"PZERO{k + 1}", 0.0)
            for k, name in enumerate(self.names)
            if name.split("-")[0] == stem
        ]
        return np.sum(parts, axis=0) if parts else None

    def index(self, block: Array, stem: str) -> Array:
        values = self.parameter(block, stem)
        return np.ones(len(block), int) if values is None else np.rint(values).astype(int)

    def cube(self, block: Array) -> Array:
        """(rows, IF, FREQ, STOKES, COMPLEX)."""
        data = block[:, self.parameter_count :].reshape(-1, *self.shape)
        positions = [self.header["NAXIS"] + 1 - self.axes[a] for a in _AXES if a in self.axes]
        data = np.moveaxis(data, positions, range(-len(positions), 0))
        data = data.reshape(len(block), *map(self.length, _AXES))
        data = data.astype(np.result_type(data.dtype.newbyteorder("="), np.float32))
        return data * self.header.get("BSCALE", 1.0) + self.header.get("BZERO", 0.0)

    def autocorrelations(self, block: Array) -> Array:
        first, second = (self.parameter(block, name) for name in ("ANTENNA1", "ANTENNA2"))
        if first is not None and second is not None:
            return first == second
        baseline = self.parameter(block, "BASELINE")
        if baseline is None:
            return np.zeros(len(block), bool)
        code = np.floor(baseline + 1e-3).astype(int)
        # Arrays of more than 255 antennas use 2048·a1 + a2 + 65536.
        first, second = np.where(code > 65536, divmod(code - 65536, 2048), divmod(code, 256))
        return first == second


def _require_groups(path: Path, units: Any) -> None:
    if any(unit.name == "UV_DATA" for unit in units):
        raise AiriError(f"{path}: is FITS-IDI, not UVFITS; convert it with CASA's importfitsidi")
    if units[0].header.get("NAXIS1") == 777777701 or any(u.name == "AIPS UV" for u in units):
        raise AiriError(f"{path}: is in AIPS's table form (FITAB); write it with FITTP instead")
    if not isinstance(units[0], fits.GroupsHDU):
        raise AiriError(f"{path}: is a FITS image or table, and holds no visibilities")


def _rows(units: Any, table: str, key: str) -> dict[int, Any]:
    return {int(row[key]): row for row in units[table].data} if table in units else {}


def _frequencies(groups: _Groups, setup: Any, source: Any) -> Array:
    """(IF, channel) in Hz."""
    reference, pixels, step = groups.coordinates("FREQ")
    count = groups.length("IF")
    if setup is None and count > 1:
        raise AiriError(f"{groups.path}: has {count} IFs, but no AIPS FQ row for their frequencies")
    offsets, widths = np.zeros(count), np.full(count, step)
    if setup is not None:
        offsets, widths = (np.resize(setup[key], count) for key in ("IF FREQ", "CH WIDTH"))
        sidebands = np.resize(setup["SIDEBAND"], count) if "SIDEBAND" in setup.array.names else 0
        if len(pixels) > 1 and (sidebands * widths < 0).any():
            message = f"{groups.path}: SIDEBAND and CH WIDTH differ in sign; using CH WIDTH"
            warnings.warn(message, AiriWarning, stacklevel=2)
    if source is not None and "FREQOFF" in source.array.names:
        offsets = offsets + np.resize(source["FREQOFF"], count)
    return reference + offsets.astype(np.float64)[:, None] + widths[:, None] * pixels


def _phase_centre(groups: _Groups, source: Any) -> PhaseCentre:
    header = groups.header
    ra, dec = groups.coordinates("RA")[0], groups.coordinates("DEC")[0]
    epoch = header.get("EQUINOX", header.get("EPOCH", 2000))
    if source is not None:
        ra, dec = float(source["RAEPO"]), float(source["DECEPO"])
        epoch = source["EPOCH"] if "EPOCH" in source.array.names else epoch
    icrs = str(header.get("RADESYS", "")).upper() == "ICRS"
    frame = "ICRS" if icrs else "B1950" if "1950" in str(epoch) else "J2000"
    return PhaseCentre(math.radians(ra), math.radians(dec), frame)


def read_uvfits(path: Path, selection: Selection) -> Observation:
    selection.refuse(path, "column", "frequency_hz")
    with open_fits(path, KIND) as units:
        _require_groups(path, units)
        groups = _Groups(path, units[0])
        sources, setups = _rows(units, "AIPS SU", "ID. NO."), _rows(units, "AIPS FQ", "FRQSEL")
        used = {1}
        if "SOURCE" in groups.names:
            used = {
                n for block in groups.blocks() for n in set(groups.index(block, "SOURCE").tolist())
            }
        default_name = str(groups.header.get("OBJECT", "")).strip()
        names = {
            n: sources[n]["SOURCE"].strip() if n in sources else default_name for n in sorted(used)
        }
        field = selection.choose_field(path, names)
        centre = _phase_centre(groups, sources.get(field))
        windows = choose(path, "window", selection.windows, range(groups.length("IF")))
        channels = choose(path, "channel", selection.channels, range(groups.length("FREQ")))
        frequencies = {
            number: _frequencies(groups, setup, sources.get(field))[windows][:, channels]
            for number, setup in (setups or {1: None}).items()
        }
        first, pixels, step = groups.coordinates("STOKES")
        hands = parallel_hands(path, np.rint(first + pixels * step).astype(int).tolist(), _HANDS)

    def blocks(dropped: Counter[str]) -> Iterator[Visibilities]:
        for block in groups.blocks():
            block = block[groups.index(block, "SOURCE") == field]
            seconds = [groups.parameter(block, name) for name in ("UU", "VV", "WW")]
            if any(axis is None for axis in seconds):
                raise AiriError(f"{path}: lacks one of the parameters UU, VV and WW")
            if not len(block):
                continue
            numbers, row_setup = np.unique(groups.index(block, "FREQSEL"), return_inverse=True)
            only = next(iter(frequencies.values())) if len(frequencies) == 1 else None
            hertz = np.stack([frequencies[n] if only is None else only for n in numbers])[row_setup]
            uvw = np.transpose(np.array(seconds))[:, None, None] * hertz[..., None]
            cube = groups.cube(block)[:, windows][:, :, channels][..., hands, :]
            weights = cube[..., 2] if cube.shape[-1] > 2 else np.ones(1)
            values = np.ascontiguousarray(cube[..., :2]).view(np.result_type(cube, np.complex64))
            own = groups.autocorrelations(block)[:, None, None]
            yield stokes_i(
                uvw, values[..., 0], selection.hand_weights(weights), False, own, dropped
            )

    chunks, dropped = chunk_reader(path, KIND, blocks)
    note = (
        f"{path.name}: field {field} ({names[field]}), "
        f"{len(channels) * len(windows)} channel(s) in {len(windows)} window(s)"
    )
    frequency = float(np.mean(list(frequencies.values())))
    return Observation(chunks, frequency, centre, None, (note,), dropped)
