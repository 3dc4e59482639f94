"""Fine-tuning a denoiser inside its solver, on the correlated noise that it is really handed."""

import random
from typing import Any

import torch
from torch import Tensor, nn

from airi_lightning.networks.guided import GuidedDenoiser
from airi_lightning.networks.weights import load_network
from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.forward_backward import STEP, with_random_flips
from airi_lightning.solvers.metric_admm import Denoise, MetricAdmm, Scales, uniform_prior
from airi_lightning.solvers.schedule import Schedule
from airi_lightning.training.coverage import ObservedPatch, SolverSample
from airi_lightning.training.modules import DenoiserModule
from airi_lightning.training.patches import Pair
from airi_lightning.validation import integer, optional, positive, several

_INERTIA = 0.9
_TRACKED_STAGES = 26  # Gradients stop this far back, which bounds the cost of a bright sky.


def error_db(estimate: Tensor, clean: Tensor, noise: float) -> Tensor:
    """The error in linear plus log scale. Floors keep empty patches from dominating."""
    estimate, clean = estimate / noise, clean / noise
    knee = (clean.max() / 1e3).clamp(1.5, 10)  # Where logSNR's scale bends, if that is in reach.
    linear = (estimate - clean).square().mean() + 4e-3
    log = ((estimate / knee).log1p() - (clean / knee).log1p()).square().mean() + 4e-4 / knee**2
    return 10 * (linear * log).log10()


def _patches(batch: SolverSample) -> Pair:
    noisy, clean, seed = batch.patches
    return Pair(noisy.flatten(0, 1)[:, None], clean.flatten(0, 1)[:, None], seed)


class UnrolledModule(DenoiserModule):
    """Adds `solver_weight` times the error after a solver's iterations to the denoising loss.

    The fast solver's σ falls in a random number of `fast_steps`, or by default in about as many
    as it takes in imaging. With `forward_backward_steps` it keeps the initial weights and only
    starts forward-backward, which runs up to four times that many steps and is differentiated
    through the last. Inertia, which leaves the fixed points alone, makes each step worth about ten.
    """

    def __init__(
        self,
        solver_weight: float = 0.03,
        fast_steps: tuple[int, int] | None = (14, 22),
        forward_backward_steps: int = 0,
        **denoising: Any,
    ) -> None:
        super().__init__(**denoising)
        self.solver_weight = positive()("model.solver_weight", solver_weight)
        steps = optional(several(integer(1, 1000), 2))("model.fast_steps", fast_steps)
        self.fast_steps = sorted(steps) if steps else None
        self.forward_backward_steps = integer(0, 10_000)(
            "model.forward_backward_steps", forward_backward_steps
        )
        initial = denoising.get("initial_weights")
        self.starter = load_network(initial).network if initial and forward_backward_steps else None

    def _denoiser(self, network: nn.Module) -> Denoise:
        unit, network = self.card["input_noise"], self.adapted(network)
        return lambda z, sigma: network(z[None, None] * (unit / sigma))[0, 0] * (sigma / unit)

    def _fast(
        self, network: nn.Module, data: DataStep, scales: Scales, rng: random.Random
    ) -> Tensor:
        prior, schedule = uniform_prior(self._denoiser(network)), Schedule()
        if isinstance(network, GuidedDenoiser):
            prior, schedule = (
                lambda planes, _: network(planes[None])[0],
                Schedule(**network.schedule()),
            )
        solver = MetricAdmm(data, with_random_flips(prior, rng.getrandbits(31)), schedule, scales)
        # In a whole image the brightest source, which sets the schedule, may lie elsewhere.
        solver.peak *= rng.choice([1, 1, 1, 2, 4])
        falling = round(schedule.length(solver.peak) * rng.uniform(0.8, 1.15))
        falling = rng.randint(*self.fast_steps) if self.fast_steps else falling
        total, tracking = falling + rng.choice([2, 2, 3, 3, 3, 7]), torch.is_grad_enabled()
        images = []
        for count in range(total):
            with torch.set_grad_enabled(tracking and total - count <= _TRACKED_STAGES):
                images.append(solver.advance(min(count / max(falling - 1, 1), 1)))
        return torch.stack(images[-3:]).mean(0)

    def _forward_backward(
        self,
        network: nn.Module,
        operator: NormalOperator,
        dirty: Tensor,
        x: Tensor,
        rng: random.Random,
    ) -> Tensor:
        denoise = with_random_flips(self._denoiser(network), rng.getrandbits(31))
        velocity, tracked = torch.zeros_like(x), self.forward_backward_steps
        untracked = rng.randint(0, 3 * tracked)
        for count in range(untracked + tracked):
            with torch.set_grad_enabled(torch.is_grad_enabled() and count >= untracked):
                z = x - STEP / operator.norm * (operator(x) - dirty)
                estimate = denoise(z, operator.norm**-0.5)
                velocity = min(_INERTIA, count / 4) * velocity + estimate - x
                x = x + velocity
        return estimate

    def _patch_error(self, network: nn.Module, patch: ObservedPatch, seed: int) -> Tensor:
        operator, rng = NormalOperator(patch.kernel), random.Random(seed)
        scales = Scales.of(1.0, operator.local_norm, operator.broad_gain)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.forward_backward_steps):
            x = self._fast(self.starter or network, DataStep(operator, patch.dirty), scales, rng)
        if self.forward_backward_steps:
            x = self._forward_backward(network, operator, patch.dirty, x, rng)
        return error_db(x, patch.clean, scales.noise)

    def _solver_error(self, network: nn.Module, batch: SolverSample) -> Tensor:
        patches = map(ObservedPatch, *batch.observed)
        seeds = torch.as_tensor(batch.patches.seed).tolist()
        # A solve reaches 5e5σ, and half precision ends at 65504.
        with torch.autocast(self.device.type, enabled=False):
            pairs = zip(patches, seeds, strict=True)
            errors = [self._patch_error(network, *pair) for pair in pairs]
        return torch.stack(errors).mean()

    def training_step(self, batch: SolverSample, batch_idx: int) -> Tensor:  # type: ignore[override]
        error = self._solver_error(self.network, batch)
        self.log("train/solver_error_db", error)
        self._require_finite(error, "the solver's error")
        return super().training_step(_patches(batch), batch_idx) + self.solver_weight * error

    def validation_step(self, batch: SolverSample, batch_idx: int) -> None:  # type: ignore[override]
        super().validation_step(_patches(batch), batch_idx)
        error, count = self._solver_error(self.final_network, batch), len(batch.observed.clean)
        self.log(f"{self.stage}/solver_error_db", error, batch_size=count, sync_dist=True)
