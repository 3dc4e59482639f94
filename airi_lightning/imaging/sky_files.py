"""The sky of an output folder, rebuilt with its spectrum, points and beam."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.imaging.outputs import BEAM_FILE, FORMAT, SPECTRUM_FILES, VERSION
from airi_lightning.io.beam_images import read_beam_image
from airi_lightning.io.files import PathLike, existing, read_json, reading
from airi_lightning.io.fits import read_fits_image
from airi_lightning.physics.points import Points
from airi_lightning.physics.primary_beam import ImagedBeam
from airi_lightning.physics.sky_model import Illumination, SkyModel
from airi_lightning.records import ARCSEC, ImageGrid, PhaseCentre, Pointing


def _direction(stored: Mapping[str, Any]) -> PhaseCentre:
    ra, dec = math.radians(stored["ra_deg"]), math.radians(stored["dec_deg"])
    return PhaseCentre(ra, dec, stored["frame"])


def _illumination(folder: Path, summary: Mapping[str, Any]) -> Illumination:
    centre, reference = _direction(summary["centre"]), summary["reference_hz"]
    if not (beam := summary.get("primary_beam")):
        return Illumination(centre, reference)
    pattern: Any = "auto"
    if beam["from_file"]:
        pattern = ImagedBeam(read_beam_image(folder / BEAM_FILE))
    first = beam["pointings"][0]
    pointing = Pointing(
        _direction(first), first["dish_m"], first["telescope"], first.get("other_dish_m")
    )
    return Illumination(centre, reference, pattern, None if beam["mosaic"] else pointing)


def _plane(path: Path, grid: ImageGrid) -> NDArray[np.float64]:
    pixels = read_fits_image(path).pixels
    if pixels.shape != grid.shape:
        raise AiriError(f"{path}: is not of the size that summary.json gives")
    return pixels.astype(np.float64)


def read_sky(folder: PathLike) -> SkyModel:
    folder = existing(folder)
    path = existing(Path(folder) / "summary.json")
    summary = read_json(path, FORMAT, VERSION, shape=list, points=list)
    if "centre" not in summary:
        raise AiriError(
            f"{folder}: is from an earlier release; give its model.fits, or image again"
        )
    with reading(path, FORMAT):
        grid = ImageGrid(tuple(summary["shape"]), summary["cell_arcsec"] * ARCSEC)
        listed, terms = summary["points"], summary.get("spectral_terms", 0)
        table = np.reshape([[p["row"], p["column"], p["flux_jy"]] for p in listed], (-1, 3))
        points = Points(table[:, :2], table[:, 2])
        spectra = np.reshape([p["spectrum"] for p in listed], (-1, terms)).T if terms else None
        illumination = _illumination(folder, summary)
    model, *maps = (_plane(folder / name, grid) for name in ("model.fits", *SPECTRUM_FILES[:terms]))
    image, spectrum = (
        model - points.image(grid.shape, model != 0),
        np.array(maps) if terms else None,
    )
    return SkyModel(
        image, grid, illumination, spectrum, points, spectra, summary.get("curved_sky", True)
    )
