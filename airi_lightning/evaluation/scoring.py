"""Scoring a method on a case. Sweeps and the training callback both come through here."""

import time
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import Case
from airi_lightning.geometry.grids import Beam
from airi_lightning.geometry.restoring_beam import convolve, fit_beam
from airi_lightning.imaging.products.outputs import scores
from airi_lightning.imaging.products.result import Reconstruction
from airi_lightning.imaging.reconstruct import solve
from airi_lightning.imaging.resources import choose_device, full_precision
from airi_lightning.inversion.problem import Problem
from airi_lightning.io.images.pictures import linear_panel, log_panel, side_by_side
from airi_lightning.methods import Usara, UsaraForwardBackward
from airi_lightning.methods.protocol import Method
from airi_lightning.metrics import log_snr, snr
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.solvers.proximal import sara_denoise

PANEL_PIXELS = 384


class Outcome(NamedTuple):
    scores: dict[str, Any]
    panel: Image.Image
    images: dict[str, NDArray[np.float32]]  # The truth, model, estimate and residual.
    result: Reconstruction | None = None


def _solve_quietly(problem: Problem, method: Method) -> Reconstruction:
    """The doubts that a result lists go in a column, and are not printed for every case."""
    with warnings.catch_warnings(record=True) as raised:
        result = solve(problem, method)
    listed = {doubt["message"] for doubt in result.details.get("warnings", ())}
    for warning in raised:
        if str(warning.message) not in listed:
            warnings.warn(warning.message, stacklevel=1)
    return result


class Bench:
    """One case, set up once however many methods are scored on it."""

    def __init__(self, case: Case, device: str = "auto") -> None:
        self.case, self.device = case, device

    @cached_property
    def problem(self) -> Problem:
        return self.case.problem(self.device)

    @cached_property
    def _beam(self) -> Beam:
        """That of natural weights, so that no method's or case's weighting moves it."""
        natural = replace(self.case, weighting="natural")
        problem = self.problem if natural == self.case else natural.problem(self.device)
        return fit_beam(problem.psf.float().cpu().numpy(), problem.grid)

    def _beam_snr(self, result: Reconstruction) -> float:
        model, truth = (
            convolve(torch.tensor(sky, dtype=torch.float64), self._beam, result.grid)
            for sky in (result.model, self.case.truth)
        )
        return snr(model.numpy(), truth.numpy())

    def _panel(self, estimate: np.ndarray, title: str, residual: np.ndarray) -> Image.Image:
        panels = {
            "truth (log)": log_panel(self.case.truth),
            "estimate (log)": log_panel(estimate, 1.0),
            f"{title} (to {np.abs(residual).max():.2g})": linear_panel(residual),
        }
        return side_by_side(panels, PANEL_PIXELS)

    def evaluate(self, method: Method) -> Outcome:
        if self.case.tau:
            return self._denoise(method, self.case.tau)
        result = _solve_quietly(self.problem, method)
        if not np.isfinite(result.estimate).all():
            raise AiriError("the solver diverged: its image is not finite")
        if result.status == "diverged":
            raise AiriError(f"the solver diverged at iteration {result.iterations}")
        doubts = [doubt["kind"] for doubt in result.details.get("warnings", ())]
        doubts += ["untrained"] if result.details.get("untrained_for") else []
        numbers = {
            **scores(result, self.case.truth),
            "beam_snr": self._beam_snr(result),
            "iterations": result.iterations,
            "seconds": result.seconds,
            "seconds_per_step": result.seconds / max(result.iterations, 1),
            "status": result.status,
            "warnings": " ".join(doubts),
            "nu": self.problem.nu,
            "misfit_over_epsilon": result.details["misfit_over_epsilon"],
            "flux_ratio": float(result.model.sum() / self.case.truth.sum()),
        }
        images = {name: getattr(result, name) for name in ("model", "estimate", "residual")}
        panel = self._panel(result.estimate, "residual", result.residual)
        return Outcome(numbers, panel, {"truth": self.case.truth, **images}, result)

    @full_precision()
    def _denoise(self, method: Any, tau: float) -> Outcome:
        truth = self.case.truth
        noise = np.random.default_rng(self.case.noise_seed).standard_normal(truth.shape, np.float32)
        noisy = truth + np.float32(tau) * noise
        image, started = torch.from_numpy(noisy).to(choose_device(self.device)), time.perf_counter()
        if isinstance(method, Usara | UsaraForwardBackward):
            clean = sara_denoise(image, method.multiple * tau, method.floor_multiple * tau)
        elif hasattr(method, "denoiser"):
            clean = load_denoiser(method.denoiser)(image, getattr(method, "multiple", 1) * tau)
        else:
            raise AiriError(f"{type(method).__name__} has no denoiser to test on its own")
        estimate = clean.detach().cpu().numpy()
        numbers = {
            "snr": snr(estimate, truth),
            "log_snr": log_snr(estimate, truth),
            "noisy_snr": snr(noisy, truth),
            "noisy_log_snr": log_snr(noisy, truth),
            "seconds": time.perf_counter() - started,
        }
        images = {"truth": truth, "model": estimate, "estimate": estimate}
        panel = self._panel(estimate, "error", estimate - truth)
        return Outcome(numbers, panel, {**images, "residual": noisy - estimate})
