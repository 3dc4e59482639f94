"""Φ on the host, by ducc0's w-gridder: V = Σ I·exp(+2πi(ul + vm + w(n − 1)))."""

import math
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT
from airi_lightning.geometry.grids import Array, Box, ImageGrid, Patch
from airi_lightning.threads import threads_for

# Relative errors. The first is the least that single precision reaches, in half the time.
COARSE, FINE = 2e-5, 1e-8
_LARGE, _LEAN_PADDING = 1e7, 1.5  # Pixels, beyond which memory matters more than time.
_TILES, _WORTH_SORTING = 256, 200_000  # A side of the uv plane, and samples.
_FLAT_CELL = 1e-7  # A flat sky has no horizon, so any cell serves once the baselines are scaled.
_LEAST_DEPTH = 2e-15  # ducc0 gives NaN if n is the same in every pixel, to its rounding.


def require_representable(uvw_wavelengths: Array, grid: ImageGrid) -> None:
    """A Fourier transform would wrap longer baselines around, and say nothing."""
    if not np.isfinite(uvw_wavelengths).all():
        raise AiriError("some uv coordinates are not finite")
    if np.abs(uvw_wavelengths[:, :2]).max(initial=0) > grid.max_uv_wavelengths * (1 + 1e-9):
        raise AiriError("some baselines are too long for this cell and would alias; shrink it")


def _by_tile(uvw: Array, cell_rad: float) -> NDArray[np.intp]:
    """An order near the one in which the gridder visits the samples, which spares its cache."""
    scale = np.copysign(np.float32(_TILES * cell_rad), uvw[:, 2], dtype=np.float32)
    row, column = ((uvw[:, k] * scale).astype(np.int32).astype(np.uint8) for k in (1, 0))
    return np.argsort(row * np.uint16(_TILES) + column, kind="stable")


def _padding(box: Box) -> tuple[list[int], tuple[slice, ...]]:
    """ducc0 wants even sides of at least 32, and centres them as we do, at shape // 2."""
    shape = [side.stop - side.start for side in box]
    padded = [max(32, n + n % 2) for n in shape]
    starts = (p // 2 - n // 2 for p, n in zip(padded, shape, strict=True))
    return padded, tuple(slice(s, s + n) for s, n in zip(starts, shape, strict=True))


def _support(image: NDArray[Any]) -> Box | None:
    rows, columns = (np.flatnonzero(image.any(axis)) for axis in (1, 0))
    return (slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)) if len(rows) else None


class HostFourier:
    """Φ and Re{Φ†} between one real image and its visibilities, on NumPy's arrays."""

    def __init__(
        self,
        uvw_wavelengths: Array,
        pixels: ImageGrid | Patch,
        accuracy: float = FINE,
        w_term: bool = True,
    ) -> None:
        patch = Patch.of(pixels) if isinstance(pixels, ImageGrid) else pixels
        if w_term and patch.reach >= 1:
            raise AiriError("the image reaches beyond the horizon; reduce its size or cell")
        self._shape, self._whole = patch.shape, (slice(0, patch.shape[0]), slice(0, patch.shape[1]))
        self.single, self._order, cells = accuracy >= COARSE, None, patch.cells_rad
        side, self._phases = (np.array(_padding(self._whole)[0]) * cells).max(), None
        if w_term and side * (patch.reach + side) < _LEAST_DEPTH:
            w_term, depth = False, patch.directions(np.array([patch.shape]) // 2)[0, 2]
            self._phases = np.exp(2j * np.pi * depth * uvw_wavelengths[:, 2])
        if w_term and len(uvw_wavelengths) > _WORTH_SORTING:
            self._order = _by_tile(uvw_wavelengths, cells.max())
            uvw_wavelengths = uvw_wavelengths.take(self._order, 0)
        axes, scale = np.eye(3), 1.0 if w_term else _FLAT_CELL / cells.max()
        axes[:2, :2] = -patch.steps.T / cells
        middle = (np.array(patch.shape) // 2 - patch.origin) * cells * scale
        self._settings = {
            "uvw": uvw_wavelengths @ axes,
            "freq": np.array([SPEED_OF_LIGHT / scale]),
            "pixsize_x": cells[0] * scale,
            "pixsize_y": cells[1] * scale,
            "center_x": middle[0],
            "center_y": middle[1],
            "epsilon": accuracy,
            "do_wgridding": w_term,
            "divide_by_n": False,
            "sigma_max": 2.6 if w_term or math.prod(patch.shape) < _LARGE else _LEAN_PADDING,
        }

    def coarsened(self, accuracy: float) -> Self:
        """The same operator at a lower accuracy."""
        other = copy(self)
        other.single, other._settings = accuracy >= COARSE, self._settings | {"epsilon": accuracy}
        return other

    def _cropped(self, box: Box | None) -> tuple[Box, dict[str, Any]]:
        """The box to transform, which is the whole unless this one saves much, and its settings."""
        settings, (rows, columns) = dict(self._settings), _padding(box or self._whole)[0]
        side = max(rows * settings["pixsize_x"], columns * settings["pixsize_y"])
        is_too_flat = settings["do_wgridding"] and side**2 < _LEAST_DEPTH
        if not box or is_too_flat or 2 * rows * columns > math.prod(self._shape):
            return self._whole, settings
        for axis, own, size in zip("xy", box, self._shape, strict=True):
            shift = own.start + (own.stop - own.start) // 2 - size // 2
            settings[f"center_{axis}"] += shift * settings[f"pixsize_{axis}"]
        return box, settings

    def _threads(self, shape: list[int]) -> int:
        return threads_for(math.prod(shape), len(self._settings["uvw"]))

    def forward(self, image: NDArray[Any]) -> NDArray[np.complexfloating]:
        from ducc0 import wgridder

        box, settings = self._cropped(_support(image))
        shape, window = _padding(box)
        padded = np.zeros(shape, np.float32 if self.single else np.float64)
        padded[window] = image[box]
        threads = self._threads(shape)
        values = wgridder.dirty2vis(dirty=padded, nthreads=threads, **settings)[:, 0]
        if self._order is not None:
            values[self._order] = values.copy()
        if self._phases is not None:
            values *= self._phases
        return values

    def adjoint(self, values: NDArray[Any], box: Box | None = None) -> NDArray[np.floating]:
        """Pixels beyond a `box` may be left at 0."""
        from ducc0 import wgridder

        values = values if self._phases is None else values * self._phases.conj()
        samples = np.ascontiguousarray(values, np.complex64 if self.single else np.complex128)
        samples = samples if self._order is None else samples.take(self._order)
        box, settings = self._cropped(box)
        (rows, columns), window = _padding(box)
        threads = self._threads([rows, columns])
        image = wgridder.vis2dirty(
            vis=samples[:, None], npix_x=rows, npix_y=columns, nthreads=threads, **settings
        )[window]
        margins = [(own.start, n - own.stop) for own, n in zip(box, self._shape, strict=True)]
        return image if box is self._whole else np.pad(image, margins)
