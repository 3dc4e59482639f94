"""Masks of where emission may be, brought onto an image's grid."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.io.files import existing, reading
from airi_lightning.io.images.fits import is_fits, read_fits_image, sky_cards
from airi_lightning.io.images.fits_planes import Planes, open_planes
from airi_lightning.io.images.pictures import read_picture
from airi_lightning.io.images.region_files import SUFFIXES, RegionFile
from airi_lightning.io.images.sky_wcs import sky_wcs
from airi_lightning.io.output.writing import PathLike
from airi_lightning.samples.records import CHUNK, Observation

Pixels = NDArray[np.bool_]

_SLIVER = 0.1  # Of a channel. A plane that overlaps it by less is its neighbour's.


def _landing(indices: Any, source: Any, target: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Which of the `source` pixels lie on a `target` image of `shape`, and on which pixels."""
    position = source.pixel_to_world(indices[1], indices[0])
    found = np.floor(np.array(target.world_to_pixel(position))[::-1] + 0.5)
    inside = ((found >= 0) & (found < np.array(shape)[:, None])).all(0)
    return inside, tuple(found[:, inside].astype(int))


def _planes_for(planes: Planes, observation: Observation) -> list[int]:
    """Those of a cube that overlap the data's band."""
    known, hertz = observation.provenance, planes.frequencies_hz()
    frame = str(planes.header.get("SPECSYS", "")).strip() or known.spectral_frame
    if frame != known.spectral_frame:
        raise AiriError(
            f"{planes.path}: its frequencies are {frame}, and the data's {known.spectral_frame}"
        )
    low, high = known.band_hz or (observation.frequency_hz,) * 2
    steps = np.abs(np.gradient(hertz))
    reach = (steps + high - low) / 2 - _SLIVER * np.minimum(steps, high - low)
    if not (numbers := np.flatnonzero(np.abs(hertz - (low + high) / 2) <= reach).tolist()):
        raise AiriError(
            f"{planes.path}: the mask has no plane at {observation.frequency_hz / 1e6:.9g} MHz; "
            "choose those that it has with --channels"
        )
    return numbers


def _is_cube(path: Path) -> bool:
    with open_planes(path) as planes:
        return planes.is_spectral


def require_planes(source: Any, observations: Iterable[Observation]) -> None:
    """Fail before any is imaged, if the mask is a cube that lacks one of their frequencies."""
    if isinstance(source, str | Path) and is_fits(path := existing(source)) and _is_cube(path):
        with open_planes(path) as planes:
            for observation in observations:
                _planes_for(planes, observation)


def _drawn(regions: RegionFile, grid: ImageGrid, centre: PhaseCentre) -> Pixels:
    allowed = np.zeros(grid.shape, bool)
    for outline in regions.on(sky_wcs(sky_cards(grid, centre)), grid.shape):
        shares = outline.inside  # One smaller than a pixel keeps that which it covers most.
        allowed[outline.box] |= (shares > 0) & (shares >= min(shares.max(initial=0), 0.5))
    return allowed


@dataclass(frozen=True)
class Mask:
    """Its `pixels` are placed by their `wcs`, if any. With `regions` there are none."""

    name: str
    pixels: Pixels
    wcs: Any = None
    regions: RegionFile | None = None

    @property
    def sets_the_size(self) -> bool:
        return self.wcs is None and self.regions is None

    @staticmethod
    def of(source: PathLike | NDArray[Any], observation: Observation) -> "Mask":
        """Pixels that are neither zero nor blank are in it, in any plane within the data's band."""
        if isinstance(source, np.ndarray):
            if source.squeeze().ndim != 2 or source.dtype.kind not in "buif":
                raise AiriError(f"mask must be a plane of booleans, not of shape {source.shape}")
            mask = Mask("mask", np.nan_to_num(source.squeeze()) != 0)
        elif is_fits(path := existing(source)) and _is_cube(path):
            with open_planes(path) as planes, reading(path, "a mask with sky coordinates"):
                numbers = _planes_for(planes, observation)
                pixels = reduce(np.logical_or, (planes.pixels(k) != 0 for k in numbers))
                mask = Mask(str(path), pixels, sky_wcs(planes.header))
                if len(numbers) < len(planes):
                    return mask  # It may be empty, as where a line is absent.
        elif is_fits(path):
            pixels, header = read_fits_image(path)
            with reading(path, "a mask with sky coordinates"):
                mask = Mask(str(path), pixels != 0, sky_wcs(header))
        elif path.suffix.lower() in SUFFIXES:
            return Mask(str(path), np.zeros((0, 0), bool), regions=RegionFile.read(path))
        else:
            mask = Mask(str(path), read_picture(path) != 0)
        if not mask.pixels.any():
            raise AiriError(f"{mask.name}: the mask is empty, so nothing could be imaged")
        return mask

    def _resampled(self, grid: ImageGrid, centre: PhaseCentre) -> Pixels:
        """By the nearest pixel. A finer mask also claims each pixel that one of its own is in."""
        from astropy.wcs.utils import proj_plane_pixel_scales

        image, allowed = sky_wcs(sky_cards(grid, centre)), np.zeros(grid.shape, bool)
        for start in range(0, allowed.size, CHUNK):
            flat = np.arange(start, min(start + CHUNK, allowed.size))
            indices = np.unravel_index(flat, grid.shape)
            inside, where = _landing(indices, image, self.wcs, self.pixels.shape)
            allowed.flat[flat[inside]] = self.pixels[where]
        if np.radians(proj_plane_pixel_scales(self.wcs).min()) < 0.99 * grid.cell_rad:
            allowed[_landing(np.nonzero(self.pixels), self.wcs, image, grid.shape)[1]] = True
        return allowed

    def on(self, grid: ImageGrid, centre: PhaseCentre) -> Pixels:
        if self.sets_the_size:
            if self.pixels.shape != grid.shape:
                sizes = [f"{columns}x{rows}" for rows, columns in (self.pixels.shape, grid.shape)]
                raise AiriError(
                    f"{self.name}: the mask has no sky coordinates, and is {sizes[0]} "
                    f"where the image is {sizes[1]}"
                )
            return self.pixels
        regions = self.regions
        allowed = _drawn(regions, grid, centre) if regions else self._resampled(grid, centre)
        if (regions or self.pixels.any()) and not allowed.any():
            raise AiriError(f"{self.name}: no part of the mask lies on the image")
        return allowed
