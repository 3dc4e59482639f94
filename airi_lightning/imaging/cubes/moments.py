"""Moment maps of a cube with one beam, by spectral-cube."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from airi_lightning.imaging.cubes.gaps import Gaps
from airi_lightning.imaging.products.stored_skies import ROLE_KEY
from airi_lightning.io.images.fits import write_unit

_UNITS = {
    "moment0.fits": "Jy beam-1 km s-1",
    "moment1.fits": "km s-1",
    "moment2.fits": "km s-1",
    "moment0_corrected.fits": "Jy beam-1 km s-1",
}
MOMENT_FILES = tuple(_UNITS)
_SEED, _FLOOR = 5.0, 1.0  # In σ: what shows a line, and where it ends.
_STRIP = 1 << 24  # Voxels at once.


def _noise(summary: Mapping[str, Any] | None) -> float:
    """Of a restored plane, raised where the residual shows more than thermal noise."""
    if not summary:
        return np.inf
    thermal, found = summary["thermal_rms_jy"], summary["residual_rms_jy"]
    return float(summary.get("restored_rms_jy", thermal) * max(found / thermal, 1))


def _lines(sigmas: NDArray[np.floating]) -> NDArray[np.bool_]:
    """The runs of planes around each detection, of the sign of that spectrum's strongest."""
    from scipy.ndimage import binary_propagation

    signed = np.where(sigmas.max(0) >= -sigmas.min(0), sigmas, -sigmas)
    return binary_propagation(signed > _SEED, np.ones((3, 1, 1)), signed > _FLOOR)


def _maps(path: Path, gaps: Gaps, noise: NDArray[np.floating] | None) -> list[NDArray[np.floating]]:
    """The zeroth moment of every plane, and given their noise, the next two of the lines alone."""
    from spectral_cube import SpectralCube, StokesSpectralCube  # Slow to load.

    cube = StokesSpectralCube.read(path).I.with_spectral_unit("km/s", velocity_convention="radio")
    (count, rows, columns), strips = cube.shape, []
    step = max(_STRIP // (count * columns), 1)
    for part in (cube[:, start : start + step] for start in range(0, rows, step)):
        voxels = gaps.bridged(part.unmasked_data[:].value)
        strip = SpectralCube(voxels, part.wcs).with_mask(np.isfinite(voxels))
        strip = strip.with_spectral_unit("km/s")
        maps = [strip.moment0(how="cube")]
        if noise is not None:
            sigmas = np.nan_to_num(voxels) / noise[:, None, None]
            lines = strip.with_mask(_lines(sigmas))
            maps += [lines.moment1(how="cube"), lines.linewidth_sigma(how="cube")]
        strips.append([each.value for each in maps])
    return list(np.concatenate(strips, 1))


def _sky_header(path: Path) -> fits.Header:
    header = fits.getheader(path)
    for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"):
        del header[f"{key}3"], header[f"{key}4"]
    return header


def write_moments(folder: Path, summaries: Sequence[Mapping[str, Any] | None]) -> None:
    """Of the restored cubes in the folder, whose planes have these summaries."""
    restored, corrected = folder / "restored.fits", folder / "restored_corrected.fits"
    gaps = Gaps([*map(bool, summaries)])
    with warnings.catch_warnings(action="ignore"):  # Of spectra that hold no line.
        maps = _maps(restored, gaps, gaps.bridged(np.array([*map(_noise, summaries)])))
        maps += _maps(corrected, gaps, None) if corrected.exists() else []
    for (name, unit), pixels in zip(_UNITS.items(), maps, strict=False):
        image = fits.PrimaryHDU(pixels.astype(np.float32), _sky_header(restored))
        image.header.update({"BUNIT": unit, ROLE_KEY: name.removesuffix(".fits")})
        del image.header["BTYPE"]
        write_unit(folder / name, image)
