"""Multiscale CLEAN by the WSClean program."""

import math
import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from airi_lightning.errors import AiriError, require_positive
from airi_lightning.io.fits import read_fits_image
from airi_lightning.io.ms_writer import write_ms
from airi_lightning.methods.protocol import OnStep, Solution
from airi_lightning.physics.problem import Problem
from airi_lightning.records import Beam, ImageGrid

PRESETS = {
    # Its threshold is in Jy, for the paper's skies of peak 1.
    "paper": "-multiscale -niter 30000 -weight uniform -gain 0.1 -mgain 0.6 -threshold 0.001 "
    "-minuvw-m 0.001 -auto-mask 0.001",
    "natural": "-multiscale -niter 20000 -weight natural -mgain 0.8 -auto-mask 4 -auto-threshold 1",
}
# By default WSClean grids coarsely and resamples, which errs by percents at the image's edges.
EXACT_DIRTY_IMAGE = ("-niter", "0", "-no-small-inversion", "-use-wgridder")


class MissingProgram(AiriError):
    """A comparison goes on without a method that raises this."""


@dataclass(frozen=True, kw_only=True)
class WSClean:
    """`preset` is "paper", or "natural" for real data. It is scored on its restored image."""

    preset: str = "paper"
    iterations: int | None = None
    time_limit_s: float = 1800.0
    executable: str = "wsclean"

    def __post_init__(self) -> None:
        require_positive(iterations=self.iterations, time_limit_s=self.time_limit_s)
        if self.preset not in PRESETS:
            raise AiriError(f"WSClean's preset must be one of {', '.join(PRESETS)}")

    def run(self, ms: Path, grid: ImageGrid, folder: Path, *extra: str) -> str:
        """Image `ms` into `folder`/wsclean-*.fits, and return the log. Odd sides are rounded up."""
        program = shutil.which(self.executable)
        if program is None:
            raise MissingProgram(
                f"{self.executable} is not installed; on Debian or Ubuntu: apt-get install wsclean"
            )
        rows, columns = (str(n + n % 2) for n in grid.shape)
        command = [os.path.abspath(program), *PRESETS[self.preset].split()]
        command += ["-niter", str(self.iterations)] if self.iterations else []
        command += ["-reorder", "-no-update-model-required", "-temp-dir", "."]
        command += ["-j", str(torch.get_num_threads()), "-size", columns, rows]
        command += ["-scale", f"{math.degrees(grid.cell_rad)!r}deg", *extra, str(ms.absolute())]
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},  # WSClean insists on it.
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
                timeout=self.time_limit_s,
            )
        except subprocess.TimeoutExpired as error:
            raise AiriError(f"WSClean passed its time limit of {self.time_limit_s:g} s") from error
        if done.returncode:
            last = " ".join(done.stdout.split("\n")[-6:]).replace("+", "").strip()
            raise AiriError(f"WSClean failed with status {done.returncode}: {last}")
        return done.stdout

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        grid = problem.grid
        with tempfile.TemporaryDirectory(prefix="airi-wsclean-") as name:
            folder = Path(name)
            write_ms(folder / "data.ms", problem.gridder.observation)
            log = self.run(folder / "data.ms", grid, folder)
            images = {
                kind: read_fits_image(folder / f"wsclean-{kind}.fits")
                for kind in ("model", "image", "residual", "dirty", "psf")
            }
        top, left = (n % 2 for n in grid.shape)
        pixels = {kind: image.pixels[top:, left:].copy() for kind, image in images.items()}
        beam = Beam(*(math.radians(images["image"].header[k]) for k in ("BMAJ", "BMIN", "BPA")))
        if not beam.area_pixels(grid) > 0:
            raise AiriError("WSClean could not fit a restoring beam")
        model, restored = torch.from_numpy(pixels.pop("model")), pixels.pop("image")
        estimate = restored / np.float32(beam.area_pixels(grid))
        products = {**pixels, "restored": restored, "beam": beam, "estimate": estimate}
        cycles = re.findall(r"(\d+) major iterations were performed", log)
        limited = "Maximum number of" in log
        return Solution(
            model.to(problem.dirty.device),
            int(cycles[-1]) if cycles else 1,
            "iteration limit" if limited else "converged",
            {"wsclean_version": next(iter(re.findall(r"WSClean version (\S+)", log)), None)},
            products,
        )
