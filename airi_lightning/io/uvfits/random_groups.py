"""The records of a UVFITS file, which FITS calls random groups."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.io.images.fits import open_bytes
from airi_lightning.io.sample_reading import Array
from airi_lightning.samples.records import CHUNK, DAY_SECONDS

_AXES = ("IF", "FREQ", "STOKES", "COMPLEX")
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_MJD_ZERO = 2_400_000.5


class Groups:
    """The file's records, a block at a time. Astropy would scale whole columns in memory."""

    def __init__(self, path: Path, unit: Any) -> None:
        self.path, self.header = path, unit.header
        self.offset, self.span = (unit.fileinfo()[key] for key in ("datLoc", "datSpan"))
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

    def _ordered(self, block: Array) -> Array:
        data = block[:, self.parameter_count :].reshape(-1, *self.shape)
        positions = [self.header["NAXIS"] + 1 - self.axes[a] for a in _AXES if a in self.axes]
        data = np.moveaxis(data, positions, range(-len(positions), 0))
        return data.reshape(len(block), *map(self.length, _AXES))

    def places(self) -> Array:
        """(IF, FREQ, STOKES, COMPLEX): where each number lies in a record."""
        return self._ordered(np.arange(self.parameter_count + math.prod(self.shape))[None])[0]

    def cube(self, block: Array) -> Array:
        """(rows, IF, FREQ, STOKES, COMPLEX)."""
        data = self._ordered(block)
        data = data.astype(np.result_type(data.dtype.newbyteorder("="), np.float32))
        return data * self.header.get("BSCALE", 1.0) + self.header.get("BZERO", 0.0)

    def antennas(self, block: Array) -> tuple[Array, Array] | None:
        if "ANTENNA1" in self.names and "ANTENNA2" in self.names:
            return self.index(block, "ANTENNA1"), self.index(block, "ANTENNA2")
        baseline = self.parameter(block, "BASELINE")
        if baseline is None:
            return None
        code = np.floor(baseline + 1e-3).astype(int)
        # Arrays of more than 255 antennas use 2048·a1 + a2 + 65536.
        first, second = np.where(code > 65536, divmod(code - 65536, 2048), divmod(code, 256))
        return first, second

    def subarrays(self, block: Array) -> Array:
        baseline = self.parameter(block, "BASELINE")
        if "SUBARRAY" in self.names or baseline is None:
            return self.index(block, "SUBARRAY")
        return np.rint(100 * (baseline - np.floor(baseline + 1e-3))).astype(int) + 1

    def mjd(self, block: Array) -> Array | None:
        parts = [self.parameter(block, name) for name in ("DATE", "_DATE")]
        days = [part for part in parts if part is not None]
        return np.sum(days, axis=0) - _MJD_ZERO if days else None

    def seconds(self, block: Array) -> Array | None:
        days = self.mjd(block)
        return None if days is None else days * DAY_SECONDS
