"""Models that can be predicted: an output folder, a cube's folder, or any imager's FITS file."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.directions import PhaseCentre, in_image_frame, offset
from airi_lightning.geometry.grids import Patch
from airi_lightning.imaging.cubes import stored as cube_format
from airi_lightning.imaging.products import outputs, stored_skies
from airi_lightning.imaging.products.stored_skies import NEEDS_BEAMS, NEEDS_KEY, ROLE_KEY, Summary
from airi_lightning.imaging.products.sub_bands import SUB_BAND_STEM
from airi_lightning.imaging.resources import require_room_for_sky
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.io.files import existing, read_json, reading
from airi_lightning.io.images.fits import STATUS_KEY
from airi_lightning.io.images.fits_planes import Planes, open_planes
from airi_lightning.io.output.ownership import CREATOR, stamp_of
from airi_lightning.sky.model import Sky

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6}
_UNFINISHED = "interrupted", "diverged", "incomplete"
_WSCLEANS_OTHERS = re.compile(r"-(dirty|psf|residual|image|beam(-\w+)?)(-pb)?$")
_SAME_PLACE = 1e-3  # Pixels.
_ANY_HZ = 1e10  # The reference of a flat spectrum, at which any dish has a beam.


class Layer(NamedTuple):
    """The model over a band. `load` gives a sky for each Stokes parameter, from 1 for I.

    It gives none for a blank plane.
    """

    load: Callable[[], Mapping[int, Sky]]
    frequency_hz: float = 0.0
    width_hz: float = math.inf


class Model(NamedTuple):
    """It reaches `radius_rad` from `centre`. `spectral_frame` is that of a cube.

    `pointings` are those of the data that were imaged, where they are known. `continuum` is what
    was subtracted before a cube was imaged, and adds to every layer.
    """

    layers: list[Layer]
    centre: PhaseCentre
    radius_rad: float
    cell_rad: float
    spectral_frame: str | None = None
    pointings: tuple[PhaseCentre, ...] = ()
    continuum: Mapping[int, Sky] | None = None


def _require_a_model(planes: Planes) -> None:
    header, stem = planes.header, planes.path.stem
    role = header.get(ROLE_KEY) or stem
    is_other = f"{role}.fits" in outputs.NOT_MODELS or str(role).startswith(SUB_BAND_STEM)
    ours = header.get("ORIGIN") == CREATOR and is_other
    if ours or ("WSClean" in str(header.get("ORIGIN")) and _WSCLEANS_OTHERS.search(stem)):
        raise AiriError(f"{planes.path}: is a {role} image, not a model in Jy/pixel")
    if not set(planes.stokes) <= {1, 2, 3, 4}:
        raise AiriError(f"{planes.path}: holds correlations, and a model has I, Q, U or V")


def _jansky(planes: Planes) -> float:
    """The pixels' unit. WSClean labels its models per beam too."""
    header = planes.header
    unit = str(header.get("BUNIT", "Jy") or "").strip()
    match = re.fullmatch(r"([mu]?)jy(/pix(el)?| pix(el)?-1|/beam| beam-1)?", unit, re.IGNORECASE)
    restored = header.get("BMAJ") or header.get("CASAMBM")
    by_wsclean = "WSClean" in str(header.get("ORIGIN")) and "model" in planes.path.name
    if (
        not match
        or match[1] not in _PREFIXES
        or ("beam" in unit.lower() and restored and not by_wsclean)
    ):
        found = f"is in {unit}" if unit else "has no unit"
        raise AiriError(f"{planes.path}: {found}, and a model is in Jy/pixel")
    return _PREFIXES[match[1]]


def _placing(planes: Planes) -> tuple[PhaseCentre, Patch]:
    centre, origin, steps = planes.projection()
    return centre, Patch((planes.header["NAXIS2"], planes.header["NAXIS1"]), origin, steps)


def _is_on_grid_of(summary: Summary, planes: Planes) -> bool:
    """Summaries before version 0.3 place no grid, and have nothing to add to the pixels."""
    if "centre" not in summary or planes.stokes != [1, 2, 3, 4][: len(planes.stokes)]:
        return False
    (grid, centre), (own, patch) = stored_skies.grid_of(summary), _placing(planes)
    centre, angle = in_image_frame(centre)
    turned = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    written, slack = Patch.of(grid), _SAME_PLACE * grid.cell_rad
    return (
        patch.shape == written.shape
        and np.allclose(patch.origin, written.origin, 0, _SAME_PLACE)
        and np.allclose(patch.steps, written.steps @ turned, 0, slack / max(grid.shape))
        and math.hypot(*offset(own, centre)[:2]) < slack
    )


class _Source(NamedTuple):
    """The folder that one plane was imaged into."""

    folder: Path
    summary: Summary


def _source_in(folder: Path | None) -> _Source | None:
    if folder is None or stamp_of(path := folder / "summary.json") != outputs.FORMAT:
        return None
    return _Source(folder, read_json(path, outputs.FORMAT, outputs.VERSION))


def _sources(planes: Planes) -> list[_Source | None]:
    """For each plane, what `airi image` left beside the file, if that is about its grid."""
    folder = planes.path.parent
    if planes.header.get("ORIGIN") != CREATOR:
        return [None] * len(planes)
    found = [_source_in(folder)]
    if stamp_of(folder / "summary.json") == cube_format.FORMAT:
        stored = list(cube_format.stored_planes(folder))
        hertz = planes.frequencies_hz() if len(planes) > 1 else [planes.header.get("CRVAL3", 0)]
        at = [[p for p in stored if abs(p.frequency_hz - f) < 1e-3 * p.width_hz] for f in hertz]
        found = [_source_in(own[0].folder) if own else None for own in at]
    first = next(filter(None, found), None)
    with reading(folder / "summary.json", "a summary of `airi image`"):
        fits = first and len(found) == len(planes) and _is_on_grid_of(first.summary, planes)
    return found if fits else [None] * len(planes)


def _is_as_written(pixels: NDArray[np.float32], summary: Summary) -> bool:
    return math.isclose(pixels.sum(dtype=np.float64), summary["flux_jy"], rel_tol=1e-12)


def _own_sky(planes: Planes, plane: int, stokes: int, source: _Source, whole: bool) -> Sky:
    """Only the `whole` folder, or a model as it was written, stands for the outliers too."""
    known = stored_skies.by_stokes(source.summary)
    added = {**source.summary, "points": [], "outliers": [], "flux_jy": math.nan}
    summary = known[stokes] if stokes < len(known) else added
    pixels, unit = planes.pixels(plane, stokes), _jansky(planes)
    unchanged = unit == 1 and _is_as_written(pixels, summary)
    if whole and unchanged:  # A cube's plane may have been edited in its own folder.
        with open_planes(existing(source.folder / "model.fits")) as own:
            pixels = own.pixels(0, stokes)
    sky = stored_skies.stored_sky(source.folder, summary, unit * pixels.astype(float))
    if sky.outliers and not (whole or unchanged):
        message = f"{planes.path}: was edited, so the sources beyond it are left out"
        warnings.warn(f"{message}; give its folder to predict them too", AiriWarning, stacklevel=2)
        sky = replace(sky, outliers=())
    return sky


def _own_skies(planes: Planes, plane: int, source: _Source, whole: bool) -> Mapping[int, Sky]:
    codes = () if planes.is_blank(plane) else planes.stokes
    return {code: _own_sky(planes, plane, code - 1, source, whole) for code in codes}


def _plain_skies(planes: Planes, plane: int, through_beam: bool) -> Mapping[int, Sky]:
    (centre, patch), unit = _placing(planes), _jansky(planes)
    lit = Illumination(centre, _ANY_HZ, "required" if through_beam else None)
    flat_spectrum = np.zeros((0, *patch.shape)) if through_beam else None
    return {
        code: Sky(unit * planes.pixels(plane, k), patch, lit, flat_spectrum)
        for k, code in enumerate(() if planes.is_blank(plane) else planes.stokes)
    }


def _require_enough(planes: Planes, sources: list[_Source | None], through_beam: bool) -> None:
    needs = planes.header.get(NEEDS_KEY)
    unexplained = (k for k, source in enumerate(sources) if not source)
    if needs and not (through_beam and needs == NEEDS_BEAMS):
        for _ in (k for k in unexplained if planes.pixels(k).any()):
            raise AiriError(
                f"{planes.path}: cannot be predicted without the {needs} that it was fitted with; "
                "keep it on its own grid, beside the other files that `airi image` wrote"
            )


def _continuum(folder: Path) -> Mapping[int, Sky] | None:
    """Of the cube in this folder."""
    if not (own := cube_format.stored_continuum(folder)):
        return None
    if not (source := _source_in(own)):
        raise AiriError(f"{folder}: cannot be predicted without its continuum, which was in {own}")
    with open_planes(existing(own / "model.fits")) as planes:
        return _own_skies(planes, 0, source, True)


def _file_model(planes: Planes, whole: bool, through_beam: bool) -> Model:
    _require_a_model(planes)
    require_room_for_sky(planes)
    _jansky(planes)
    header, (centre, patch) = planes.header, _placing(planes)
    if header.get(STATUS_KEY) in _UNFINISHED:
        message = f"{planes.path}: is from a run that ended as {header[STATUS_KEY]}"
        warnings.warn(message, AiriWarning, stacklevel=2)
    sources = _sources(planes)
    first = next(filter(None, sources), None)
    if through_beam and first and first.summary.get("primary_beam"):
        through_beam = False  # Its folder knows its beams.
    sources = [None] * len(planes) if through_beam else sources
    _require_enough(planes, sources, through_beam)
    loads: list[Any] = [
        partial(_own_skies, planes, k, source, whole)
        if source
        else partial(_plain_skies, planes, k, through_beam)
        for k, source in enumerate(sources)
    ]
    layers, frame = [Layer(cache(loads[0]))], None
    is_our_cube = first and first.folder != planes.path.parent
    if len(planes) > 1 or is_our_cube:
        hertz = planes.frequencies_hz() if len(planes) > 1 else np.array([header["CRVAL3"]])
        widths = np.abs(np.gradient(hertz) if len(planes) > 1 else [header["CDELT3"]])
        layers = list(map(Layer, loads, hertz.tolist(), widths.tolist()))
        frame = str(header.get("SPECSYS", "")).strip() or None
    pointings = stored_skies.imaged_pointings(first.summary) if first else ()
    radius = math.asin(min(patch.reach, 1))
    continuum = _continuum(planes.path.parent) if is_our_cube else None
    return Model(layers, centre, radius, float(patch.cells_rad.max()), frame, pointings, continuum)


def _model_files(folder: Path) -> list[Path]:
    if not (path := folder / "summary.json").is_file():
        raise AiriError(f"{folder}: holds no summary.json, so it is not an output of `airi image`")
    names = ["."]
    if stamp_of(path) == cube_format.FORMAT:
        names = read_json(path, cube_format.FORMAT, cube_format.VERSION).get("cubes", names)
    else:
        read_json(path, outputs.FORMAT, outputs.VERSION)
    return [existing(folder / name / "model.fits") for name in names]


@contextmanager
def open_model(path: Path, through_beam: bool = False) -> Iterator[Model]:
    """`through_beam` takes a FITS file as the true sky. A folder knows what its model is."""
    if (whole := path.is_dir()) and through_beam:
        raise AiriError(f"{path}: a folder's model already has its primary beam")
    with ExitStack() as stack:
        files = [
            stack.enter_context(open_planes(p)) for p in (_model_files(path) if whole else [path])
        ]
        models = [_file_model(planes, whole, through_beam) for planes in files]
        yield models[0]._replace(layers=[layer for model in models for layer in model.layers])
