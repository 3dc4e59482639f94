"""A module's optimiser and the schedule of its learning rate."""

import inspect
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

Factory = Callable[..., Any]

_ADAM = partial(torch.optim.Adam, betas=(0.9, 0.99))
_LENGTHS = ("total_steps", "T_max", "total_iters")  # What torch's schedulers call a run's length.


def make_optimizer(
    factory: Factory | None, network: nn.Module, others: Iterable[nn.Parameter], rate: float
) -> Optimizer:
    """`others` are trained beside the network's weights. A factory's own `lr` replaces `rate`."""
    rate = getattr(factory, "keywords", {}).get("lr", rate)
    own_groups = getattr(network, "parameter_groups", None)
    groups = list(own_groups(rate)) if own_groups else [{"params": list(network.parameters())}]
    if trained := [parameter for parameter in others if parameter.requires_grad]:
        groups.append({"params": trained})
    factory = factory or _ADAM
    parameters = inspect.signature(factory).parameters.values()
    takes_rate = any(p.name == "lr" or p.kind is p.VAR_KEYWORD for p in parameters)
    return factory(groups, lr=rate) if takes_rate else factory(groups)


def whole_epochs(trainer: pl.Trainer, steps: int) -> int:
    """The epochs that so many of the optimiser's steps complete."""
    if not 0 < trainer.num_training_batches < math.inf:
        return trainer.current_epoch
    return steps // math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)


class WarmupAndDecay(LambdaLR):
    """Warms up, then halves every `halve_every` epochs or else falls linearly to zero.

    A run with no set end keeps its rate.
    """

    def __init__(
        self, optimizer: Optimizer, trainer: pl.Trainer, warmup: int, halve_every: int | None
    ) -> None:
        def share(step: int) -> float:
            decay = 1.0
            if step and halve_every:
                decay = 0.5 ** (whole_epochs(trainer, step) // halve_every)
            elif step and (total := trainer.estimated_stepping_batches) > 0:
                decay = max(1 - step / total, 0)
            return min(1, (step + 1) / max(warmup, 1)) * decay

        super().__init__(optimizer, share)

    def move_to(self, step: int) -> None:
        """A resumed run may have been given more epochs, or have stored no schedule."""
        self.last_epoch = step
        groups = zip(self.optimizer.param_groups, self.base_lrs, self.lr_lambdas, strict=True)
        for group, rate, share in groups:
            group["lr"] = rate * share(step)


def own_schedule(
    factory: Factory, optimizer: Optimizer, trainer: pl.Trainer, interval: str
) -> dict[str, Any]:
    """Lightning's entry for the user's scheduler, which is told the run's length if it asks."""
    given = getattr(factory, "keywords", {})
    parameters = inspect.signature(factory).parameters
    length = {
        name: trainer.estimated_stepping_batches if interval == "step" else trainer.max_epochs
        for name in _LENGTHS
        if name in parameters and name not in given and "epochs" not in given
    }
    scheduler = factory(optimizer, **length)
    if isinstance(scheduler, ReduceLROnPlateau):
        watched = "val/loss" if scheduler.mode == "min" else "val/log_snr"
        return {"scheduler": scheduler, "interval": "epoch", "monitor": watched}
    return {"scheduler": scheduler, "interval": interval}
