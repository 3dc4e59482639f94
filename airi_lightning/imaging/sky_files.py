"""The sky of an output folder, rebuilt with its spectrum, points and beam."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.imaging.outputs import FORMAT, VERSION
from airi_lightning.io.files import PathLike, existing, read_json, reading
from airi_lightning.io.fits import read_fits_image
from airi_lightning.physics.points import Points
from airi_lightning.physics.sky_model import Illumination, SkyModel
from airi_lightning.records import ARCSEC, ImageGrid, PhaseCentre


def _direction(stored: Mapping[str, Any]) -> PhaseCentre:
    ra, dec = math.radians(stored["ra_deg"]), math.radians(stored["dec_deg"])
    return PhaseCentre(ra, dec, stored["frame"])


def read_sky(folder: PathLike) -> SkyModel:
    folder = existing(folder)
    path = existing(Path(folder) / "summary.json")
    summary = read_json(path, FORMAT, VERSION, shape=list, points=list)
    if "centre" not in summary:
        raise AiriError(
            f"{folder}: is from an earlier release; give its model.fits, or image again"
        )
    model = read_fits_image(folder / "model.fits").pixels.astype(np.float64)
    with reading(path, FORMAT):
        grid = ImageGrid(tuple(summary["shape"]), summary["cell_arcsec"] * ARCSEC)
        table = np.reshape(
            [[p["row"], p["column"], p["flux_jy"]] for p in summary["points"]], (-1, 3)
        )
        points = Points(table[:, :2], table[:, 2])
        illumination = Illumination(_direction(summary["centre"]), summary["reference_hz"])
    image = model - points.image(grid.shape, model != 0)
    return SkyModel(image, grid, illumination, points=points)
