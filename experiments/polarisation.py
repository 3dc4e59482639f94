"""Q and U beside WSClean's -join-polarizations, beside Difmap's images of 3C 111, and their cost.

Usage: polarisation.py [--parts peers gains cost real] [--data FOLDER]
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import chdir
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from astropy.io import fits
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from timing import heading, measured, row

import airi_lightning as airi
from airi_lightning.evaluation.arrays import array_positions
from airi_lightning.geometry.grids import ARCSEC, Beam
from airi_lightning.geometry.restoring_beam import convolve
from airi_lightning.io.hdf5 import write_hdf5
from airi_lightning.io.images.preview import noise_of
from airi_lightning.io.ms.writing import write_ms
from airi_lightning.methods.wsclean import PRESETS
from airi_lightning.simulation.observing import nyquist_cell, uvw_tracks

Images = NDArray[np.floating]
CASES: dict[str, dict[str, Any]] = {
    "jet": {"array": "vlba-like", "hours": 8, "samples_per_hour": 10, "isnr_db": 35},
    "disc": {"array": "alma-like", "hours": 1, "samples_per_hour": 10, "isnr_db": 20},
    "survey": {"array": "vla-a", "hours": 1, "samples_per_hour": 30, "isnr_db": 25},
    "procedural": {"array": "meerkat", "hours": 2, "samples_per_hour": 6, "isnr_db": 30},
}
OVERSAMPLING = 1.5


def polarised(sky: Images, seed: int) -> Images:
    """Q and U of 2 to 30%, whose angle turns over about ten pixels and jumps at a filament."""
    noise = np.random.default_rng(seed).normal(size=(3, *sky.shape))
    size, turn, jump = (each / each.std() for each in gaussian_filter(noise, (0, 5, 5)))
    linear = sky * (0.1 * np.exp(0.6 * size)).clip(0.02, 0.3) * np.exp(1.2j * turn)
    return np.stack([linear.real, linear.imag]) * np.where(jump > 0.8, -1, 1)


def observed(kind: str, seed: int, size: int = 128, **changes: Any) -> tuple[Any, Images]:
    settings = CASES[kind] | changes
    sky, antennas = airi.Case(sky=f"{kind}-{seed}", size=size).truth, settings.pop("array")
    antennas, truth = array_positions(antennas), polarised(sky, seed)
    settings["dec_deg"] = float(np.copysign(40, antennas[:, 2].mean()))
    cell = nyquist_cell(uvw_tracks(antennas, settings["hours"], settings["dec_deg"]))
    settings |= {"seed": seed, "cell_rad": cell / OVERSAMPLING, "polarised": truth}
    return airi.simulate(sky, antennas, **settings), truth


def imaged(observation: Any, **settings: Any) -> tuple[Any, Images]:
    result = airi.reconstruct(observation, settings=airi.ImagingSettings(stokes="IQU", **settings))
    return result, np.stack([each.model for each in result.polarised.values()])


def smoothed(images: Images, result: Any) -> Images:
    return np.stack([convolve(torch.tensor(x), result.beam, result.grid).numpy() for x in images])


def by_wsclean(result: Any) -> Iterator[tuple[str, Images]]:
    """Its model and its restored image of vis.ms, at our beam, under each setting."""
    beam, side = result.beam, result.grid.shape[0]
    shape = f"{beam.major_rad / ARCSEC} {beam.minor_rad / ARCSEC} {np.degrees(beam.angle_rad)}"
    common = f"-size {side} {side} -scale {result.grid.cell_rad / ARCSEC}asec -beam-shape {shape}"
    for stokes, weighting in product(("IQUV", "QU"), ("natural", "briggs 0")):
        options = f"{PRESETS['natural']} {common} -weight {weighting} -pol {stokes}"
        options += " -join-polarizations -no-small-inversion -no-update-model-required -j 1"
        subprocess.run(["wsclean", *options.split(), "vis.ms"], check=True, capture_output=True)
        model, restored = (
            np.array([fits.getdata(f"wsclean-{s}-{name}.fits")[0, 0] for s in "QU"], float)
            for name in ("model", "image")
        )
        yield f"WSClean, {stokes}, {weighting}, model", smoothed(model, result)
        yield f"WSClean, {stokes}, {weighting}, restored", restored


def peers(arguments: argparse.Namespace) -> None:
    columns = "Pixels", "Model at the beam", "Restored", "WSClean's best", "Which is"
    print(heading("SNR of Q and U", "Sky", *columns))
    for kind in CASES:
        observation, truth = observed(kind, arguments.seed)
        result, model = imaged(observation)
        write_ms("vis.ms", observation)
        restored = np.stack([each.restored for each in result.polarised.values()])
        ours = (airi.snr(x, smoothed(truth, result)) for x in (smoothed(model, result), restored))
        best, which = max((airi.snr(x, smoothed(truth, result)), k) for k, x in by_wsclean(result))
        print(row(kind, airi.snr(model, truth), *ours, best, which), flush=True)


def gains(arguments: argparse.Namespace) -> None:
    print(heading("The same with gains of 3% and 5°", "Sky", "Feeds", "Without", "off", "auto"))
    for kind, feeds in product(("jet", "survey"), ("linear", "circular")):
        scores: list[float] = []
        flaws: dict[str, Any] = {"gain_amplitude": 0.03, "gain_phase_deg": 5}
        for changes, mode in (({}, "auto"), (flaws, "off"), (flaws, "auto")):
            observation, truth = observed(kind, arguments.seed, feeds=feeds, **changes)
            result, model = imaged(observation, self_cal=mode)
            scores.append(airi.snr(smoothed(model, result), smoothed(truth, result)))
        print(row(kind, feeds, *scores), flush=True)


def image_command(*arguments: Any) -> list[str]:
    return [sys.executable, "-m", "airi_lightning", "image", "-q", *map(str, arguments)]


def cost(arguments: argparse.Namespace) -> None:
    print(heading("CPU seconds", "Sky", "Pixels", "I", "IQUV", "Ratio"))
    wide = {"hours": 2, "samples_per_hour": 100, "w_term": True}
    for kind, size, changes in (("procedural", 512, wide), ("survey", 256, {}), ("jet", 128, {})):
        write_hdf5("vis.h5", observed(kind, arguments.seed, size, **changes)[0])
        one, four = (
            measured(image_command("vis.h5", "-o", stokes, "--stokes", stokes)).cpu_s
            for stokes in ("I", "IQUV")
        )
        print(row(kind, f"{size}²", one, four, four / one), flush=True)


def real(arguments: argparse.Namespace) -> None:
    """On every other pixel of the reference images, at their beam, where their P is above 10σ."""
    q, u = (fits.open(arguments.data / f"vlba_3c111_reference_{s}.fits")[0] for s in "qu")
    theirs = np.roll(q.data.squeeze() + 1j * u.data.squeeze(), 1, 1)[::2, ::2]
    strong = np.abs(theirs) > 10 * noise_of(theirs.real)
    beam = Beam(*np.radians([q.header[key] for key in ("BMAJ", "BMIN", "BPA")]))
    selection = airi.Selection(cross_hands=True)
    observation = airi.read_visibilities(arguments.data / "vlba_3c111.uvfits", selection)
    cell = 2 * np.radians(q.header["CDELT2"])
    result, _ = imaged(observation, size=256, cell_rad=cell, beam=beam)
    found = {"airi image": np.array([each.restored for each in result.polarised.values()])}
    write_ms("vis.ms", observation)
    found |= {name: images for name, images in by_wsclean(result) if name.endswith("restored")}
    columns = "Angle: median", "rms", "P: median", "rms", "summed"
    print(heading("3C 111 less its reference", "Imager", *columns))
    for name, (own_q, own_u) in found.items():
        ratios = (ours := own_q + 1j * own_u)[strong] / theirs[strong]
        errors = np.angle(ratios, deg=True) / 2, 100 * (np.abs(ratios) - 1)
        cells = [
            f"{size:.1f}{unit}"
            for error, unit in zip(errors, "°%", strict=True)
            for size in (np.median(np.abs(error)), np.sqrt(np.mean(error**2)))
        ]
        summed = np.abs(ours[strong]).sum() / np.abs(theirs[strong]).sum() - 1
        print(row(name, *cells, f"{summed:+.1%}"), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, gains, cost, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=[*parts])
    parser.add_argument(
        "--data", type=lambda text: Path(text).resolve(), default="data/visibilities"
    )
    parser.add_argument("--seed", type=int, default=41)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", airi.AiriWarning)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name in chosen.parts:
            parts[name](chosen)
