"""The LightningModules: one trains any denoiser, the other an end-to-end network."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from airi_lightning import validation as check
from airi_lightning.errors import AiriWarning
from airi_lightning.networks.denoiser import Denoiser
from airi_lightning.networks.jacobian import jacobian_norm
from airi_lightning.networks.shelves import as_denoiser
from airi_lightning.training.network_module import Loss, NetworkModule, within_range
from airi_lightning.training.patches import Pair


class DenoiserModule(NetworkModule):
    """Trains a denoiser on `(noisy, clean)` batches whose noise is `sigma`.

    It minimises the loss plus κ·max(‖∇Q‖, 1 − ε), the latter from `jacobian_start` epochs. The
    penalty takes `jacobian_samples` patches of a batch, cut to `jacobian_patch` pixels.
    With `units="sigma"` the network and the loss see images divided by σ, and ℓ1 and ℓ2 are means
    over pixels. With `units="image"` they see raw values, and those are sums, as in the paper.
    The other arguments are `NetworkModule`'s.
    """

    denoises = True

    def __init__(
        self,
        network: nn.Module | None = None,
        sigma: float = 1e-4,
        loss: str | Loss = "l1",
        units: str = "sigma",
        kappa: float = 0.0,
        epsilon: float = 0.05,
        jacobian_start: int = 0,
        power_iterations: int = 10,
        jacobian_samples: int | None = None,
        jacobian_patch: int | None = None,
        **training: Any,
    ) -> None:
        super().__init__(network, loss=loss, **training)
        sigma, kappa = check.positive()("sigma", sigma), check.number(0)("kappa", kappa)
        self.summed = check.choice(("sigma", "image"))("units", units) == "image"
        self.unit = 1.0 if self.summed else sigma
        self.card.update(sigma=sigma, input_noise=sigma / self.unit, kappa=kappa)
        self.epsilon = check.number(-1, 1)("epsilon", epsilon)
        self.jacobian_start = check.integer(0)("jacobian_start", jacobian_start)
        self.power_iterations = check.integer(1, 1000)("power_iterations", power_iterations)
        samples = check.optional(check.integer())("jacobian_samples", jacobian_samples)
        side = check.optional(check.integer())("jacobian_patch", jacobian_patch)
        self.crop = (slice(samples), slice(None), slice(side), slice(side))

    def setup(self, stage: str) -> None:
        ours, datas = self.card["sigma"], getattr(self.trainer.datamodule, "sigma", None)  # type: ignore[attr-defined]
        if isinstance(datas, float) and not math.isclose(ours, datas):
            message = f"the data's noise is {datas:g}, but the weights will record sigma={ours:g}"
            warnings.warn(message, AiriWarning, stacklevel=1)

    def forward(self, images: Tensor) -> Tensor:
        """Denoise (batch, 1, rows, columns) images whose noise is `sigma`."""
        return super().forward(images / self.unit) * self.unit

    def denoiser(self) -> Denoiser:
        """A copy of the present weights, as a method's `denoiser`."""
        card = self.card
        return as_denoiser(self.final_network, card["input_noise"], card["sigma"], card["positive"])

    def loss(self, network: nn.Module, batch: Pair, clip: bool) -> tuple[Tensor, Tensor]:
        with within_range(noisy := batch.degraded / self.unit):
            estimate = self.adapted(network)(noisy, clip)
        return self._distance(estimate, batch.clean / self.unit, self.summed), estimate * self.unit

    def _jacobian(self, network: nn.Module, batch: Pair, crop: Any, iterations: int) -> Tensor:
        generator = torch.Generator().manual_seed(int(torch.as_tensor(batch.seed).sum()))
        clean, noisy = batch.clean[crop], batch.degraded[crop]
        share = torch.rand(len(clean), 1, 1, 1, generator=generator).to(clean)
        points = clean.lerp(noisy, share) / self.unit
        with torch.autocast(self.device.type, enabled=False):
            return jacobian_norm(
                self.adapted(network), points, iterations, generator, self.training
            )

    def penalty(self, batch: Pair) -> Tensor | float:
        if not self.card["kappa"] or self.current_epoch < self.jacobian_start:
            return 0.0
        norms = self._jacobian(self.network, batch, self.crop, self.power_iterations)
        self.log("train/jacobian", norms.mean())
        return self.card["kappa"] * norms.clamp_min(1 - self.epsilon).mean()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._pair(batch, batch_idx)
        super().validation_step(batch, batch_idx)
        if batch_idx >= 2:  # It costs forty forward passes.
            return
        try:
            norms = self._jacobian(self.final_network, batch, ..., 10)
        except RuntimeError as error:  # Not every layer has a second derivative.
            warnings.warn(f"‖∇Q‖ is not logged: {error}", AiriWarning, stacklevel=1)
        else:
            self.log(f"{self.stage}/jacobian", norms.mean(), batch_size=len(norms), sync_dist=True)


class UNetModule(NetworkModule):
    """Trains any network on `(dirty, sky)` batches, for the `UNet` method.

    Outside a `DirtyImageDataModule`, a dirty image is naturally weighted and divided by the
    problem's `lipschitz`. The arguments are `NetworkModule`'s.
    """

    def __init__(self, network: nn.Module | None = None, **training: Any) -> None:
        super().__init__(network, **training)
        self.card["trained_on"] = {"flattening": None}

    def setup(self, stage: str) -> None:
        images = getattr(self.trainer.datamodule, "images", None)  # type: ignore[attr-defined]
        if stage == "fit" and images is not None and hasattr(images, "describe"):
            self.card["trained_on"] = images.describe()
