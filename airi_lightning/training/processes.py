"""The processes of a fit: where ranks run, how they start, and how they stop together on a signal.

On SIGTERM Lightning's own handler exits with status 0, and hangs the ranks if each gets it.
On SLURM's warning it saves in the middle of a step, from which no resume is exact.
"""

import logging
import os
import signal
import subprocess
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from airi_lightning.errors import AiriError
from airi_lightning.imaging.resources import choose_device, full_precision
from airi_lightning.validation import integer

TERMINATED = 128 + signal.SIGTERM
_MAX_DEVICES = 64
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


def require_startable(settings: Mapping[str, Any]) -> None:
    """Lightning would start any number of ranks, and wait hours for nodes that never come."""
    if isinstance(devices := settings.get("devices"), int) and devices != -1:
        integer(1, _MAX_DEVICES)("trainer.devices", devices)
    nodes = integer()("trainer.num_nodes", settings.get("num_nodes", 1))
    if nodes > 1 and not _started_outside() and "MASTER_ADDR" not in os.environ:
        raise AiriError(f"trainer.num_nodes={nodes} needs srun or torchrun to start each node")


def may_use_a_gpu(settings: Mapping[str, Any]) -> bool:
    name = settings["accelerator"]
    return torch.cuda.is_available() if name == "auto" else name != "cpu"


def accelerator_for(settings: Mapping[str, Any]) -> Any:
    """Lightning's "auto" takes a GPU unprobed, and Apple's, which has no float64 and no DDP."""
    name, strategy = settings.get("accelerator", "auto"), str(settings.get("strategy"))
    if name != "auto":
        return name
    if not torch.cuda.is_available():
        return "cpu" if torch.backends.mps.is_available() else name
    # A probe would occupy the first GPU in every rank, and no fork may follow it.
    unprobed = _started_outside() or strategy.startswith(("ddp_fork", "ddp_notebook"))
    return name if unprobed else choose_device().type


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


class FullPrecision(pl.Callback):
    """Makes float32 mean float32 in every rank."""

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        self._held = ExitStack()
        self._held.enter_context(full_precision())

    def teardown(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        self._held.close()


def _requeue(trainer: pl.Trainer) -> None:
    for logger in trainer.loggers:
        logger.finalize("finished")  # Else the exit would be logged as a failure.
    if trainer.is_global_zero:
        job = os.environ["SLURM_JOB_ID"]
        if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
            job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
        if subprocess.call(["scontrol", "requeue", job]):
            raise AiriError(f"SLURM would not requeue job {job}; submit it again, and it resumes")
    trainer.strategy.barrier()


class StopTogether(pl.Callback):
    terminated = out_of_time = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_a_spawned_rank, ()

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        # Before Lightning would set its own handler, and before the loader's workers inherit that.
        cluster = trainer._accelerator_connector.cluster_environment
        if isinstance(cluster, SLURMEnvironment) and cluster.auto_requeue:
            warning = cluster.requeue_signal or signal.SIGUSR1
            signal.signal(warning, lambda *_: setattr(self, "out_of_time", True))

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        expected = trainer.num_devices * trainer.num_nodes
        if trainer.world_size != expected:
            raise AiriError(
                f"{expected} devices were asked for but {trainer.world_size} processes run; "
                "under SLURM, --ntasks-per-node must equal trainer.devices"
            )
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "terminated", True))

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        agreed = trainer.strategy.reduce_boolean_decision
        if agreed(self.terminated or self.out_of_time, all=False):
            if agreed(self.out_of_time, all=False):
                _requeue(trainer)
            raise SystemExit(TERMINATED)


def _in_a_spawned_rank() -> StopTogether:
    quieten()  # It starts with none of the parent's filters.
    return StopTogether()


@contextmanager
def supervising(trainer: pl.Trainer) -> Iterator[None]:
    """Pass SIGTERM on to spawned ranks, and end as they did, or as Ctrl-C should."""

    def pass_on(number: int, _: Any) -> None:
        ranks = getattr(trainer.strategy.launcher, "procs", [])
        if not ranks:
            raise SystemExit(TERMINATED)
        for rank in ranks:
            os.kill(rank.pid, number)

    previous = signal.signal(signal.SIGTERM, pass_on)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # Lightning exits with 1, in silence.
            raise KeyboardInterrupt from None
        raise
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
        signal.signal(signal.SIGINT, on_interrupt)
