"""The processes of a fit: how ranks start, and how they stop together on SIGTERM.

Lightning's own handler exits with status 0, and hangs the ranks if each gets the signal.
"""

import logging
import os
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import DDPStrategy
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from airi_lightning.errors import AiriError

TERMINATED = 128 + signal.SIGTERM
_NOISE = (
    "does not have many workers|exists and is not empty|LeafSpec|logging interval|"
    "module.s. in eval mode|Grad strides|`srun` command|AccumulateGrad|callbacks used to create"
)


def quieten() -> None:
    warnings.filterwarnings("ignore", f"(?s).*({_NOISE})")
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


def _started_outside() -> bool:
    return "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1


def is_first_process() -> bool:
    """False in the further ranks that `srun` or `torchrun` starts."""
    names = ("RANK", "SLURM_PROCID", "LOCAL_RANK")
    rank = next((os.environ[name] for name in names if name in os.environ), "0")
    return not _started_outside() or rank == "0"


def _is_several(devices: Any) -> bool:
    if isinstance(devices, list):
        return len(devices) > 1
    return torch.cuda.device_count() > 1 if devices in ("auto", -1) else devices != 1


def strategy_for(settings: Mapping[str, Any]) -> Any:
    """Spawned ranks are handed this one job. Lightning's default would rerun the whole command."""
    name = settings.get("strategy", "auto")
    if name == "auto" and _is_several(settings.get("devices", "auto")):
        name = "ddp"
    if name not in ("ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false"):
        return name
    return DDPStrategy(
        start_method="popen" if _started_outside() else "spawn",
        timeout=timedelta(hours=6),
        find_unused_parameters=name.endswith("true"),
    )


class StopTogether(pl.Callback):
    terminated = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_a_spawned_rank, ()

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        expected = trainer.num_devices * trainer.num_nodes
        if trainer.world_size != expected:
            raise AiriError(
                f"{expected} devices were asked for but {trainer.world_size} processes run; "
                "under SLURM, --ntasks-per-node must equal trainer.devices"
            )
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "terminated", True))

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.terminated, all=False):
            raise SystemExit(TERMINATED)


def _in_a_spawned_rank() -> StopTogether:
    quieten()  # It starts with none of the parent's filters.
    return StopTogether()


@contextmanager
def supervising(trainer: pl.Trainer) -> Iterator[None]:
    """Pass SIGTERM on to spawned ranks, and end as they did."""

    def pass_on(number: int, _: Any) -> None:
        ranks = getattr(trainer.strategy.launcher, "procs", [])
        if not ranks:
            raise SystemExit(TERMINATED)
        for rank in ranks:
            os.kill(rank.pid, number)

    previous = signal.signal(signal.SIGTERM, pass_on)
    try:
        yield
    except ProcessRaisedException as error:
        last = str(error).strip().splitlines()[-1]
        if "find_unused_parameters" in str(error):
            last = (
                "some weights get no gradient; set trainer.strategy=ddp_find_unused_parameters_true"
            )
        raise AiriError(last.split("AiriError: ")[-1].split("DiskFull: ")[-1]) from error
    except ProcessExitedException as error:
        if error.exit_code in (TERMINATED, -signal.SIGTERM):
            raise SystemExit(TERMINATED) from error
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
