"""Multiscale CLEAN by the WSClean program."""

import math
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.inversion.problem import Problem
from airi_lightning.io.images.fits import read_fits_image, write_fits_image
from airi_lightning.io.ms.writing import write_ms
from airi_lightning.io.output.disk import require_space, scratch
from airi_lightning.methods.protocol import Needs, OnStep, Solution
from airi_lightning.samples.records import Observation
from airi_lightning.samples.weighting import SCHEMES, natural
from airi_lightning.validation import ITERATIONS, PATH, checked, choice, number, optional, positive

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


def _suited_preset(problem: Problem) -> str:
    """The paper's 1 mJy threshold suits only simulations like its own, of a peak near 1."""
    simulated = problem.measurement.observation.grid is not None
    bright = 0.5 < float(problem.dirty.max()) < 1e4 and problem.dirty_noise > 1e-4
    return "paper" if simulated and bright else "natural"


def _with_imaging_weights(problem: Problem) -> Observation | None:
    """The samples with their imaging weights as their own, unless those are the natural ones."""
    observation, weights = problem.measurement.observation, problem.measurement.gridder.weights
    ratios = (weights(chunk) / natural(chunk) for chunk in observation.chunks())
    extremes = [extreme for ratio in ratios for extreme in (ratio.min(), ratio.max())]
    if max(extremes) < min(extremes) * (1 + 1e-6):
        return None
    return observation.mapped(lambda c: replace(c, noise_jy=np.sqrt(max(extremes) / weights(c))))


def _constraints(problem: Problem, folder: Path) -> list[str]:
    if problem.mask is None:
        return []
    pixels = np.pad(problem.mask.cpu().numpy(), [(n % 2, 0) for n in problem.grid.shape])
    grid, observation = replace(problem.grid, shape=pixels.shape), problem.measurement.observation
    where = grid, observation.phase_centre, observation.frequency_hz
    write_fits_image(folder / "mask.fits", pixels, "", *where)
    return ["-fits-mask", "mask.fits"]


@dataclass(frozen=True, kw_only=True)
class WSClean:
    """Multiscale CLEAN by the WSClean program. It is scored on its restored image.

    `preset` is "paper", "natural", which stops at the noise, or "auto": the paper's for a
    simulated sky whose peak is near 1. `weighting` is "natural", "uniform" or "briggs" with
    `robust`, and replaces the preset's. So do the problem's imaging weights, unless natural.
    """

    preset: str = "auto"
    weighting: str | None = None
    robust: float = 0.0
    iterations: int | None = None
    time_limit_s: float = 1800.0
    executable: str = "wsclean"
    needs = Needs(plain_data=True, samples=True)

    def __post_init__(self) -> None:
        checked(
            self,
            preset=choice(("auto", *PRESETS)),
            weighting=optional(choice(SCHEMES)),
            robust=number(-5, 5),
            iterations=optional(ITERATIONS),
            time_limit_s=positive(1e6),
            executable=PATH,
        )
        if self.robust and self.weighting != "briggs":
            raise AiriError("robust needs weighting=briggs")

    def run(self, ms: Path, grid: ImageGrid, folder: Path, *extra: str) -> str:
        """Image `ms` into `folder`/wsclean-*.fits, and return the log. Odd sides are rounded up."""
        program = shutil.which(self.executable)
        if program is None:
            raise MissingProgram(
                f"{self.executable} is not installed; on Debian or Ubuntu: apt-get install wsclean"
            )
        rows, columns = (str(n + n % 2) for n in grid.shape)
        command = [os.path.abspath(program), *PRESETS.get(self.preset, PRESETS["paper"]).split()]
        command += ["-niter", str(self.iterations)] if self.iterations else []
        command += ["-weight", self.weighting] if self.weighting else []
        command += [f"{self.robust:g}"] if self.weighting == "briggs" else []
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
        grid, weighted = problem.grid, _with_imaging_weights(problem)
        preset = _suited_preset(problem) if self.preset == "auto" else self.preset
        if weighted and self.weighting:
            raise AiriError("the data have imaging weights already; leave out WSClean's weighting")
        with scratch() as folder:
            write_ms(folder / "data.ms", weighted or problem.measurement.observation)
            # WSClean reorders the data into a copy, and writes six images or so.
            copy = sum(file.stat().st_size for file in (folder / "data.ms").glob("table.f*"))
            require_space(folder, copy + 32 * math.prod(grid.shape))
            extra = _constraints(problem, folder) + (["-weight", "natural"] if weighted else [])
            log = replace(self, preset=preset).run(folder / "data.ms", grid, folder, *extra)
            images = {
                kind: read_fits_image(folder / f"wsclean-{kind}.fits")
                for kind in ("model", "image", "residual", "dirty", "psf")
            }
        top, left = (n % 2 for n in grid.shape)
        pixels = {kind: image.pixels[top:, left:].copy() for kind, image in images.items()}
        angles = [math.radians(images["image"].header.get(k, 0)) for k in ("BMAJ", "BMIN", "BPA")]
        if not min(angles[:2]) > 0:
            raise AiriError("WSClean could not fit a restoring beam")
        beam = Beam(*angles)
        if not pixels["model"].any():
            message = f"WSClean found nothing above the threshold of its {preset} preset"
            warnings.warn(message, AiriWarning, stacklevel=2)
        model, restored = torch.from_numpy(pixels.pop("model")), pixels.pop("image")
        estimate = restored / np.float32(beam.area_pixels(grid))
        products = {**pixels, "restored": restored, "beam": beam, "estimate": estimate}
        cycles = re.findall(r"(\d+) major iterations were performed", log)
        limited = "Maximum number of" in log
        version = next(iter(re.findall(r"WSClean version (\S+)", log)), None)
        details = {"wsclean_version": version, "preset": preset}
        if self.weighting or (preset == "paper" and not weighted):
            details["weighting"] = self.weighting or "uniform"
        return Solution(
            model.to(problem.dirty.device),
            int(cycles[-1]) if cycles else 1,
            "iteration limit" if limited else "converged",
            details,
            products,
        )
