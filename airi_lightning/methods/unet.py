"""The end-to-end baseline: one pass of a UNet over the dirty image."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fft

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.inversion.problem import Problem
from airi_lightning.io.files import PathLike
from airi_lightning.methods.protocol import Needs, OnStep, Solution
from airi_lightning.networks.denoiser import tiled
from airi_lightning.networks.weights import load_network
from airi_lightning.operators.convolution import NormalOperator

_RING_EDGES = (0.0125, 0.025, 0.05, 0.1, 0.2)  # Cycles a pixel.


def network_input(dirty: Tensor, operator: NormalOperator, flattening: float | None) -> Tensor:
    """The dirty image in Jy/pixel: naturally weighted as in the paper, or else reweighted.

    `flattening` is the range of sampling density over which the weights are made uniform.
    """
    if flattening is None:
        return dirty / operator.norm
    density = operator.circulant + operator.norm / flattening
    return fft.irfft2(fft.rfft2(dirty) / density, dirty.shape)


def coverage_profile(operator: NormalOperator) -> list[float]:
    """The share of the weight inside each of a few rings of the Fourier plane."""
    rows, columns = operator.shape
    density = operator.circulant.cpu()
    radius = torch.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
    return [float(density[radius < edge].sum() / density.sum()) for edge in _RING_EDGES]


def _differences(problem: Problem, trained_on: Mapping[str, Any]) -> list[str]:
    profile = zip(coverage_profile(problem.convolution), *trained_on["profile"], strict=True)
    measured = problem.measurement
    signal = problem.energy / (measured.sums.noise * measured.noise.effective**2)
    checks = {
        "uv coverage or weighting": all(low - 0.1 < x < high + 0.1 for x, low, high in profile),
        "image size": problem.grid.shape == (trained_on["size"],) * 2,
        "noise level": signal > 10 ** (trained_on["isnr_db"] / 10 - 1),
        "w term": not measured.has_major_cycles,
    }
    return [name for name, alike in checks.items() if not alike]


@dataclass(frozen=True, kw_only=True)
class UNet:
    """One pass of a network from the dirty image to the sky.

    `weights` is the shipped "unet", a weights file or a checkpoint.
    """

    weights: PathLike = "unet"
    needs = Needs(plain_data=True)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        network, card, sha256 = load_network(self.weights)
        if "trained_on" not in card:
            raise AiriError(f"{self.weights}: is a denoiser, not an end-to-end UNet")
        trained_on = card["trained_on"]
        if unlike := _differences(problem, trained_on) if "profile" in trained_on else []:
            message = f"these data differ from the UNet's training set in: {', '.join(unlike)}"
            warnings.warn(f"{message}; do not trust its image", AiriWarning, stacklevel=2)
        dirty = network_input(problem.dirty.float(), problem.convolution, trained_on["flattening"])
        model = problem.masked(tiled(network.to(dirty.device), dirty))
        if on_step is not None:
            on_step(1, model)
        return Solution(model, 1, "completed", {"weights_sha256": sha256, "untrained_for": unlike})
