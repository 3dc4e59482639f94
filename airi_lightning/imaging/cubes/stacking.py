"""The folder that `airi image --cube` leaves: its planes' images, stacked."""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray
from PIL import Image

from airi_lightning.geometry.grids import ARCSEC, Beam, ImageGrid
from airi_lightning.imaging.calibration.account import account_of
from airi_lightning.imaging.calibration.self_calibration import Solved
from airi_lightning.imaging.cubes.moments import MOMENT_FILES, write_moments
from airi_lightning.imaging.cubes.splitting import Cube
from airi_lightning.imaging.cubes.stored import FORMAT, PLANES, VERSION
from airi_lightning.imaging.photometry.writing import write_cube_sources
from airi_lightning.imaging.products.gain_files import GAIN_FILES, write_gains
from airi_lightning.imaging.products.outputs import LINEAR_FILES, versions
from airi_lightning.imaging.products.stored_skies import BEAM_FILE, NEEDS_KEY, SPECTRUM_FILES
from airi_lightning.io.files import write_json
from airi_lightning.io.images.fits import STATUS_KEY
from airi_lightning.io.images.fits_cube import write_fits_cube
from airi_lightning.io.images.pictures import write_png
from airi_lightning.io.images.preview import Panel, noise_of, sky_sheet
from airi_lightning.io.output.writing import filling
from airi_lightning.io.source_lists import SOURCE_FILES
from airi_lightning.samples.records import Observation

Summary = dict[str, Any]

_STACKED = (
    *("model", "restored", "residual", "dirty", "psf"),
    *("uncertainty", "primary_beam", "restored_corrected"),
    *(name.removesuffix(".fits") for name in LINEAR_FILES),
)
_OF_THE_CONTINUUM = {
    "continuum.fits": "restored.fits",
    "continuum_corrected.fits": "restored_corrected.fits",
}
_OF_ANY_RUN = [
    *(*_OF_THE_CONTINUUM, *MOMENT_FILES, *SOURCE_FILES),
    *(f"{name}.fits" for name in (*_STACKED, "spectral_index")),
    *(*SPECTRUM_FILES, BEAM_FILE, *GAIN_FILES, "preview.png", "summary.json"),
]
_OF_A_PLANE = (
    *("status", "visibilities", "flux_jy", "absorbed_jy", "residual_rms_jy", "thermal_rms_jy"),
    *("beam_arcsec", "beam_angle_deg", "iterations", "seconds", "warnings", "reference_hz"),
    "self_calibration",
)
_OF_THE_GRID = "centre", "shape", "cell_arcsec"


def _beam(summary: Summary) -> Beam:
    major, minor = summary["beam_arcsec"]
    return Beam(major * ARCSEC, minor * ARCSEC, math.radians(summary["beam_angle_deg"]))


def _beams(summaries: Sequence[Summary | None]) -> list[Beam]:
    """A blank plane takes its nearest neighbour's, since readers want one for each."""
    known = {k: _beam(summary) for k, summary in enumerate(summaries) if summary}
    numbers = np.array(list(known))
    return [known[numbers[np.abs(numbers - k).argmin()]] for k in range(len(summaries))]


def _pixels(path: Path, stokes: int = 0) -> NDArray[np.float32]:
    with fits.open(path) as units:
        return np.array(units[0].data[stokes, 0], np.float32)


def _preview(
    folders: Sequence[Path], grid: ImageGrid, beam: Beam, observation: Observation
) -> Image.Image:
    def of(name: str) -> Iterator[NDArray[np.float32]]:
        return (np.nan_to_num(_pixels(folder / f"{name}.fits")) for folder in folders)

    def mean(name: str) -> Any:
        return sum(of(name)) / len(folders)

    extreme = np.zeros(grid.shape, np.float32)
    for plane in of("restored"):
        extreme = np.where(np.abs(plane) > np.abs(extreme), plane, extreme)
    residual = mean("residual")
    panels = [
        Panel("dirty, mean", mean("dirty"), "Jy/beam", beam=beam),
        Panel("restored, mean", mean("restored"), "Jy/beam", beam=beam, noise=noise_of(residual)),
        Panel("restored, signed peak", extreme, "Jy/beam", beam=beam),
        Panel("residual, mean", residual, "Jy/beam", beam=beam),
    ]
    return sky_sheet(panels, grid, beam, observation)


def _entries(cube: Cube, summaries: Sequence[Summary | None], root: str) -> Iterator[Summary]:
    for k, (plane, summary) in enumerate(zip(cube.planes, summaries, strict=True)):
        entry: Summary = {"frequency_hz": cube.axis.frequency_hz(k)}
        entry["channels"] = [channel._asdict() for channel in cube.axis.planes[k]]
        if plane and summary:
            entry["folder"] = f"{root}{PLANES}/{plane.folder.name}"
            entry |= {key: summary[key] for key in _OF_A_PLANE if key in summary}
            for name, own in summary.get("polarisation", {}).items():
                figures = {key: own[key] for key in _OF_A_PLANE if key in own}
                entry.setdefault("polarisation", {})[name] = figures
        yield {"status": "failed" if plane else "no data"} | entry


def _write_cube(
    staging: Path,
    cube: Cube,
    summaries: Sequence[Summary | None],
    observation: Observation,
    root: str,
    continuum: Path | None,
) -> Summary:
    """`root` leads from its folder to the one that holds the planes."""
    axis, beams = cube.axis, _beams(summaries)
    folders = [p.folder if p and s else None for p, s in zip(cube.planes, summaries, strict=True)]
    imaged, entries = list(filter(None, folders)), list(_entries(cube, summaries, root))
    first = next(filter(None, summaries))
    grid = ImageGrid(tuple(first["shape"]), first["cell_arcsec"] * ARCSEC)
    middle_hz = axis.frequency_hz((len(folders) - 1) / 2)
    status = "incomplete" if any(e["status"] == "failed" for e in entries) else "completed"
    cards: dict[str, Any] = {"CRVAL3": axis.first_hz, "CDELT3": axis.step_hz, STATUS_KEY: status}
    cards["RESTFRQ"] = cube.rest_frequency_hz or middle_hz
    blank = np.full(grid.shape, np.nan, np.float32)
    for name in (f"{name}.fits" for name in _STACKED):
        if all((folder / name).exists() for folder in imaged):
            header = fits.getheader(imaged[0] / name)
            order = product(range(header["NAXIS4"]), folders)
            planes = (
                _pixels(folder / name, stokes) if folder else blank for stokes, folder in order
            )
            if continuum and name == "model.fits":
                header[NEEDS_KEY] = " and ".join(filter(None, ["continuum", header.get(NEEDS_KEY)]))
            write_fits_cube(staging / name, header, cards, planes, beams)
    if len(set(beams)) == 1 and len(imaged) > 1 and first["settings"].get("beam"):
        write_moments(staging, summaries)
    listed = ((k, axis.frequency_hz(k), folder) for k, folder in enumerate(folders) if folder)
    write_cube_sources(staging, listed, beams[len(beams) // 2])
    shown = replace(observation, frequency_hz=middle_hz)
    write_png(staging / "preview.png", _preview(imaged, grid, beams[len(beams) // 2], shown))
    return {
        **{key: first[key] for key in _OF_THE_GRID},
        "status": status,
        "spectral_frame": axis.planes[0][0].frame,
        "rest_frequency_hz": cube.rest_frequency_hz,
        "step_hz": axis.step_hz,
        "planes": entries,
    }


def write_cubes(
    folder: Path,
    cubes: Sequence[Cube],
    summaries: Mapping[Path, Summary],
    observation: Observation,
    settings: Mapping[str, Any],
    inputs: Sequence[object] = (),
    solved: Solved | None = None,
    continuum: Path | None = None,
) -> dict[Path, Summary]:
    """One cube goes into the folder itself, and several into subfolders that its summary lists.

    `summaries` are those of the finished planes, by folder. A cube with none is left out.
    `continuum` is the folder of the image that was subtracted.
    """
    # The first version's readers would predict the lines alone.
    common = {"format": FORMAT, "version": VERSION if continuum else 1, "settings": dict(settings)}
    common |= {"versions": versions(), "read": list(observation.notes)}
    common |= {"dropped": dict(observation.dropped)}
    common |= {"self_calibration": account_of(solved.calibration)} if solved else {}
    written: dict[Path, Summary] = {}

    def subtracted(root: str) -> Summary:
        return {"continuum": {"folder": f"{root}{PLANES}/{continuum.name}"}} if continuum else {}

    def add_shared(staging: Path) -> None:
        if solved:
            write_gains(staging, solved.calibration, observation, solved.sky)
        for name, source in _OF_THE_CONTINUUM.items():
            if continuum and (continuum / source).exists():
                shutil.copyfile(continuum / source, staging / name)

    for number, cube in enumerate(cubes):
        own = [summaries.get(plane.folder) if plane else None for plane in cube.planes]
        if not any(own):
            continue
        target, root = (folder, "") if len(cubes) == 1 else (folder / f"cube-{number}", "../")
        with filling(target, inputs, stale=_OF_ANY_RUN) as staging:
            entries = _write_cube(staging, cube, own, observation, root, continuum)
            written[target] = common | subtracted(root) | entries
            write_json(staging / "summary.json", written[target])
            if len(cubes) == 1:
                add_shared(staging)
    if len(cubes) > 1:
        with filling(folder, inputs, stale=_OF_ANY_RUN) as staging:
            listing = subtracted("") | {"cubes": [path.name for path in written]}
            write_json(staging / "summary.json", common | listing)
            add_shared(staging)
    return written
