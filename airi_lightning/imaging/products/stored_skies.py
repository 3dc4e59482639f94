"""What a model's pixels do not say of its sky: into `summary.json`, and back.

The pixels decide what is there. A summary only moves their flux to its exact place, and adds its
spectrum and beam, so that an edited model is predicted as it now stands.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre, direction_entry, stored_direction
from airi_lightning.geometry.grids import ARCSEC, ImageGrid, Patch
from airi_lightning.instrument.illumination import Illumination
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.instrument.primary_beams import ImagedBeam
from airi_lightning.io.files import reading
from airi_lightning.io.images.beam_images import read_beam_image
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.sky.components import Component
from airi_lightning.sky.model import Sky
from airi_lightning.sky.points import Points

SPECTRUM_FILES, BEAM_FILE = ("model_index.fits", "model_curvature.fits"), "beam_pattern.fits"
ROLE_KEY = "AIRIROLE"  # The name that an image was written under.
NEEDS_KEY = "AIRINEED"  # What a model's file cannot be predicted without.
NEEDS_BEAMS = "beams"
_ROUNDING = 1e-5

Summary = Mapping[str, Any]


def parts_listed(sky: Sky) -> dict[str, Any]:
    """The summary's entries for the points and the outliers."""
    points = sky.points
    rows = zip(points.positions.tolist(), points.fluxes_jy.tolist(), strict=True)
    listed: Any = [{"row": row, "column": column, "flux_jy": flux} for (row, column), flux in rows]
    under = sky.pixels.ravel()[points.corners(sky.patch.shape)[0]]
    for entry, pixels in zip(listed, under.tolist(), strict=True):
        entry["under_jy"] = pixels
    if sky.spectrum is not None:
        own, beneath = sky.point_spectra.T.tolist(), points.sample(sky.spectrum).T.tolist()
        for entry, terms, of_pixels in zip(listed, own, beneath, strict=True):
            entry |= {"spectrum": terms, "under_spectrum": of_pixels}
    return {"points": listed, "outliers": [outlier.summary() for outlier in sky.outliers]}


def described(sky: Sky) -> dict[str, Any]:
    """All of the summary's entries for a sky."""
    illumination, pointings = sky.illumination, sky.pointings
    entries = parts_listed(sky) | {
        "spectral_terms": 0 if sky.spectrum is None else len(sky.spectrum),
        "curved_sky": sky.w_term,
        "pointings": [direction_entry(pointing.centre) for pointing in pointings],
    }
    if beam := illumination.beam(pointings[0]):
        entries["primary_beam"] = {
            "name": beam.name,
            "from_file": isinstance(beam, ImagedBeam),
            "mosaic": illumination.apparent is None,
            "pointings": [
                direction_entry(p.centre)
                | {"dish_m": p.dish_m, "other_dish_m": p.other_dish_m, "telescope": p.telescope}
                for p in pointings
            ],
        }
    return entries


def suits_first_version(sky: Sky) -> bool:
    """Its readers give each pointing all of the outliers, and each point its pixels' spectrum."""
    has_coloured_points = sky.spectrum is not None and len(sky.points) > 0
    return not has_coloured_points and all(each.pointing is None for each in sky.outliers)


def needs(summary: Summary) -> str:
    """Without these, its pixels alone would give other visibilities."""
    wanted = {
        "spectrum": summary.get("spectral_terms"),
        NEEDS_BEAMS: summary.get("primary_beam", {}).get("mosaic"),
        "flat sky": not summary.get("curved_sky", True),
    }
    return " and ".join(name for name, is_needed in wanted.items() if is_needed)


def imaged_pointings(summary: Summary) -> tuple[PhaseCentre, ...]:
    listed = summary.get("pointings") or summary.get("primary_beam", {}).get("pointings", ())
    return tuple(map(stored_direction, listed))


def grid_of(summary: Summary) -> tuple[ImageGrid, PhaseCentre]:
    grid = ImageGrid(tuple(summary["shape"]), summary["cell_arcsec"] * ARCSEC)
    return grid, stored_direction(summary["centre"])


def _pointings(summary: Summary) -> tuple[Pointing, ...]:
    return tuple(
        Pointing(stored_direction(p), p["dish_m"], p["telescope"], p.get("other_dish_m"))
        for p in summary.get("primary_beam", {}).get("pointings", ())
    )


def _illumination(folder: Path, summary: Summary) -> Illumination:
    centre, reference = stored_direction(summary["centre"]), summary["reference_hz"]
    if not (beam := summary.get("primary_beam")):
        return Illumination(centre, reference)
    pattern: Any = ImagedBeam(read_beam_image(folder / BEAM_FILE)) if beam["from_file"] else "auto"
    return Illumination(
        centre, reference, pattern, None if beam["mosaic"] else _pointings(summary)[0]
    )


def _spectrum(folder: Path, terms: int, grid: ImageGrid) -> NDArray[np.float64]:
    maps = {name: read_fits_image(folder / name).pixels for name in SPECTRUM_FILES[:terms]}
    for name in (name for name, pixels in maps.items() if pixels.shape != grid.shape):
        raise AiriError(f"{folder / name}: is not of the size that summary.json gives")
    return np.array([*maps.values()], np.float64)


def _still_held(points: Points, under: NDArray[np.floating], model: NDArray[np.floating]) -> Points:
    """With as much of each one's flux as its pixels now hold, beside what lay `under` it."""
    indices, _ = points.corners((model.shape[0], model.shape[1]))
    own, held = (each.ravel()[indices] for each in (points.image(model.shape, model != 0), model))
    written = own + under
    shares = np.divide(held, written, out=np.ones_like(own), where=own * written != 0)
    return replace(points, fluxes_jy=points.fluxes_jy * shares.min(1).clip(0, 1) * own.any(1))


def by_stokes(summary: Summary) -> list[Summary]:
    """What it says of I, and then of each other Stokes parameter, in the same terms."""
    return [summary, *({**summary, **own} for own in summary.get("polarisation", {}).values())]


def stored_points(summary: Summary, model: NDArray[np.floating]) -> Points:
    listed = summary.get("points", ())
    rows = [[p["row"], p["column"], p["flux_jy"], *p.get("under_jy", [0] * 4)] for p in listed]
    table = np.reshape(rows, (-1, 7))
    return _still_held(Points(table[:, :2], table[:, 2]), table[:, 3:], model)


def _with_spectra(points: Points, summary: Summary, maps: NDArray[np.floating]) -> Points:
    """Each has its own, unless the maps were edited where it lies."""
    spectra = points.sample(maps)
    for own, entry in zip(spectra.T, summary.get("points", ()), strict=True):
        if np.allclose(own, entry.get("under_spectrum", np.inf), 0, _ROUNDING):
            own[:] = entry["spectrum"]
    return replace(points, spectra=spectra)


def stored_sky(folder: Path, summary: Summary, model: NDArray[np.floating]) -> Sky:
    """Of a `model` on the summary's grid, with the other files of its folder."""
    with reading(folder / "summary.json", "a summary of `airi image`"):
        grid, illumination = grid_of(summary)[0], _illumination(folder, summary)
        points, pointings = stored_points(summary, model), _pointings(summary)
        outliers = tuple(map(Component.from_summary, summary.get("outliers") or ()))
    terms = summary.get("spectral_terms")
    spectrum = _spectrum(folder, terms, grid) if terms else None
    if spectrum is not None:
        with reading(folder / "summary.json", "a summary of `airi image`"):
            points = _with_spectra(points, summary, spectrum)
    return Sky(
        model - points.image(grid.shape, model != 0),
        Patch.of(grid),
        illumination,
        spectrum,
        points,
        outliers,
        summary.get("curved_sky", True),
        pointings,
    )
