"""The LightningModules: one trains any denoiser, the other the end-to-end UNet."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from airi_lightning.errors import AiriError, require_positive
from airi_lightning.metrics import rlog
from airi_lightning.networks.jacobian import jacobian_norm
from airi_lightning.networks.weights import build_network, load_network, stamped
from airi_lightning.training.patches import Pair


class NetworkModule(pl.LightningModule):
    """What both share: Adam and its schedule, averaged weights, scores and the guard on NaN.

    The rate warms up, then halves every `halve_every` epochs or, without that, falls linearly to
    zero. The final ReLU is left out for `linear_steps`, since a dead output has no gradient.
    """

    def __init__(
        self,
        architecture: Mapping[str, Any],
        learning_rate: float = 1e-3,
        warmup_steps: int = 0,
        halve_every: int | None = None,
        linear_steps: int = 0,
        averaging: float = 0.0,
        initial_weights: str | None = None,
    ) -> None:
        super().__init__()
        require_positive(learning_rate=learning_rate, halve_every=halve_every)
        self.card: dict[str, Any] = {"architecture": dict(architecture)}
        self.network = build_network(architecture)
        if initial_weights:
            stored = load_network(initial_weights)
            try:  # A gentle network has a few more weights than the one it starts from.
                self.network.load_state_dict(
                    self.network.state_dict() | stored.network.state_dict()
                )
            except RuntimeError as error:
                found = stored.card["architecture"]
                raise AiriError(f"{initial_weights}: holds another network, {found}") from error
        self.averaged = copy.deepcopy(self.network).requires_grad_(False) if averaging else None
        self.learning_rate, self.warmup_steps = learning_rate, warmup_steps
        self.halve_every, self.linear_steps, self.averaging = halve_every, linear_steps, averaging
        self._sums: list[np.ndarray] = []

    @property
    def final_network(self) -> nn.Module:
        """The network that is validated and exported."""
        return self.averaged or self.network

    def loss(self, network: nn.Module, batch: Pair, clip: bool) -> tuple[Tensor, Tensor]:
        """The loss, and the estimate of `batch.clean`."""
        raise NotImplementedError

    def penalty(self, batch: Pair) -> Tensor | float:
        return 0.0

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return torch.optim.Adam(self.network.parameters(), self.learning_rate, betas=(0.9, 0.99))

    def on_train_batch_start(self, batch: Pair, batch_idx: int) -> None:
        # A function of the step alone, so a resumed run needs no scheduler state.
        if self.halve_every:
            decay = 0.5 ** (self.current_epoch // self.halve_every)
        else:
            total = (self.trainer.max_epochs or 1) * self.trainer.num_training_batches
            decay = 1 - self.global_step / total
        warmup = min(1, (self.global_step + 1) / max(self.warmup_steps, 1))
        self.trainer.optimizers[0].param_groups[0]["lr"] = self.learning_rate * warmup * decay

    def training_step(self, batch: Pair, batch_idx: int) -> Tensor:
        loss = self.loss(self.network, batch, self.global_step >= self.linear_steps)[0]
        self.log("train/loss", loss, prog_bar=True)
        loss = loss + self.penalty(batch)
        self._require_finite(loss, "the loss")
        return loss

    def _require_finite(self, value: Tensor, what: str) -> None:
        if self.trainer.strategy.reduce_boolean_decision(not value.isfinite().all(), all=False):
            raise AiriError(
                f"{what} is not finite at step {self.global_step}; lower model.learning_rate. "
                "The last checkpoint is untouched"
            )

    def on_train_batch_end(self, outputs: Any, batch: Pair, batch_idx: int) -> None:
        if self.averaged:
            weight = max(1 - self.averaging, 10 / (self.global_step + 9))
            with torch.no_grad():
                pairs = zip(self.averaged.parameters(), self.network.parameters(), strict=True)
                for mean, current in pairs:
                    mean.lerp_(current, weight)

    def on_validation_epoch_start(self) -> None:
        # The last step's gradient can spoil the weights although its loss was finite.
        weights = torch.cat([p.detach().flatten() for p in self.network.parameters()])
        self._require_finite(weights, "a weight")
        self._sums = []

    def validation_step(self, batch: Pair, batch_idx: int) -> None:
        loss, estimate = self.loss(self.final_network, batch, True)
        self.log("val/loss", loss, batch_size=len(estimate), sync_dist=True, prog_bar=True)
        x, truth = estimate.float().cpu().numpy(), batch.clean.cpu().numpy()
        terms = truth, truth - x, rlog(truth), rlog(truth) - rlog(x)
        self._sums.append(np.array([np.square(term, dtype=np.float64).sum() for term in terms]))

    def on_validation_epoch_end(self) -> None:
        # Pooled over the patches, since an empty one has no SNR of its own.
        sums = torch.tensor(np.sum(self._sums, axis=0), dtype=torch.float32, device=self.device)
        decibels = 10 * self.trainer.strategy.reduce(sums).clamp_min(1e-30).log10()
        scores = {"val/snr": decibels[0] - decibels[1], "val/log_snr": decibels[2] - decibels[3]}
        self.log_dict(scores, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["airi"] = stamped(self.card)


class DenoiserModule(NetworkModule):
    """Minimises the ℓ1 or ℓ2 loss plus κ·max(‖∇Q‖, 1 − ε), the latter from `jacobian_start` epochs.

    With `units="sigma"` the network sees the image divided by σ, and the loss is a mean over
    pixels. With `units="image"` it sees raw values and the loss is a sum, as in the paper.
    The penalty takes `jacobian_samples` patches of a batch, cut to `jacobian_patch` pixels.
    """

    def __init__(
        self,
        sigma: float,
        loss: str = "l1",
        units: str = "sigma",
        kappa: float = 0.0,
        epsilon: float = 0.05,
        jacobian_start: int = 0,
        power_iterations: int = 10,
        jacobian_samples: int | None = None,
        jacobian_patch: int | None = None,
        **training: Any,
    ) -> None:
        super().__init__(**training)
        require_positive(sigma=sigma, power_iterations=power_iterations)
        if loss not in ("l1", "l2") or units not in ("sigma", "image") or kappa < 0:
            raise AiriError("loss must be l1 or l2, units sigma or image, and kappa at least 0")
        self.unit = sigma if units == "sigma" else 1.0
        self.card.update(sigma=sigma, input_noise=sigma / self.unit, loss=loss, kappa=kappa)
        self.summed, self.epsilon, self.jacobian_start = units == "image", epsilon, jacobian_start
        self.power_iterations = power_iterations
        self.crop = (slice(jacobian_samples), slice(None), *[slice(jacobian_patch)] * 2)

    def loss(self, network: nn.Module, batch: Pair, clip: bool) -> tuple[Tensor, Tensor]:
        estimate = network(batch.degraded / self.unit, clip)
        error = estimate - batch.clean / self.unit
        pixels = error.abs() if self.card["loss"] == "l1" else error.square() / 2
        return pixels.sum() / len(pixels) if self.summed else pixels.mean(), estimate * self.unit

    def _jacobian(self, network: nn.Module, batch: Pair, crop: Any, iterations: int) -> Tensor:
        generator = torch.Generator().manual_seed(int(torch.as_tensor(batch.seed).sum()))
        clean, noisy = batch.clean[crop], batch.degraded[crop]
        share = torch.rand(len(clean), 1, 1, 1, generator=generator).to(clean)
        points = clean.lerp(noisy, share) / self.unit
        with torch.autocast(self.device.type, enabled=False):
            return jacobian_norm(network, points, iterations, generator, self.training)

    def penalty(self, batch: Pair) -> Tensor | float:
        if not self.card["kappa"] or self.current_epoch < self.jacobian_start:
            return 0.0
        norms = self._jacobian(self.network, batch, self.crop, self.power_iterations)
        self.log("train/jacobian", norms.mean())
        return self.card["kappa"] * norms.clamp_min(1 - self.epsilon).mean()

    def validation_step(self, batch: Pair, batch_idx: int) -> None:
        super().validation_step(batch, batch_idx)
        if batch_idx < 2:  # It costs forty forward passes.
            norms = self._jacobian(self.final_network, batch, ..., 10)
            self.log("val/jacobian", norms.mean(), batch_size=len(norms), sync_dist=True)


class UNetModule(NetworkModule):
    """Minimises the ℓ1 distance from the UNet's output to the sky."""

    def setup(self, stage: str) -> None:
        self.card["trained_on"] = self.trainer.datamodule.images.describe()  # type: ignore[attr-defined]

    def loss(self, network: nn.Module, batch: Pair, clip: bool) -> tuple[Tensor, Tensor]:
        estimate = network(batch.degraded, clip)
        return (estimate - batch.clean).abs().mean(), estimate
