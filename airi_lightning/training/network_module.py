"""The LightningModule that fits any network to pairs of images."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from airi_lightning import plugins
from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, existing, require_format
from airi_lightning.io.output.writing import writing
from airi_lightning.networks import weights
from airi_lightning.networks.adapter import adapted
from airi_lightning.training import hyperparameters, optimising, validating
from airi_lightning.training.patches import Pair
from airi_lightning.training.starting import network_and_architecture, start_from

Loss = Callable[[Tensor, Tensor], Tensor]

_COUNT = check.integer(0)
_OBJECTS = ("network", "architecture", "loss", "optimizer", "scheduler")
_FACTORY = check.optional(check.instance(Callable, "a class or a function, as a _target_ gives"))
_HALF_LIMIT = torch.finfo(torch.float16).max / 16  # A layer may exceed its input many times.


def within_range(images: Tensor) -> AbstractContextManager[Any]:
    """Under `16-mixed`, a batch that would overflow float16 runs in float32."""
    kind = images.device.type
    halved = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.float16
    too_bright = halved and images.abs().max() > _HALF_LIMIT
    return torch.autocast(kind, enabled=False) if too_bright else nullcontext()


class NetworkModule(pl.LightningModule):
    """What `DenoiserModule` and `UNetModule` share. A batch is `(input, clean)`.

    `network` is any `nn.Module` from (batch, channels, rows, columns) to one channel; if it takes
    several, it has that number as `in_channels`. `architecture` describes one in plain values
    instead or, beside `network`, gives the arguments that its class does not keep as attributes.
    With `positive` a ReLU follows the network, though not in the
    first `linear_steps`, since a dead output has no gradient.

    `loss` is "l1", "l2" or a function of (estimate, target). `optimizer(parameters, lr=)` replaces
    Adam. The rate warms up, then halves every `halve_every` epochs or else falls linearly to
    zero; `scheduler(optimizer)` replaces all of that, and steps at each `scheduler_interval`,
    "step" or "epoch". `averaging` is the decay of a moving average of the weights.
    """

    denoises = False

    def __init__(
        self,
        network: nn.Module | None = None,
        learning_rate: float = 1e-3,
        warmup_steps: int = 0,
        halve_every: int | None = None,
        linear_steps: int = 0,
        averaging: float = 0.0,
        initial_weights: PathLike | None = None,
        *,
        architecture: Mapping[str, Any] | nn.Module | None = None,
        loss: str | Loss = "l1",
        optimizer: optimising.Factory | None = None,
        scheduler: optimising.Factory | None = None,
        scheduler_interval: str = "step",
        positive: bool = True,
    ) -> None:
        super().__init__()
        self.learning_rate = check.positive()("learning_rate", learning_rate)
        self.warmup_steps = _COUNT("warmup_steps", warmup_steps)
        self.halve_every = check.optional(check.integer())("halve_every", halve_every)
        self.linear_steps = _COUNT("linear_steps", linear_steps)
        self.averaging = check.number(0, 1 - 1e-6)("averaging", averaging)
        self.criterion = loss if callable(loss) else check.choice(("l1", "l2"))("loss", loss)
        self._optimizer = _FACTORY("optimizer", optimizer)
        self._scheduler = _FACTORY("scheduler", scheduler)
        self._interval = check.choice(("step", "epoch"))("scheduler_interval", scheduler_interval)
        if scheduler and halve_every:
            raise AiriError("a scheduler replaces halve_every; give only one of them")
        self.network, described = network_and_architecture(network, architecture)
        self.card: dict[str, Any] = {"architecture": described}
        self.card["loss"] = plugins.name_of(loss) if callable(loss) else loss
        self.card["positive"] = check.BOOLEAN("positive", positive)
        if initial_weights:
            source = check.PATH("initial_weights", initial_weights)
            self.card["history"] = start_from(self.network, source)
        self.averaged = copy.deepcopy(self.network).requires_grad_(False) if averaging else None
        self._sums: list[np.ndarray] = []
        self.save_hyperparameters(ignore=_OBJECTS, logger=False)
        objects = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        self.hparams.update(hyperparameters.plain(objects), architecture=described)

    @property
    def final_network(self) -> nn.Module:
        """The network that is validated and saved: the averaged one, if there is one."""
        return self.network if self.averaged is None else self.averaged

    @property
    def stage(self) -> str:
        """What the names of the scores start with."""
        return "test" if self.trainer.testing else "val"

    def adapted(self, network: nn.Module) -> nn.Module:
        """The network with its final ReLU, as a module of `(images, clip=True)`."""
        return adapted(network, self.card["positive"], self.card.get("input_noise", 1.0))

    def forward(self, images: Tensor) -> Tensor:
        """The estimate of the clean images, in the units of the batch."""
        with within_range(images):
            return self.adapted(self.final_network)(images)

    def loss(self, network: nn.Module, batch: Pair, clip: bool) -> tuple[Tensor, Tensor]:
        """The loss, and the estimate of `batch.clean`."""
        with within_range(batch.degraded):
            estimate = self.adapted(network)(batch.degraded, clip)
        return self._distance(estimate, batch.clean), estimate

    def _distance(self, estimate: Tensor, target: Tensor, summed: bool = False) -> Tensor:
        if callable(self.criterion):
            value = self.criterion(estimate, target)
            return check.instance(Tensor, "a tensor")("the loss's result", value).mean()
        error = estimate - target
        pixels = error.abs() if self.criterion == "l1" else error.square() / 2
        return pixels.sum() / len(pixels) if summed else pixels.mean()

    def penalty(self, batch: Pair) -> Tensor | float:
        """What is added to the loss in training."""
        return 0.0

    def _pair(self, batch: Any, index: int) -> Pair:
        if isinstance(batch, Pair):
            return batch
        tensors = isinstance(batch, Sequence) and all(isinstance(x, Tensor) for x in batch[:2])
        pair = [x[:, None] if x.ndim == 3 else x for x in batch[:2]] if tensors else []
        if len(pair) < 2 or pair[1].shape not in (pair[0].shape, pair[0][:, :1].shape):
            raise AiriError("a batch must be (input, clean): two tensors with images of one shape")
        degraded, clean = (x.to(self.dtype) for x in pair)
        return Pair(degraded, clean, self.global_step if self.training else index)

    def configure_optimizers(self) -> Any:
        own = self.criterion.parameters() if isinstance(self.criterion, nn.Module) else ()
        optimizer = optimising.make_optimizer(
            self._optimizer, self.network, own, self.learning_rate
        )
        if self._scheduler:
            entry = optimising.own_schedule(
                self._scheduler, optimizer, self.trainer, self._interval
            )
        else:
            schedule = optimising.WarmupAndDecay(
                optimizer, self.trainer, self.warmup_steps, self.halve_every
            )
            entry = {"scheduler": schedule, "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": entry}

    def on_train_start(self) -> None:
        for entry in self.trainer.lr_scheduler_configs:
            if isinstance(entry.scheduler, optimising.WarmupAndDecay):
                entry.scheduler.move_to(self.global_step)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self._pair(batch, batch_idx)
        loss = self.loss(self.network, batch, self.global_step >= self.linear_steps)[0]
        self.log("train/loss", loss, prog_bar=True)
        self.log("train/learning_rate", self.trainer.optimizers[0].param_groups[0]["lr"])
        loss = loss + self.penalty(batch)
        self._require_finite(loss, "the loss")
        return loss

    def _require_finite(self, value: Tensor, what: str) -> None:
        if self.trainer.strategy.reduce_boolean_decision(not value.isfinite().all(), all=False):
            raise AiriError(
                f"{what} is not finite at step {self.global_step}; lower model.learning_rate. "
                "The last checkpoint is untouched"
            )

    def optimizer_step(self, *arguments: Any, **named: Any) -> None:
        super().optimizer_step(*arguments, **named)
        if self.averaged is None:
            return
        average = get_ema_multi_avg_fn(min(self.averaging, 1 - 10 / (self.global_step + 10)))
        average(list(self.averaged.parameters()), list(self.network.parameters()), None)
        for kept, latest in zip(self.averaged.buffers(), self.network.buffers(), strict=True):
            kept.copy_(latest.detach())

    def on_train_epoch_end(self) -> None:
        # The last step's gradient can spoil the weights although its loss was finite.
        flat = [parameter.detach().flatten() for parameter in self.network.parameters()]
        self._require_finite(torch.cat(flat), "a weight")

    def on_validation_epoch_start(self) -> None:
        self._sums = []

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._pair(batch, batch_idx)
        loss, estimate = self.loss(self.final_network, batch, True)
        self.log(f"{self.stage}/loss", loss, True, batch_size=len(estimate), sync_dist=True)
        self._sums.append(validating.energies(estimate, batch.clean))
        if batch_idx == 0:
            validating.show_patch(self.trainer, f"{self.stage}/patches", batch, estimate)

    def on_validation_epoch_end(self) -> None:
        snr, log_snr = validating.pooled_snrs(self, self._sums)
        self.log_dict({f"{self.stage}/snr": snr, f"{self.stage}/log_snr": log_snr}, sync_dist=True)

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def save_weights(self, path: PathLike) -> None:
        """Write the weights file that `--denoiser` or `--weights` takes."""
        with writing(path, weights.FORMAT) as partial:
            partial.write_bytes(weights.weights_bytes(self.final_network.state_dict(), self.card))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["airi"] = weights.stamped(self.card)
        checkpoint["hyper_parameters"] = hyperparameters.plain(self.hparams)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("airi", {})
        self.card |= {key: stored[key] for key in ("trained_on", "history") if stored.get(key)}
        # What only training needs, such as a loss with weights, may have been left out.
        lacking = tuple(
            f"{part}." for part in ("criterion", "starter") if part not in self._modules
        )
        state = checkpoint["state_dict"]
        for name in [name for name in state if name.startswith(lacking)]:
            del state[name]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: PathLike, *options: Any, **arguments: Any
    ) -> Self:
        """Lightning's own, except that it never runs a file's code.

        A network of your own needs `allow_plugin`, or an instance as `network=`. A loss, optimiser
        or scheduler of your own must be passed again before it is used.
        """
        path = existing(checkpoint_path)
        checkpoint = weights.read_checkpoint(path)
        require_format(path, checkpoint.get("airi", {}), weights.FORMAT, weights.VERSION)
        restored = hyperparameters.to_restore(checkpoint, cls.denoises)
        restored |= {"architecture": None} if "network" in arguments else {}
        arguments = {**restored, **arguments, "weights_only": True}
        try:
            return super().load_from_checkpoint(path, *options, **arguments)
        except AiriError as error:
            raise AiriError(f"{path}: {error}") from error
