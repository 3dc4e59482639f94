"""Time `airi image`, with default settings, beside WSClean and beside another checkout.

Run it on an otherwise idle machine.
"""

import argparse
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import wide_fields
from astropy.io import fits
from timing import Usage, heading, measured, row

import airi_lightning as airi
from airi_lightning.cli.process import prepare_process
from airi_lightning.methods.wsclean import PRESETS
from airi_lightning.networks.bfloat16 import has_native_bfloat16

AIRI = sys.executable, "-m", "airi_lightning"
CLEAN = "wsclean -reorder -no-update-model-required"


class Job(NamedTuple):
    """`wsclean` is its command without the grid, which is ours. It is empty for a mosaic."""

    ms: Path
    options: str
    wsclean: str


def observed(name: str, options: str, data: Path, folder: Path) -> Job:
    with tarfile.open(data / "visibilities" / f"{name}.ms.tar.gz") as archive:
        archive.extractall(folder / name, filter="data")
    theirs = "" if options else f"{CLEAN} {PRESETS['natural']}"
    return Job(next((folder / name).glob("[!.]*")), options, theirs)


def simulated(sky: Path, options: str, folder: Path) -> Path:
    command = [*AIRI, "simulate", str(sky), "-o", str(folder / "data.ms"), *options.split()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return folder / "data.ms"


def reference(data: Path, folder: Path) -> Job:
    ms = simulated(data / "skies" / "3c353.fits", "", folder)
    return Job(ms, "", f"{CLEAN} {PRESETS['paper']}")


def wide(field: wide_fields.Field, data: Path, folder: Path) -> Job:
    wide_fields.observe(field, folder / "data.ms")
    grid = f"--size {field.size} --cell {field.cell_arcsec}asec"
    return Job(folder / "data.ms", grid, wide_fields.WSCLEAN)


def band(data: Path, folder: Path) -> Job:
    fits.writeto(folder / "sky.fits", np.pad(airi.procedural_sky(512, 0), 256))
    options = "--samples-per-hour 12 --channels 8 --frequency 1.2GHz --bandwidth 0.8GHz"
    ms = simulated(folder / "sky.fits", f"{options} --spectral-index -0.7", folder)
    joined = "-channels-out 4 -join-channels -fit-spectral-pol 3"
    return Job(ms, "", f"{wide_fields.WSCLEAN} {joined}")


def cube(data: Path, folder: Path) -> Job:
    profile = np.exp(-(np.linspace(-2.5, 2.5, 64) ** 2) / 2)
    fits.writeto(folder / "sky.fits", np.multiply.outer(profile, airi.procedural_sky(128, 0)))
    options = "--samples-per-hour 3 --channels 64 --bandwidth 2MHz --isnr 0"
    ms = simulated(folder / "sky.fits", options, folder)
    return Job(ms, "--cube", f"{wide_fields.WSCLEAN} -channels-out 64")


CASES: dict[str, Callable[[Path, Path], Job]] = {
    "3c273": partial(observed, "vla_3c273", ""),
    "m87": partial(observed, "vlba_m87_mojave", ""),
    "reference": reference,
    "wide-1024": partial(wide, wide_fields.COMPARED[0]),
    "wide-2048": partial(wide, wide_fields.COMPARED[1]),
    "band": band,
    "antennae": partial(observed, "alma_antennae_mosaic", "--field all"),
    "cube": cube,
    "wide-4096": partial(wide, wide_fields.SCALED[1]),
}


def imaged(job: Job, output: Path, checkout: Path) -> Usage:
    with chdir(checkout):  # `python -m` looks here first.
        return measured(
            [*AIRI, "image", str(job.ms), "-o", str(output), "-q", *job.options.split()]
        )


def cells(job: Job, folder: Path, other: Path | None) -> list[object]:
    ours = imaged(job, folder / "ours", Path(__file__).parents[1])
    header, ratios = fits.getheader(folder / "ours" / "model.fits"), list[object](["", ""])
    if job.wsclean:
        grid = f"-size {header['NAXIS1']} {header['NAXIS2']} -scale {header['CDELT2']}deg"
        command = f"{job.wsclean} {grid} -j {torch.get_num_threads()}".split()
        with chdir(folder):
            ratios[0] = ours.wall_s / measured([*command, str(job.ms)]).wall_s
    if other:
        ratios[1] = ours.wall_s / imaged(job, folder / "other", other).wall_s
    summary = json.loads((folder / "ours" / "summary.json").read_text())
    calibrated = "yes" if summary.get("self_calibration") else ""
    return [f"{header['NAXIS1']}²", calibrated, ours.wall_s, ours.peak_gb, *ratios]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default="data", help="with skies/ and visibilities/")
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    prepare_process()
    title = f"{torch.get_num_threads()} threads, bfloat16: {has_native_bfloat16()}"
    columns = "Image", "Self-calibrated", "Wall s", "Peak GB", "Over WSClean", "Over the other"
    print(heading(title, "Case", *columns))
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as scratch:
            job = CASES[name](arguments.data.resolve(), Path(scratch))
            print(row(name, *cells(job, Path(scratch), arguments.against)), flush=True)
