"""The folder that an imaging run leaves."""

import math
import platform
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from airi_lightning import __version__
from airi_lightning.io.files import PathLike, filling, write_json
from airi_lightning.io.fits import write_fits_image
from airi_lightning.io.pictures import linear_panel, log_panel, side_by_side, write_png
from airi_lightning.metrics import log_snr, snr
from airi_lightning.records import ARCSEC, Observation, Reconstruction

FORMAT, VERSION = "airi-summary", 1
_UNITS = {
    **dict.fromkeys(("model", "uncertainty"), "JY/PIXEL"),
    **dict.fromkeys(("residual", "dirty", "restored", "psf"), "JY/BEAM"),
}


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "finufft")}
    return {"airi-lightning": __version__, "python": platform.python_version(), **libraries}


def settings_of(settings: Any) -> dict[str, Any]:
    """A settings record as plain values."""
    if not is_dataclass(settings):
        return {}
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    plain = int | float | str | tuple | None
    return {key: value if isinstance(value, plain) else str(value) for key, value in values.items()}


def scores(result: Reconstruction, truth: NDArray[np.floating]) -> dict[str, float]:
    return {"snr": snr(result.estimate, truth), "log_snr": log_snr(result.estimate, truth)}


def preview(result: Reconstruction, truth: NDArray[np.floating] | None = None) -> Image.Image:
    """Truth, dirty image, model and residual side by side; without a truth, the restored image."""
    peak = None if truth is None else float(truth.max())
    panels = {} if truth is None else {"truth (log)": log_panel(truth)}
    panels["dirty (linear)"] = linear_panel(result.dirty)
    panels["model (log)"] = log_panel(result.model if truth is None else result.estimate, peak)
    if truth is None:
        panels["restored (log)"] = log_panel(result.restored)
    limit = float(np.abs(result.residual).max())
    panels[f"residual (linear, to {limit:.2g} Jy/beam)"] = linear_panel(result.residual)
    return side_by_side(panels)


def write_images(
    folder: PathLike,
    result: Reconstruction,
    observation: Observation,
    truth: NDArray[np.floating] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Write the FITS images, `preview.png` and `summary.json`, and return that summary."""
    beam = result.beam
    summary = {
        "format": FORMAT,
        "version": VERSION,
        "settings": dict(settings or {}),
        "versions": versions(),
        "read": list(observation.notes),
        "dropped": dict(observation.dropped),
        "shape": list(result.grid.shape),
        "cell_arcsec": result.grid.cell_rad / ARCSEC,
        "beam_arcsec": [beam.major_rad / ARCSEC, beam.minor_rad / ARCSEC],
        "beam_angle_deg": math.degrees(beam.angle_rad),
        "iterations": result.iterations,
        "status": result.status,
        "seconds": result.seconds,
        "flux_jy": float(result.model.sum(dtype=np.float64)),
        "residual_rms_jy": float(np.sqrt(np.mean(np.square(result.residual, dtype=np.float64)))),
        **result.details,
        **({} if truth is None else scores(result, truth)),
    }
    where = result.grid, observation.phase_centre, observation.frequency_hz
    with filling(folder) as staging:
        for name, unit in _UNITS.items():
            if (pixels := getattr(result, name)) is not None:
                per_beam = beam if unit == "JY/BEAM" else None
                write_fits_image(staging / f"{name}.fits", pixels, unit, *where, per_beam)
        write_png(staging / "preview.png", preview(result, truth))
        write_json(staging / "summary.json", summary)
    if result.uncertainty is None:  # An earlier run's error bars do not belong to this model.
        (staging.parent / "uncertainty.fits").unlink(missing_ok=True)
    return summary
