"""Primary beams from FITS images."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.units import Unit
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre, sky_coordinate
from airi_lightning.instrument.pointings import BeamImage
from airi_lightning.io.files import PathLike, existing
from airi_lightning.io.images.fits import first_image, is_fits, open_fits, write_unit
from airi_lightning.io.images.fits_planes import with_standard_units
from airi_lightning.io.output.ownership import CREATOR

KIND = "a FITS image of a primary beam"
_LARGEST_PEAK = 1.5


def _planes(path: Path, pixels: NDArray[Any], header: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    frequencies, index = np.zeros(0), []
    for axis in range(pixels.ndim, 2, -1):
        name, count = str(header.get(f"CTYPE{axis}", "")).strip(), header[f"NAXIS{axis}"]
        if name.startswith("FREQ"):
            steps = np.arange(1, count + 1) - header.get(f"CRPIX{axis}", 1)
            step = header.get(f"CD{axis}_{axis}", header.get(f"CDELT{axis}", 0))
            unit = str(header.get(f"CUNIT{axis}", "")).strip() or "Hz"
            frequencies = (header.get(f"CRVAL{axis}", 0) + steps * step) * Unit(unit).to("Hz")
        elif count > 1 and not (name == "STOKES" and header.get(f"CRVAL{axis}", 1) == 1):
            raise AiriError(f"{path}: its axis {axis} is {name or 'unnamed'}, not FREQ or Stokes I")
        index.append(slice(None) if name.startswith("FREQ") else 0)
    planes = pixels[tuple(index)].reshape(-1, *pixels.shape[-2:])
    if len(planes) == 1:
        return planes, frequencies[frequencies > 0]
    if len(np.unique(frequencies[frequencies > 0])) < len(planes):
        raise AiriError(f"{path}: its planes need distinct, positive frequencies")
    return planes[np.argsort(frequencies)], np.sort(frequencies)


def _geometry(
    path: Path, header: Any, shape: tuple[int, ...], pointing: PhaseCentre | None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    from astropy.wcs import WCS

    if "CDELT1" not in header and "CD1_1" not in header:
        raise AiriError(f"{path}: gives no size for its pixels (CDELT1 and CDELT2)")
    wcs = WCS(header, naxis=2)
    wcs.wcs.set()
    scales = np.array([unit.to("deg") if unit.to_string() else 1.0 for unit in wcs.wcs.cunit])
    steps = np.radians(wcs.pixel_scale_matrix * scales[:, None])
    axis = np.array([header.get(f"CRPIX{n}", shape[-n] // 2 + 1) - 1.0 for n in (2, 1)])
    if pointing and wcs.has_celestial:
        placed = np.array(wcs.world_to_pixel(sky_coordinate(pointing)))[::-1]
        axis = placed if ((placed >= 0) & (placed < shape[-2:])).all() else axis
    return axis, np.linalg.inv(steps[::-1] if wcs.wcs.lng == 1 else steps)[::-1]


def read_beam_image(path: PathLike, pointing: PhaseCentre | None = None) -> BeamImage:
    """The beam's axis is at the reference pixel, unless the image has `pointing` on it."""
    if not is_fits(path := existing(path)):
        raise AiriError(f"{path}: is not {KIND}; give auto, off or such a file")
    with open_fits(path, KIND) as units, warnings.catch_warnings(action="ignore"):
        unit = first_image(path, units)
        pixels = np.nan_to_num(np.array(unit.data, np.float32), posinf=0, neginf=0)
        header = with_standard_units(unit.header)
        planes, frequencies = _planes(path, pixels, header)
        axis, to_pixels = _geometry(path, header, planes.shape, pointing)
    if min(planes.shape[1:]) < 2:
        raise AiriError(f"{path}: has too few pixels for a beam")
    peaks = planes.max((1, 2))
    if not ((peaks > 1 / _LARGEST_PEAK) & (peaks < _LARGEST_PEAK)).all():
        worst = peaks[np.abs(peaks - 1).argmax()]
        raise AiriError(f"{path}: a primary beam's power peaks at 1, and this peaks at {worst:.3g}")
    return BeamImage(str(path), planes.clip(0), frequencies, axis, to_pixels)


def write_beam_image(path: Path, beam: BeamImage) -> None:
    """With axes of offsets from the pointing, so that it reads back the same for any."""
    image, frequencies = fits.PrimaryHDU(beam.planes), beam.frequencies_hz
    steps = np.degrees(np.linalg.inv(beam.to_pixels[::-1]))
    cards: dict[str, Any] = {"ORIGIN": CREATOR}
    for n, name in ((1, "X"), (2, "Y")):
        cards |= {f"CTYPE{n}": name, f"CUNIT{n}": "deg", f"CRPIX{n}": beam.axis[-n] + 1}
        cards |= {f"CD{n}_1": steps[n - 1, 0], f"CD{n}_2": steps[n - 1, 1]}
    if len(frequencies):
        step = np.ptp(frequencies) / max(len(frequencies) - 1, 1) or 1.0
        cards |= {"CTYPE3": "FREQ", "CRPIX3": 1.0, "CRVAL3": frequencies[0], "CD3_3": step}
    image.header.update(cards)
    write_unit(path, image)
