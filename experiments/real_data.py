"""Image real observations beside WSClean, which reads each Measurement Set for itself."""

import argparse
import tarfile
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.wcs import WCS
from PIL import Image

import airi_lightning as airi
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.io.images.pictures import linear_panel, log_panel, side_by_side
from airi_lightning.methods.wsclean import EXACT_DIRTY_IMAGE

# Pixels, cell in arcseconds, and the jet's position angle in degrees and length in arcseconds.
FIELDS = {
    "vlba_m87_mojave": (512, 0.25e-3, 290, 0.045),
    "vla_3c273": (256, 0.4, 222, 22.0),
    "lofar_3c48": (128, 4.0, 0, 0.0),
}
# Imaged by us alone: each file, its pixels and cell in arcseconds if not the default, and the
# share of the field and the decades of brightness to show.
GALLERY = [
    ("vlba_3c279.uvfits", None, 0.3, 3),
    ("vlba_3c111.uvfits", None, 0.5, 3),
    ("vlba_3c111.uvfits", (256, 0.04e-3), 0.8, 3),
    ("alma_co65.ms.tar.gz", None, 0.3, 1),
    ("alma_hd142527.ms.tar.gz", (256, 0.04), 0.5, 1),
    ("eht_m87_selfcal.ms.tar.gz", None, 0.2, 1),
]
CLEAN = airi.WSClean(preset="natural")


def stray_share(
    model: np.ndarray, result: airi.Reconstruction, angle: float, length: float
) -> float:
    """The share of the flux more than ten beams from the line along the jet."""
    north, west = (np.indices(model.shape) - len(model) // 2) * result.grid.cell_rad
    position = (north - 1j * west) * np.exp(-1j * np.radians(angle))
    distance = np.abs(position - np.clip(position.real, 0, length * airi.ARCSEC))
    beam = np.sqrt(result.beam.major_rad * result.beam.minor_rad)
    return float(np.abs(model[distance > 10 * beam]).sum() / model.sum())


def agreement(ms: Path, settings: airi.ImagingSettings, folder: Path) -> str:
    """Dirty images with our weights and with WSClean's, and the WCS, against WSClean's."""
    differences, settings = [], replace(settings, self_cal="off")
    for same_weights in (False, True):
        observation = airi.read_visibilities(ms, airi.Selection(wsclean_weights=same_weights))
        result = airi.reconstruct(observation, airi.Airi(iterations=1), settings)
        CLEAN.run(ms, result.grid, folder, *EXACT_DIRTY_IMAGE)
        theirs = read_fits_image(folder / "wsclean-dirty.fits")
        differences.append(np.abs(result.dirty - theirs.pixels).max() / theirs.pixels.max())
    airi.write_images(folder, result, observation)
    pixels = np.array([[0.25, 0.25], [0.5, 0.5], [0.75, 0.25]]) * len(result.dirty)
    world = WCS(read_fits_image(folder / "dirty.fits").header).celestial.wcs_pix2world(pixels, 0)
    offset = np.abs(WCS(theirs.header).celestial.wcs_world2pix(world, 0) - pixels).max()
    return f"{differences[0]:.1e} | {differences[1]:.1e} | {offset:.3f}"


def panels(name: str, result: airi.Reconstruction, clean: np.ndarray, depth: float) -> Image.Image:
    peak = float(result.restored.max()) / depth
    return side_by_side(
        {
            f"{name}: AIRI model": log_panel(result.model, float(result.model.max()) / depth),
            "AIRI restored": log_panel(result.restored, peak),
            "WSClean restored": log_panel(clean, peak),
            "AIRI residual": linear_panel(result.residual),
        },
        320,
    )


def compare(name: str, data: Path, folder: Path) -> Image.Image:
    size, cell, *jet = FIELDS[name]
    with tarfile.open(data / f"{name}.ms.tar.gz") as archive:
        archive.extractall(folder / name, filter="data")
    ms, settings = (
        next((folder / name).glob("[!.]*")),
        airi.ImagingSettings(size=size, cell_rad=cell * airi.ARCSEC),
    )
    result = airi.reconstruct(airi.read_visibilities(ms), settings=settings)
    CLEAN.run(ms, result.grid, folder)
    model, residual, restored = (
        read_fits_image(folder / f"wsclean-{kind}.fits").pixels
        for kind in ("model", "residual", "image")
    )
    fluxes = " / ".join(f"{image.sum():.3g}" for image in (result.model, model))
    noises = " / ".join(
        f"{1e3 * np.sqrt(np.mean(image**2)):.3g}" for image in (result.residual, residual)
    )
    strays = " / ".join(
        f"{stray_share(image, result, *jet):.1%}" for image in (result.model, model)
    )
    print(f"| {name} | {fluxes} | {noises} | {strays} | {agreement(ms, settings, folder)} |")
    return panels(name, result, restored, 10)


def supernova_remnant(data: Path) -> Image.Image:
    """WSClean cannot read this file, so it is given a Measurement Set written from it."""
    observation = airi.read_visibilities(
        data / "vla_3c391.mat", airi.Selection(frequency_hz=4.536e9)
    )
    settings = airi.ImagingSettings(size=512, cell_rad=2.5 * airi.ARCSEC)
    ours, clean = (airi.reconstruct(observation, m, settings) for m in (airi.Airi(), CLEAN))
    fluxes = " / ".join(f"{result.model.sum():.3g}" for result in (ours, clean))
    noises = " / ".join(f"{1e3 * result.residual.std():.3g}" for result in (ours, clean))
    print(f"| vla_3c391 | {fluxes} | {noises} | | | | |")
    return panels("vla_3c391", ours, clean.restored, 1)


def gallery(data: Path) -> Image.Image:
    print("\n| Data | Grid | Flux, Jy | Residual over thermal | Warnings |\n|---|---|---|---|---|")
    models = {}
    for file, grid, share, decades in GALLERY:
        settings = airi.ImagingSettings()
        if grid:
            settings = airi.ImagingSettings(size=grid[0], cell_rad=grid[1] * airi.ARCSEC)
        result = airi.reconstruct(airi.read_visibilities(data / file), settings=settings)
        name, size = file.split(".")[0], len(result.model)
        cell = f"{size}² of {1e3 * result.grid.cell_rad / airi.ARCSEC:.3g} mas"
        residual = result.residual.std() / result.details["thermal_rms_jy"]
        kinds = ", ".join(warning["kind"] for warning in result.details["warnings"])
        print(f"| {name} | {cell} | {result.model.sum():.3g} | {residual:.1f} | {kinds} |")
        middle = slice(round(size * (1 - share) / 2), round(size * (1 + share) / 2))
        peak = float(result.model.max())
        stretched = np.expm1(
            np.log(1e3) / decades * np.log10(1 + result.model / peak * (10**decades - 1))
        )
        models[name + ", fine" * (name in models)] = log_panel(stretched[middle, middle])
    return side_by_side(models, 212)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of visibilities in data/README.md")
    parser.add_argument("picture", type=Path, help="the JPEG to write")
    arguments = parser.parse_args()
    print(
        "| Data | Flux, Jy | Residual rms, mJy/beam | Flux beyond 10 beams | Dirty image | "
        "With `--wsclean-weights` | WCS, pixels |\n|---|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        rows = [compare(name, arguments.data, Path(scratch)) for name in FIELDS][:2]
        rows.append(supernova_remnant(arguments.data))
        last = gallery(arguments.data)
    rows.append(last.resize((rows[0].width, last.height)))
    Image.fromarray(np.concatenate([np.asarray(row) for row in rows])).save(
        arguments.picture, quality=88
    )
