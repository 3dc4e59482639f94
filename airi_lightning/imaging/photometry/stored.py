"""An image's `Maps`: from a result in memory, and from the folder that it was written to."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import ARCSEC, Beam, ImageGrid
from airi_lightning.imaging.photometry.maps import Image, Maps, central, kernels_from_images
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.products.stored_skies import by_stokes, stored_points
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.io.files import existing, reading, require_format
from airi_lightning.io.images.fits_planes import open_planes
from airi_lightning.sky.points import Points

KERNELS_FILE, _FORMAT, _VERSION = "kernels.npz", "airi-kernels", 1
_ROUNDING = 1e-6
_LEAST_REACH = 256  # Pixels. A larger image keeps only the lags that its PSF's file has.


def kernels_of(measured: Measurement) -> Image:
    """The PSF, and the correlation of the dirty image's noise unless it is the same."""
    psf, noise, shape = measured.flat.mean, measured.noise_spectrum, np.array(measured.grid.shape)
    reach = np.minimum(shape, np.maximum(shape // 2, _LEAST_REACH))
    kept = [psf] if noise is psf else [psf, noise]
    return np.array([central(each.kernel.cpu().numpy(), reach) for each in kept], np.float32)


def write_kernels(path: Path, kernels: Image) -> None:
    np.savez(path, format=_FORMAT, version=_VERSION, kernels=kernels.astype(np.float32))


def _read_kernels(path: Path) -> Image:
    with reading(path, _FORMAT), np.load(path) as stored:
        stamp = {key: stored[key].item() for key in ("format", "version")}
        require_format(path, stamp, _FORMAT, _VERSION)
        return stored["kernels"]


def _maps(
    parts: Sequence[tuple[Image, Points, Image]],
    kernels: Image,
    beam: Beam,
    grid: ImageGrid,
    power: Image | None,
    details: Mapping[str, Any],
) -> list[Maps]:
    """From each Stokes parameter's pixels, points and residual."""
    thermal = details.get("thermal_rms_jy") or 0.0
    terms = details.get("spectral_terms") or 0
    band = (details.get("band_spread", 0.0) if terms else 0.0), terms > 1
    made = []
    for pixels, points, residual in parts:
        if power is not None and details["primary_beam"]["mosaic"]:  # Its model is the true sky.
            pixels = pixels * power
            points = points.scaled(points.sample(power))
        pixels, residual = (np.nan_to_num(each, posinf=0, neginf=0) for each in (pixels, residual))
        made.append(Maps(pixels, points, residual, kernels, beam, grid, thermal, power, *band))
    return made


def maps_of(result: Reconstruction) -> list[Maps]:
    """Of I, and then of each other Stokes parameter."""
    images: Any = result, *result.polarised.values()
    parts = [(each.sky.pixels, each.sky.points, each.residual) for each in images]
    if (kernels := result.kernels) is None:
        kernels = kernels_from_images(result.psf, result.residual, result.beam, result.grid, False)
    return _maps(parts, kernels, result.beam, result.grid, result.primary_beam, result.details)


def stored_maps(folder: Path, summary: Mapping[str, Any]) -> list[Maps]:
    """The same, of a folder."""

    def image(name: str, stokes: int = 0) -> Image:
        path = existing(folder / f"{name}.fits")
        with open_planes(path) as planes, reading(path, "an image"):
            pixels = planes.pixels(0, stokes)
        if pixels.shape != grid.shape:
            raise AiriError(f"{path}: is not of the size that summary.json gives")
        return pixels

    with reading(folder / "summary.json", "a summary of `airi image`"):
        grid = ImageGrid(tuple(summary["shape"]), summary["cell_arcsec"] * ARCSEC)
        major, minor = summary["beam_arcsec"]
        beam = Beam(major * ARCSEC, minor * ARCSEC, np.radians(summary["beam_angle_deg"]))
        parts, settings = [], summary["settings"]
        for stokes, own in enumerate(by_stokes(summary)):
            points = stored_points(own, model := image("model", stokes))
            if abs(model.sum(dtype=float) - own["flux_jy"]) > _ROUNDING * np.abs(model).sum():
                raise AiriError(
                    f"{folder / 'model.fits'}: was edited, so residual.fits no longer goes with "
                    "it; measure an unedited copy of the folder, with an exclusion in the regions"
                )
            pixels = model - points.image(grid.shape, model != 0)
            parts.append((pixels, points, image("residual", stokes)))
        if (folder / KERNELS_FILE).exists():
            kernels = _read_kernels(folder / KERNELS_FILE)
        else:
            natural = settings.get("weighting") == "natural" and not settings.get("taper")
            kernels = kernels_from_images(image("psf"), parts[0][2], beam, grid, natural)
        power = image("primary_beam") if summary.get("primary_beam") else None
        return _maps(parts, kernels, beam, grid, power, summary)
