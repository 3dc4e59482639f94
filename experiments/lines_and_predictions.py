"""Negative lines in cubes, and predictions against WSClean.

python experiments/lines_and_predictions.py absorption
python experiments/lines_and_predictions.py predictions [FOLDER_OF_PACKED_MEASUREMENT_SETS]
"""

import json
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy.io import fits

from airi_lightning import Case, snr
from airi_lightning.cli.main import main

SIMULATED = {
    "One channel": "",
    "A band of 2:1, α = −0.7, through a beam": "--channels 8 --bandwidth 666MHz "
    "--spectral-index -0.7 --dish 100",
    "A field of 4.4°": "--w-term --frequency 32MHz",
}
REAL = {
    "vla_3c273": "--size 192 --cell 0.4asec",
    "vlba_m87_mojave": "--size 128 --cell 0.3mas",
    "lofar_3c48": "--size 64 --cell 4asec",
    "alma_co65": "--size 128",
}
WSCLEAN = (
    "wsclean -j 1 -weight natural -use-wgridder -wgridder-accuracy 1e-6 -no-small-inversion "
    "-reorder -subtract-model -no-update-model-required"
)


def airi(command: str) -> None:
    with redirect_stdout(sys.stderr):
        if status := main(command.split()):
            sys.exit(status)


def blob(row: int, column: int, width: float) -> Any:
    rows, columns = np.indices((64, 80))
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2))


def absorption() -> Iterator[str]:
    emission = 0.2 * blob(20, 55, 3) + 0.05 * blob(40, 30, 6)
    skies = {
        "Emission alone": emission,
        "Absorption alone": -emission,
        "Strong absorption beside emission": emission - 2 * blob(44, 52, 1),
        "Weak absorption beside emission": emission - 0.06 * blob(44, 52, 1),
        "Absorption on top of emission": emission - blob(40, 30, 1.5),
    }
    fits.writeto("sky.fits", np.stack(list(skies.values())))
    airi(
        f"simulate sky.fits -o a.h5 --channels {len(skies)} --bandwidth 1MHz --array vla-a "
        "--dec 50 --hours 2 --samples-per-hour 20 --isnr 15"
    )
    for mode in ("auto", "off"):
        airi(f"image a.h5 -o {mode} --cube --absorption {mode}")
    for k, (name, sky) in enumerate(skies.items()):
        models = [fits.getdata(f"{mode}/model.fits")[0, k] for mode in ("auto", "off")]
        scores = " | ".join(f"{snr(model, sky):.1f} | {model.sum():.2f}" for model in models)
        yield f"| {name} | {sky.sum():.2f} | {scores} |"


def mismatch(ms: str | Path, options: str = "") -> str:
    airi(f"image {ms} -o out --wsclean-weights --iterations 12 {options}")
    airi(f"predict out {ms}")
    summary = json.loads(Path("out/summary.json").read_text())
    rows, columns = summary["shape"]
    grid = f"-size {columns} {rows} -scale {summary['cell_arcsec']!r}asec {ms}"
    subprocess.run(f"{WSCLEAN} {grid}".split(), check=True, capture_output=True)
    names = "wsclean-dirty", "out/residual", "out/dirty"
    theirs, ours, dirty = (fits.getdata(f"{name}.fits") for name in names)
    return f"{np.abs(theirs - ours).max() / dirty.max():.0e}"


def predictions(real: Path | None) -> Iterator[str]:
    fits.writeto("sky.fits", Case(sky="procedural-0", size=128).truth)
    for name, options in SIMULATED.items():
        airi(f"simulate sky.fits -o a.ms --hours 2 --samples-per-hour 4 {options}")
        yield f"| {name} | {mismatch('a.ms')} |"
    for name, options in REAL.items() if real else ():
        with tarfile.open(f"{real}/{name}.ms.tar.gz") as archive:
            archive.extractall(name, filter="data")
        yield f"| `{name}` | {mismatch(next(Path(name).glob('[!.]*')), options)} |"


if __name__ == "__main__":
    data = Path(sys.argv[2]).absolute() if len(sys.argv) > 2 else None
    with TemporaryDirectory() as folder, chdir(folder):
        for line in absorption() if sys.argv[1] == "absorption" else predictions(data):
            print(line, flush=True)
