"""The flux in each region of a file, on the folder of an image or of a cube."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.directions import SPEED_OF_LIGHT
from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.cubes import stored as cubes
from airi_lightning.imaging.cubes.gaps import Gaps
from airi_lightning.imaging.cubes.shared_noise import noise_of_sum
from airi_lightning.imaging.photometry.apertures import aperture
from airi_lightning.imaging.photometry.maps import Maps
from airi_lightning.imaging.photometry.stokes import polarisation
from airi_lightning.imaging.photometry.stored import stored_maps
from airi_lightning.imaging.products import outputs
from airi_lightning.io.files import PathLike, existing, read_json
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.io.images.region_files import Outline, RegionFile
from airi_lightning.io.images.sky_wcs import sky_wcs
from airi_lightning.io.output.ownership import stamp_of
from airi_lightning.sky.points import REACH, Points

Entry = dict[str, Any]

_DETECTION = 3.0  # In σ.


class _Sum(NamedTuple):
    """`fluxes` and `errors` are of each Stokes parameter."""

    fluxes: Array
    errors: Array
    beams: float
    whole: bool

    def quoted(self) -> Entry:
        flux, error = self.fluxes[0], self.errors[0]
        limit = max(flux, 0) + _DETECTION * error if abs(flux) < _DETECTION * error else np.nan
        numbers = {"flux_jy": flux, "flux_error_jy": error, "upper_limit_jy": limit}
        numbers |= polarisation(self.fluxes, self.errors)
        return {key: float(value) if np.isfinite(value) else None for key, value in numbers.items()}

    def entry(self) -> Entry:
        return self.quoted() | {"beams": self.beams, "whole": self.whole}


def _measured(planes: Sequence[Maps], outline: Outline) -> _Sum | None:
    """None if it lies beyond the primary beam."""
    maps, box = planes[0], outline.box
    inside: Any = outline.inside * maps.lit[box]
    if not inside.any():
        return None
    whole = outline.is_whole and bool(inside.sum() == outline.inside.sum())
    if outline.point is not None:  # One beam's area there gives the brightness, in Jy/beam.
        box = maps.widened(box, REACH)
        corner, shape = [side.start for side in box], maps.lit[box].shape
        inside = Points(np.array([outline.point]) - corner, np.ones(1)).ringing_image(shape)
        inside *= maps.beam_area
    fluxes, errors = np.transpose(list(map(aperture(maps, box, inside).flux, planes)))
    return _Sum(fluxes, errors, float(inside.sum() / maps.beam_area), whole)


def _of_an_image(folder: Path, outlines: Sequence[Outline]) -> list[_Sum | None]:
    maps = stored_maps(folder, read_json(folder / "summary.json", outputs.FORMAT, outputs.VERSION))
    return [_measured(maps, outline) for outline in outlines]


def _outlines(folder: Path, regions: RegionFile) -> list[Outline]:
    pixels, header = read_fits_image(folder / "psf.fits")
    outlines = regions.on(sky_wcs(header), (pixels.shape[0], pixels.shape[1]))
    for outline in (outline for outline in outlines if not outline.inside.any()):
        raise AiriError(f"{regions.path}: {outline.name} {outline.why_empty}")
    return outlines


def _spectrum(
    planes: Sequence[cubes.StoredPlane], sums: Sequence[_Sum | None], shared: float
) -> Entry | None:
    """`shared` is the factor on the noise of a sum over the planes."""
    if not any(known := [own is not None for own in sums]):
        return None
    fluxes, errors, beams, whole = map(np.array, zip(*filter(None, sums), strict=True))
    hertz, widths = np.transpose([(plane.frequency_hz, abs(plane.width_hz)) for plane in planes])
    speeds = 1e-3 * SPEED_OF_LIGHT * Gaps(known).handed_on(widths)[known] / hertz.mean()
    error = shared * np.linalg.norm(errors, axis=0) / len(errors)
    mean = _Sum(fluxes.mean(0), error, float(beams.mean()), bool(whole.all()))
    blank = dict.fromkeys(mean.quoted())
    return mean.entry() | {
        "line_flux_jy_km_s": float(fluxes[:, 0] @ speeds),
        "line_flux_error_jy_km_s": shared * math.hypot(*errors[:, 0] * speeds),
        "spectrum": [
            {"frequency_hz": plane.frequency_hz} | (own.quoted() if own else blank)
            for plane, own in zip(planes, sums, strict=True)
        ],
    }


def _planes(folder: Path, chosen: Sequence[int] | None) -> list[cubes.StoredPlane]:
    planes = list(cubes.stored_planes(folder))
    if chosen is not None and not set(chosen) <= set(range(len(planes))):
        raise AiriError(f"{folder}: has planes 0 to {len(planes) - 1}; choose among those")
    planes = planes if chosen is None else [planes[k] for k in sorted(set(chosen))]
    if not any(plane.folder for plane in planes):
        raise AiriError(f"{folder}: those planes are blank")
    return planes


def measure_regions(
    folder: PathLike, regions: PathLike, planes: Sequence[int] | None = None
) -> list[dict[str, Any]]:
    """The flux in each region of a DS9 or CASA file, on a `folder` that `airi image` wrote.

    Each entry has the region's `name`, its `flux_jy` without the primary beam, a 1σ
    `flux_error_jy`, and a 3σ `upper_limit_jy`, which is None for a detection. A cube's are those
    of the mean over its `planes`, by default all, and it adds a `spectrum` and `line_flux_jy_km_s`.

        for entry in measure_regions("out", "jet.reg"):
            print(entry["name"], entry["flux_jy"], entry["flux_error_jy"])
    """
    folder, file = existing(folder), RegionFile.read(regions)
    if not (folder / "summary.json").is_file():
        raise AiriError(f"{folder}: is not a folder from `airi image`: it has no summary.json")
    if stamp_of(folder / "summary.json") == cubes.FORMAT:
        chosen = _planes(folder, planes)
        if planes is None and any("range" in region.meta for region in file.included):
            message = "its spectral range is not used; choose planes with --planes"
            warnings.warn(f"{file.path}: {message}", AiriWarning, stacklevel=2)
        if count := len(Gaps([bool(plane.folder) for plane in chosen]).planes):
            message = f"{count} blank plane(s) are interpolated, and the error leaves that out"
            warnings.warn(f"{folder}: {message}", AiriWarning, stacklevel=2)
        outlines = _outlines(next(plane.folder for plane in chosen if plane.folder), file)
        blank: list[_Sum | None] = [None] * len(outlines)
        each = [_of_an_image(p.folder, outlines) if p.folder else blank for p in chosen]
        shared = noise_of_sum([plane.folder for plane in chosen if plane.folder])
        entries = [_spectrum(chosen, column, shared) for column in zip(*each, strict=True)]
    elif planes is None:
        outlines = _outlines(folder, file)
        entries = [own.entry() if own else None for own in _of_an_image(folder, outlines)]
    else:
        raise AiriError(f"{folder}: holds one image, so there are no planes to choose")
    named = []
    for outline, entry in zip(outlines, entries, strict=True):
        if entry is None:
            raise AiriError(f"{file.path}: {outline.name} lies where the primary beam is under 0.1")
        if not entry["whole"]:
            message = "reaches beyond the image or the primary beam; only the rest is measured"
            warnings.warn(f"{file.path}: {outline.name} {message}", AiriWarning, stacklevel=2)
        named.append({"name": outline.name} | entry)
    return named
