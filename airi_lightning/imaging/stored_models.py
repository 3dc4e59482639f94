"""Models that can be predicted: an output folder, a cube's folder, or any imager's FITS file."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.imaging import cube_format, outputs
from airi_lightning.imaging.sky_files import read_sky
from airi_lightning.io.files import existing, read_json
from airi_lightning.io.fits import STATUS_KEY
from airi_lightning.io.fits_planes import Planes, open_planes
from airi_lightning.io.ownership import stamp_of
from airi_lightning.physics.components import Component, component_visibilities
from airi_lightning.physics.projected import ProjectedModel
from airi_lightning.records import PhaseCentre, Pointing

# From uvw in wavelengths, frequencies, and those samples' phase centre and pointing.
Sky = Callable[[NDArray[np.float64], Any, PhaseCentre, Pointing], NDArray[np.complex128]]

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6}
_UNFINISHED = "interrupted", "diverged", "incomplete"


class Layer(NamedTuple):
    """The model over a band. `load` gives a sky for each Stokes parameter, from 1 for I."""

    load: Callable[[], Mapping[int, Sky]]
    frequency_hz: float = 0.0
    width_hz: float = math.inf


class Model(NamedTuple):
    """It reaches `radius_rad` from `centre`. `spectral_frame` is that of a cube.

    `pointings` are those of the data that were imaged, where they are known.
    """

    layers: list[Layer]
    centre: PhaseCentre
    radius_rad: float
    cell_rad: float
    spectral_frame: str | None = None
    pointings: tuple[PhaseCentre, ...] = ()


def folder_sky(folder: Path) -> Sky:
    """With the sources beyond the image that were subtracted."""
    sky = read_sky(folder)
    summary = read_json(folder / "summary.json", outputs.FORMAT, outputs.VERSION)
    outliers = [Component.from_summary(entry) for entry in summary.get("outliers") or ()]

    def visibilities(uvw: Any, hertz: Any, centre: PhaseCentre, pointing: Pointing) -> Any:
        values = sky.visibilities(uvw, hertz, centre, pointing)
        return values + component_visibilities(outliers, uvw, hertz, centre) if outliers else values

    return visibilities


def _stokes_i(folder: Path | None) -> Mapping[int, Sky]:
    return {1: folder_sky(folder)} if folder else {}


def _jansky(planes: Planes) -> float:
    """The pixels' unit. WSClean labels its models per beam too."""
    header = planes.header
    unit = str(header.get("BUNIT") or "Jy").strip()
    match = re.fullmatch(r"([mu]?)jy(/pix(el)?| pix(el)?-1|/beam| beam-1)?", unit, re.IGNORECASE)
    restored = header.get("BMAJ") or header.get("CASAMBM")
    by_wsclean = "WSClean" in str(header.get("ORIGIN")) and "model" in planes.path.name
    if (
        not match
        or match[1] not in _PREFIXES
        or ("beam" in unit.lower() and restored and not by_wsclean)
    ):
        raise AiriError(f"{planes.path}: is in {unit}, and a model is in Jy/pixel")
    return _PREFIXES[match[1]]


def _placed(planes: Planes, layers: list[Layer]) -> Model:
    header, (centre, origin, steps) = planes.header, planes.projection()
    if header.get(STATUS_KEY) in _UNFINISHED:
        message = f"{planes.path}: is from a run that ended as {header[STATUS_KEY]}"
        warnings.warn(message, AiriWarning, stacklevel=2)
    sizes, shape = np.linalg.norm(steps, axis=1), np.array([header["NAXIS2"], header["NAXIS1"]])
    radius = float(np.linalg.norm(np.maximum(np.abs(origin), np.abs(shape - origin)) * sizes))
    frame = str(header.get("SPECSYS", "")).strip() or None if len(planes) > 1 else None
    return Model(layers, centre, math.asin(min(radius, 1)), float(sizes.max()), frame)


def _fits_model(planes: Planes, through_beam: bool) -> Model:
    if not set(planes.stokes) <= {1, 2, 3, 4}:
        raise AiriError(f"{planes.path}: holds correlations, and a model has I, Q, U or V")
    projection, unit = planes.projection(), _jansky(planes)

    def load(plane: int) -> Mapping[int, Sky]:
        return {
            code: ProjectedModel(
                unit * planes.pixels(plane, k), projection, through_beam
            ).visibilities
            for k, code in enumerate(planes.stokes)
        }

    if len(planes) == 1:
        return _placed(planes, [Layer(cache(partial(load, 0)))])
    hertz = planes.frequencies_hz()
    bands = enumerate(zip(hertz.tolist(), np.abs(np.gradient(hertz)).tolist(), strict=True))
    return _placed(planes, [Layer(partial(load, k), *band) for k, band in bands])


def _folder_model(folder: Path) -> Model:
    if not (folder / "summary.json").is_file():
        raise AiriError(f"{folder}: holds no summary.json, so it is not an output of `airi image`")
    if stamp_of(folder / "summary.json") != cube_format.FORMAT:
        skies, image = _stokes_i(folder), folder
        layers = [Layer(lambda: skies)]
    else:
        stored = list(cube_format.stored_planes(folder))
        if lost := [p.folder for p in stored if p.folder and not p.folder.is_dir()]:
            raise AiriError(f"{lost[0]}: is missing; image again, or give the cube's model.fits")
        layers = [Layer(partial(_stokes_i, p.folder), p.frequency_hz, p.width_hz) for p in stored]
        image = next((path.parent for path in sorted(folder.glob("cube-*/model.fits"))), folder)
    with open_planes(existing(image / "model.fits")) as planes:
        return _placed(planes, layers)


def own_folder(path: Path) -> Path | None:
    """The output folder of an unchanged `model.fits`, which knows more than its pixels."""
    if path.name != "model.fits" or stamp_of(path) != "airi-image":
        return None
    summary = path.with_name("summary.json")
    if stamp_of(summary) == cube_format.FORMAT:
        planes = cube_format.stored_planes(path.parent)
        whole = all(plane.folder.is_dir() for plane in planes if plane.folder)
    else:
        ours = stamp_of(summary) == outputs.FORMAT
        whole = ours and "centre" in read_json(summary, outputs.FORMAT, outputs.VERSION)
    return path.parent if whole else None


@contextmanager
def open_model(path: Path, through_beam: bool = False) -> Iterator[Model]:
    """`through_beam` takes a FITS file as the true sky. A folder knows what its model is."""
    if path.is_dir():
        if through_beam:
            raise AiriError(f"{path}: a folder's model already has its primary beam")
        yield _folder_model(path)
        return
    with open_planes(path) as planes:
        yield _fits_model(planes, through_beam)
