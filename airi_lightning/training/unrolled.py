"""Fine-tuning a denoiser inside its solver, on the correlated noise that it is really handed."""

from itertools import islice
from typing import Any

import torch
from torch import Tensor, fft, nn

from airi_lightning.errors import require_positive
from airi_lightning.networks.weights import load_network
from airi_lightning.solvers.forward_backward import STEP, with_random_flips
from airi_lightning.solvers.splitting import FIRST_STEP, Denoise, annealing, plug_and_play_admm
from airi_lightning.training.coverage import ObservedPatch, SolverSample
from airi_lightning.training.modules import DenoiserModule
from airi_lightning.training.patches import Pair

_KNEE = 6.0  # Where rlog turns from linear to logarithmic, in units of ν, at the paper's settings.
_INERTIA = 0.9


def _decibels(estimate: Tensor, clean: Tensor) -> Tensor:
    """The error in dB, in linear plus log scale. Floors keep empty patches from dominating."""
    linear = (estimate - clean).square().mean((1, 2, 3)) + 0.3
    log = ((estimate / _KNEE).log1p() - (clean / _KNEE).log1p()).square().mean((1, 2, 3)) + 3e-3
    return 10 * (linear * log).log10().mean()


def _patches(batch: SolverSample) -> Pair:
    noisy, clean, seed = batch.patches
    return Pair(noisy.flatten(0, 1)[:, None], clean.flatten(0, 1)[:, None], seed)


class UnrolledModule(DenoiserModule):
    """Adds `solver_weight` times the error after a solver's iterations to the denoising loss.

    The fast solver runs a random number of `fast_steps`. With `forward_backward_steps` it keeps
    the initial weights and only starts forward-backward, which runs up to four times that many
    steps and is differentiated through the last. Inertia, which leaves the fixed points alone,
    makes each step worth about ten.
    """

    def __init__(
        self,
        solver_weight: float = 0.03,
        fast_steps: tuple[int, int] = (14, 22),
        forward_backward_steps: int = 0,
        **denoising: Any,
    ) -> None:
        super().__init__(**denoising)
        require_positive(solver_weight=solver_weight, fast_steps=min(fast_steps))
        self.solver_weight, self.fast_steps = solver_weight, fast_steps
        self.forward_backward_steps = forward_backward_steps
        initial = denoising.get("initial_weights")
        self.starter = load_network(initial).network if initial and forward_backward_steps else None

    def _fast(self, denoise: Denoise, patch: ObservedPatch, seed: int) -> Tensor:
        def data_step(v: Tensor, step: float) -> Tensor:
            return fft.irfft2((fft.rfft2(v) + step * patch.dirty) / (1 + step * patch.density))

        least, most = self.fast_steps
        start = torch.zeros_like(patch.clean)
        # In a whole image the brightest source, which sets the schedule, may lie elsewhere.
        peak = float(data_step(start, FIRST_STEP).max()) * (1 + seed // 64 % 3)
        stages = annealing(peak, least + seed % (most - least + 1))
        iterates = plug_and_play_admm(data_step, denoise, start, stages)
        return torch.stack(list(islice(iterates, max(len(stages) - 2, 0), None))).mean(0)

    def _forward_backward(
        self, denoise: Denoise, patch: ObservedPatch, x: Tensor, seed: int
    ) -> Tensor:
        velocity, tracked = torch.zeros_like(x), self.forward_backward_steps
        untracked = seed // 256 % (3 * tracked + 1)
        for count in range(untracked + tracked):
            with torch.set_grad_enabled(torch.is_grad_enabled() and count >= untracked):
                gradient = fft.irfft2(patch.density * fft.rfft2(x) - patch.dirty)
                estimate = denoise(x - STEP * gradient, 1.0)
                velocity = min(_INERTIA, count / 4) * velocity + estimate - x
                x = x + velocity
        return estimate

    def _solver_error(self, network: nn.Module, batch: SolverSample) -> Tensor:
        seed, unit = int(torch.as_tensor(batch.patches.seed)[0]), self.card["input_noise"]

        def denoiser(module: nn.Module) -> Denoise:
            return with_random_flips(lambda z, s: module(z * (unit / s)) * (s / unit), seed)

        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.forward_backward_steps):
            x = self._fast(denoiser(self.starter or network), batch.observed, seed)
        if self.forward_backward_steps:
            x = self._forward_backward(denoiser(network), batch.observed, x, seed)
        return _decibels(x, batch.observed.clean)

    def training_step(self, batch: SolverSample, batch_idx: int) -> Tensor:  # type: ignore[override]
        error = self._solver_error(self.network, batch)
        self.log("train/solver_error_db", error)
        self._require_finite(error, "the solver's error")
        return super().training_step(_patches(batch), batch_idx) + self.solver_weight * error

    def validation_step(self, batch: SolverSample, batch_idx: int) -> None:  # type: ignore[override]
        super().validation_step(_patches(batch), batch_idx)
        error, count = self._solver_error(self.final_network, batch), len(batch.observed.clean)
        self.log("val/solver_error_db", error, batch_size=count, sync_dist=True)
