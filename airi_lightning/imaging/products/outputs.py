"""The folder that an imaging run leaves."""

import math
import platform
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields, is_dataclass, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from airi_lightning import __version__
from airi_lightning.geometry.directions import PhaseCentre, direction_entry
from airi_lightning.geometry.grids import ARCSEC, Beam
from airi_lightning.imaging.calibration.account import account_of
from airi_lightning.imaging.photometry.writing import KERNELS_FILE, write_photometry
from airi_lightning.imaging.products.gain_files import GAIN_FILES, write_gains
from airi_lightning.imaging.products.polarised import StokesImages
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.products.stored_skies import (
    BEAM_FILE,
    NEEDS_KEY,
    ROLE_KEY,
    SPECTRUM_FILES,
    needs,
    parts_listed,
    suits_first_version,
)
from airi_lightning.imaging.products.sub_bands import SUB_BAND_STEM
from airi_lightning.io.files import write_json
from airi_lightning.io.images.beam_images import write_beam_image
from airi_lightning.io.images.fits import STATUS_KEY, write_fits_image
from airi_lightning.io.images.pictures import write_png
from airi_lightning.io.images.preview import Panel, noise_of, sky_sheet
from airi_lightning.io.output.writing import Inputs, PathLike, filling
from airi_lightning.io.source_lists import SOURCE_FILES
from airi_lightning.metrics import log_snr, snr
from airi_lightning.samples.records import Observation

FORMAT, VERSION = "airi-summary", 2
_UNITS = {
    **dict.fromkeys(("model", "uncertainty"), "JY/PIXEL"),
    **dict.fromkeys(("residual", "dirty", "restored", "psf"), "JY/BEAM"),
}

# Files that only some runs have, with the fields that they hold and their units.
_EXTRAS = {
    "spectral_index.fits": ("spectral_index", ""),
    "spectral_index_error.fits": ("spectral_index_error", ""),
    "primary_beam.fits": ("primary_beam", ""),
    "restored_corrected.fits": ("corrected", "JY/BEAM"),
}
# With the fields of `LinearPolarisation`, in its order.
LINEAR_FILES = {
    "polarised_intensity.fits": "JY/BEAM",
    "polarised_fraction.fits": "",
    "polarisation_angle.fits": "deg",
}
_OPTIONAL = [*_EXTRAS, *SPECTRUM_FILES, *LINEAR_FILES]
NOT_MODELS = {*(f"{name}.fits" for name in _UNITS if name != "model"), *_OPTIONAL}


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "ducc0")}
    return {"airi-lightning": __version__, "python": platform.python_version(), **libraries}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, Beam | PhaseCentre):
        return asdict(value)
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape}"
    return value if isinstance(value, int | float | str | None) else str(value)


def settings_of(settings: Any) -> dict[str, Any]:
    """A settings record as plain values."""
    if not is_dataclass(settings):
        return {}
    return {field.name: _plain(getattr(settings, field.name)) for field in fields(settings)}


def scores(result: Reconstruction, truth: NDArray[np.floating]) -> dict[str, float]:
    return {"snr": snr(result.estimate, truth), "log_snr": log_snr(result.estimate, truth)}


def as_imaged(observation: Observation, result: Reconstruction) -> Observation:
    """With the centre, frequency and band that the images belong to."""
    return replace(
        observation,
        phase_centre=result.centre or observation.phase_centre,
        frequency_hz=result.frequency_hz or observation.frequency_hz,
        provenance=result.provenance or observation.provenance,
    )


def preview(
    result: Reconstruction,
    truth: NDArray[np.floating] | None = None,
    observation: Observation | None = None,
) -> Image.Image:
    """Truth, dirty image, model and residual side by side; without a truth, the restored image."""
    dirty = Panel("dirty", result.dirty, "Jy/beam", beam=result.beam)
    residual = Panel("residual", result.residual, "Jy/beam", beam=result.beam)
    if truth is None:
        model = Panel("model", result.model, "Jy/pixel", float(result.model.max()))
        if "absorbed_jy" in result.details:  # The paper's scale would hide what is negative.
            model = model._replace(noise=float(np.abs(result.model).max()) / 1e3)
        restored = Panel("restored", result.restored, "Jy/beam", beam=result.beam)
        panels = [dirty, model, restored._replace(noise=noise_of(result.residual))]
    else:
        model = Panel("model", result.estimate, "Jy/pixel", float(truth.max()))
        panels = [model._replace(title="truth", pixels=truth), dirty, model]
    if result.status == "interrupted":
        panels = [p._replace(title="model (interrupted)") if p is model else p for p in panels]
    observation = observation and as_imaged(observation, result)
    if linear := result.linear:
        title, noise = "polarised intensity and electric vectors", 2 * linear.rms_jy
        angles = np.radians(linear.angle_deg)
        panels += [Panel(title, linear.intensity, "Jy/beam", None, result.beam, noise, angles)]
    return sky_sheet([*panels, residual], result.grid, result.beam, observation)


def _history(summary: Mapping[str, Any], observation: Observation) -> list[str]:
    lines = [", ".join(f"{name} {version}" for name, version in summary["versions"].items())]
    lines += [f"input: {path}" for path in observation.provenance.paths]
    lines += [f"read: {note}" for note in observation.notes]
    chosen = (item for item in summary["settings"].items() if item[1] is not None)
    return [*lines, *(f"{key} = {value}" for key, value in chosen), f"status: {summary['status']}"]


def file_names(uncertainty: bool) -> list[str]:
    images = [f"{name}.fits" for name in _UNITS if uncertainty or name != "uncertainty"]
    return [*images, *SOURCE_FILES, KERNELS_FILE, "preview.png", "summary.json"]


def _images(result: Reconstruction) -> Iterator[tuple[str, NDArray[np.floating], str]]:
    """Each file's name, pixels and unit."""
    files = {f"{name}.fits": (name, unit) for name, unit in _UNITS.items()} | _EXTRAS
    for file, (name, unit) in files.items():
        if (pixels := result.with_stokes_axis(name)) is not None:
            yield file, pixels, unit
    if result.spectrum is not None:
        for file, pixels in zip(SPECTRUM_FILES, result.spectrum, strict=False):
            yield file, pixels, ""
    if linear := result.linear:
        yield from zip(LINEAR_FILES, linear[:3], LINEAR_FILES.values(), strict=True)


def _figures(images: Reconstruction | StokesImages) -> dict[str, float]:
    return {
        "flux_jy": float(images.model.sum(dtype=np.float64)),
        "residual_rms_jy": float(np.sqrt(np.mean(np.square(images.residual, dtype=np.float64)))),
    }


def _polarised_entry(images: StokesImages) -> dict[str, Any]:
    return _figures(images) | {"restored_rms_jy": images.rms_jy} | parts_listed(images.sky)


def _write_sub_bands(
    folder: Path, result: Reconstruction, observation: Observation, history: list[str]
) -> list[dict[str, Any]]:
    """Returns the summary's entries. Each has the share of the band that it has of the weight."""
    known, entries = observation.provenance, []
    for number, band in enumerate(result.sub_bands):
        stem, hertz = f"{SUB_BAND_STEM}{number}", band.frequency_hz
        half = band.share * np.ptp(known.band_hz or 0) / 2
        own = replace(known, band_hz=(hertz - half, hertz + half))
        where = result.grid, observation.phase_centre, hertz, result.beam, own
        for ending, pixels in band.images(result.sky, result.beam, result.grid):
            cards = {STATUS_KEY: result.status, ROLE_KEY: (path := folder / (stem + ending)).stem}
            write_fits_image(path, pixels, "JY/BEAM", *where, history, cards)
        entries += [{"frequency_hz": hertz, "share": band.share, "rms_jy": noise_of(band.residual)}]
    return entries


def write_images(
    folder: PathLike,
    result: Reconstruction,
    observation: Observation,
    truth: NDArray[np.floating] | None = None,
    settings: Mapping[str, Any] | None = None,
    inputs: Inputs = (),
) -> dict[str, Any]:
    """Write the FITS images, catalogue, preview and `summary.json`, and return that summary.

    Only airi's own earlier output is replaced, and never one of the files in `inputs`.
    """
    given, observation = observation, as_imaged(observation, result)
    beam, centre = result.beam, observation.phase_centre
    summary = {
        "format": FORMAT,
        "version": 1 if suits_first_version(result.sky) else VERSION,
        "settings": dict(settings or {}),
        "versions": versions(),
        "read": list(observation.notes),
        "dropped": dict(observation.dropped),
        "centre": direction_entry(centre),
        "reference_hz": observation.frequency_hz,
        "shape": list(result.grid.shape),
        "cell_arcsec": result.grid.cell_rad / ARCSEC,
        "beam_arcsec": [beam.major_rad / ARCSEC, beam.minor_rad / ARCSEC],
        "beam_angle_deg": math.degrees(beam.angle_rad),
        "iterations": result.iterations,
        "status": result.status,
        "seconds": result.seconds,
        **_figures(result),
        **result.details,
        **({} if truth is None else scores(result, truth)),
    }
    if observation.pointings:  # The sky has only one of those that it saw through the same beam.
        summary["pointings"] = [direction_entry(each.centre) for each in observation.pointings]
    if result.calibration:
        summary["self_calibration"] = account_of(result.calibration)
    if result.polarised:
        summary["polarisation"] = {k: _polarised_entry(v) for k, v in result.polarised.items()}
    where = result.grid, centre, observation.frequency_hz
    origin, history = observation.provenance, _history(summary, observation)
    # An earlier run's error bars, spectra, beams and gains do not belong to this model.
    stale = ["uncertainty.fits", *_OPTIONAL, BEAM_FILE, *GAIN_FILES, f"{SUB_BAND_STEM}*.fits"]
    with filling(folder, [*origin.paths, *inputs], stale) as staging:
        for name, pixels, unit in _images(result):
            per_beam = beam if unit == "JY/BEAM" else None
            cards = {STATUS_KEY: result.status, ROLE_KEY: name.removesuffix(".fits")}
            cards |= {NEEDS_KEY: needs(summary)} if name == "model.fits" and needs(summary) else {}
            write_fits_image(staging / name, pixels, unit, *where, per_beam, origin, history, cards)
        if result.sub_bands:
            summary["sub_bands"] = _write_sub_bands(staging, result, observation, history)
        if result.beam_image:
            write_beam_image(staging / BEAM_FILE, result.beam_image)
        if result.calibration:
            write_gains(staging, result.calibration, given, result.sky)
        write_photometry(staging, result, centre, observation.frequency_hz)
        write_png(staging / "preview.png", preview(result, truth, observation))
        write_json(staging / "summary.json", summary)
    return summary
