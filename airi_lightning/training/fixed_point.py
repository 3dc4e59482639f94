"""Training any denoiser for the image at which forward-backward ends.

That takes thousands of plain iterations. Inertia, which leaves the fixed points alone, makes each
worth twenty, so that a training step can solve a small problem from zero and differentiate it all.
Problems may instead be kept under way in a pool, and advanced by a short stretch at each step.
"""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fft, nn

from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.solvers.forward_backward import (
    FLUX_WEIGHT,
    INERTIA,
    STEP,
    relaxation,
    with_random_flips,
)
from airi_lightning.solvers.metric_admm import Scales
from airi_lightning.training.coverage import LEAST_NORM, ObservedPatch
from airi_lightning.training.modules import DenoiserModule
from airi_lightning.training.solver_data import FixedPointDataModule

_RELAXATION = relaxation(INERTIA) * LEAST_NORM  # A patch's own L bears longer moves.
# The weights' gradient is most of the cost, and one iteration's is much like the next one's.
_WEIGHT_PERIOD = 4


class Solves(NamedTuple):
    """Problems under way, in units of their ν, with the step γ folded into the data.

    `pull` is the loss's gradient in (x, velocity) where the last stretch began.
    """

    clean: Tensor
    spectrum: Tensor
    dirty: Tensor
    state: Tensor
    pull: Tensor

    @staticmethod
    def joined(parts: Sequence["Solves"], device: torch.device) -> "Solves":
        return Solves(*(torch.cat([t.to(device) for t in f]) for f in zip(*parts, strict=True)))

    def single(self, index: int) -> "Solves":
        return Solves(*(field[index : index + 1].detach().clone() for field in self))

    def gradient_step(self, x: Tensor) -> Tensor:
        rows, columns = x.shape[-2:]
        padded = (2 * rows, 2 * columns)
        blurred = fft.irfft2(fft.rfft2(x, padded) * self.spectrum, padded)
        return x - blurred[..., :rows, :columns] + self.dirty


def from_zero(patch: ObservedPatch, norm: float) -> Solves:
    """One problem, as `airi-fb` would begin it if L were `norm`."""
    clean, kernel, dirty = patch
    operator = NormalOperator(kernel)
    blindness = Scales.of(1.0, operator.local_norm, operator.broad_gain).blindness
    spectrum = fft.rfft2(fft.ifftshift(kernel)).real * (STEP / norm)
    data = (dirty - FLUX_WEIGHT * blindness) * (STEP / norm**0.5)
    rest = clean.new_zeros(1, 2, *clean.shape)
    sky = clean * norm**0.5
    return Solves(sky[None, None], spectrum[None, None], data[None, None], rest, rest)


def errors_db(estimate: Tensor, clean: Tensor, power: int) -> tuple[Tensor, Tensor]:
    """Each image's error in linear and in log scale.

    The floors lie a little under a whole image's errors, to which a better patch adds nothing.
    """
    knee = (clean.amax((2, 3), keepdim=True) / 1e3).clamp(4, 10)  # Where logSNR's scale bends.
    stretched = knee * ((estimate / knee).log1p() - (clean / knee).log1p())
    linear, log = (
        20 / power * (error.abs().pow(power).mean((1, 2, 3)) + floor**power).log10()
        for error, floor in ((estimate - clean, 1.5), (stretched, 0.25))
    )
    return linear, log


@contextmanager
def _frozen(network: nn.Module) -> Iterator[None]:
    trained = [weight for weight in network.parameters() if weight.requires_grad]
    for weight in trained:
        weight.requires_grad_(False)
    try:
        yield
    finally:
        for weight in trained:
            weight.requires_grad_()


class FixedPointModule(DenoiserModule):
    """Adds `solver_weight` times the error of forward-backward's image to the denoising loss.

    The error is in dB, in the norm that `loss` names (ℓ2 for a loss of your own), and `log_share`
    of it is on logSNR's scale. Each step takes `solves` problems from a `pool`, and advances them
    by a `stretch` of iterations. A problem joins after a `run_up` of stretches that teach nothing,
    and is replaced after about `visits` more. `memory` is the share of the gradient that passes
    from one stretch to the next, and so reaches slow modes.
    It needs a `FixedPointDataModule`. The other arguments are `DenoiserModule`'s.
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        solver_weight: float = 4.0,
        log_share: float = 0.6,
        pool: int = 1,
        solves: int = 1,
        stretch: int = 88,
        visits: int = 1,
        memory: float = 0.0,
        run_up: int = 0,
        **denoising: Any,
    ) -> None:
        super().__init__(network, **denoising)
        self.solver_weight = check.positive()("model.solver_weight", solver_weight)
        self.log_share = check.number(0, 1)("model.log_share", log_share)
        self.solves = check.integer(1, 10_000)("model.solves", solves)
        self.pool_size = max(check.integer(1, 100_000)("model.pool", pool), self.solves)
        self.stretch = check.integer(1, 1000)("model.stretch", stretch)
        self._period = min(_WEIGHT_PERIOD, self.stretch)
        self.visits = check.integer(1, 10_000)("model.visits", visits)
        self.memory = check.number(0, 1)("model.memory", memory)
        self.run_up = check.integer(0, 1000)("model.run_up", run_up)
        self._pool: list[Solves] = []

    def setup(self, stage: str) -> None:
        if stage != "predict" and not isinstance(self._data, FixedPointDataModule):
            raise AiriError("a FixedPointModule needs a FixedPointDataModule: data=fixed_point")
        super().setup(stage)

    @property
    def _data(self) -> Any:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def _advance(self, network: nn.Module, solves: Solves, count: int, seed: int) -> Solves:
        """The problems `count` iterations on. Gradients reach the weights from a few of them."""
        unit, network = self.card["input_noise"], self.adapted(network)
        denoise = with_random_flips(lambda z, _: network(z * unit) / unit, seed)
        x, velocity = solves.state.split(1, 1)
        # A solve reaches 5e5σ, and half precision ends at 65504.
        with torch.autocast(self.device.type, enabled=False):
            for done in range(count):
                ahead = x + INERTIA * velocity
                with _frozen(network) if (done + seed) % self._period else nullcontext():
                    image = denoise(solves.gradient_step(ahead), 1.0)
                velocity = ahead.lerp(image, _RELAXATION) - x
                x = x + velocity
        return solves._replace(state=torch.cat([x, velocity], 1))

    def _error(self, solves: Solves) -> Tensor:
        """In dB, summed over the problems."""
        power = 1 if self.criterion == "l1" else 2
        linear, log = errors_db(solves.state[:, :1].relu(), solves.clean, power)
        return linear.lerp(log, self.log_share).sum()

    @torch.no_grad()
    def _begun(self, network: nn.Module, split: str, seeds: list[int], stretches: int) -> Solves:
        parts = [from_zero(*self._data.observe(split, np.random.default_rng(s))) for s in seeds]
        solves = Solves.joined(parts, self.device)
        return self._advance(network, solves, stretches * self.stretch, seeds[0])

    def _next_solves(self, seed: int) -> Solves:
        rng = random.Random(seed)
        kept = [one for one in self._pool[: self.solves] if rng.random() >= 1 / self.visits]
        del self._pool[: self.solves]
        if len(self._pool) + self.solves < self.pool_size:  # It grows by one with each step.
            self._pool, kept = kept[-1:] + self._pool, kept[:-1]
        seeds = [rng.getrandbits(31) for _ in range(self.solves - len(kept))]
        fresh = [self._begun(self.network, "train", seeds, self.run_up)] if seeds else []
        return Solves.joined(kept + fresh, self.device)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self._pair(batch, batch_idx)
        seed = int(torch.as_tensor(batch.seed).sum())
        before = self._next_solves(seed)
        after = self._advance(
            self.network, before._replace(state=before.state.requires_grad_()), self.stretch, seed
        )
        error = self._error(after)
        self.log("train/solver_error_db", error / self.solves)
        self._require_finite(error, "the solver's error")
        # Near a fixed point one stretch is like the next, so the last one's pull stands for the
        # future's. Its value is left out of the loss.
        future = self.memory * (before.pull * (after.state - after.state.detach())).sum()
        # The weights get the gradient of one iteration in each period, so it counts for all.
        weight = self.solver_weight * self._period / self.solves
        ended = [after.single(index) for index in range(self.solves)]
        self._pool += ended

        def keep_pull(gradient: Tensor) -> None:
            for one, pull in zip(ended, gradient / weight, strict=True):
                one.pull.copy_(pull)

        before.state.register_hook(keep_pull)
        return super().training_step(batch, batch_idx) + weight * (error + future)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._pair(batch, batch_idx)
        super().validation_step(batch, batch_idx)
        seeds = torch.as_tensor(batch.seed).flatten().tolist()
        solves = self._begun(self.final_network, "validation", seeds, self.run_up + self.visits)
        error = self._error(solves) / len(seeds)
        self.log(f"{self.stage}/solver_error_db", error, batch_size=len(seeds), sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["pool"] = [[field.cpu() for field in one] for one in self._pool]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._pool = [Solves(*fields) for fields in checkpoint.get("pool", [])]
