"""Running a Lightning fit so that it can be killed at any moment and resumed exactly.

Checkpoints are written at the ends of epochs only, and samples are seeded by epoch, so resuming
repeats at most one epoch and ends with the weights of an uninterrupted run.
"""

import logging
import os
import signal
import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from airi_lightning.errors import AiriError
from airi_lightning.io.files import read_json, reading, replacing, write_json
from airi_lightning.networks.weights import load_network, save_weights
from airi_lightning.training.modules import NetworkModule
from airi_lightning.training.tracking import wandb_arguments

FORMAT, VERSION = "airi-training-run", 1
TERMINATED = 128 + signal.SIGTERM
_FREE_TO_CHANGE = {
    "output",
    "logger",
    "workers",
    "enable_progress_bar",
    "max_epochs",
    "accelerator",
}
_NOISE = (
    "does not have many workers|exists and is not empty|LeafSpec|logging interval|"
    "module.s. in eval mode|Grad strides|`srun` command|AccumulateGrad"
)


def lasting_settings(config: Any) -> Any:
    """The settings that a resumed run must keep."""
    if not isinstance(config, Mapping):
        return config
    return {k: lasting_settings(v) for k, v in config.items() if k not in _FREE_TO_CHANGE}


def _changed(old: Any, new: Any, key: str = "") -> list[str]:
    """Keys that the stored run lacks are no change: a later release may have added them."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return [path for k in old for path in _changed(old[k], new.get(k), f"{key}.{k}")]
    return [] if old == new else [key[1:]]


def _stored_run(folder: Path) -> dict[str, Any] | None:
    path = folder / "run.json"
    return read_json(path, FORMAT, VERSION) if path.exists() else None


def is_finished(folder: Path, config: Mapping[str, Any]) -> bool:
    run = _stored_run(folder)
    return bool(
        run
        and run["epochs_done"] >= config["trainer"]["max_epochs"]
        and not _changed(lasting_settings(run["config"]), config)
        and (folder / "weights.safetensors").exists()
    )


class _WholeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        with replacing(path) as partial:
            torch.save(checkpoint, partial)


class _JobWandbLogger(WandbLogger):
    """Starts its run in the process that trains, and finishes it, so that jobs never share one."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._wandb_init.pop("anonymous", None)  # W&B warns that it has no effect.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__.copy()

    def finalize(self, status: str) -> None:
        if self._experiment is not None:
            self._experiment.finish(0 if status == "success" else 1)
            self._experiment = None


class _RunKeeper(pl.Callback):
    """Keeps the run's folder current, and stops all ranks together on SIGTERM.

    Lightning's own handler exits with status 0, and hangs the ranks if each gets the signal.
    """

    def __init__(self, folder: Path, config: Mapping[str, Any]) -> None:
        self.folder, self.config, self.terminated = folder, config, False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A spawned rank starts with none of the parent's filters."""
        self.__dict__.update(state)
        _quieten()

    def _record(self, epochs_done: int) -> None:
        run = {"format": FORMAT, "version": VERSION, "epochs_done": epochs_done}
        write_json(self.folder / "run.json", {**run, "config": self.config})

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        expected = trainer.num_devices * trainer.num_nodes
        if trainer.world_size != expected:
            raise AiriError(
                f"{expected} devices were asked for but {trainer.world_size} processes run; "
                "under SLURM, --ntasks-per-node must equal trainer.devices"
            )
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "terminated", True))
        if trainer.is_global_zero:
            self._record(0)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.terminated, all=False):
            raise SystemExit(TERMINATED)

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            chosen = "best" if self.config["keep_best"] else "last"
            network, card, _ = load_network(self.folder / f"{chosen}.ckpt")
            save_weights(self.folder / "weights.safetensors", network, card)
            self._record(self.config["trainer"]["max_epochs"])
            print(f"Weights: {self.folder / 'weights.safetensors'}")
        trainer.strategy.barrier()


def _quieten() -> None:
    warnings.filterwarnings("ignore", f"(?s).*({_NOISE})")
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


def _strategy(name: str) -> DDPStrategy | str:
    if name != "ddp":
        return name
    # Spawned ranks are handed this one job. Lightning's default would rerun the whole command.
    started_outside = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1
    return DDPStrategy(
        start_method="popen" if started_outside else "spawn", timeout=timedelta(hours=6)
    )


def _checkpoints(folder: Path, keep_best: str | None) -> list[ModelCheckpoint]:
    """`last.ckpt` has a checkpointer of its own: with a monitor it would move only on a record."""
    shared: dict[str, Any] = {"enable_version_counter": False, "save_on_train_epoch_end": True}
    last = ModelCheckpoint(folder, "last", **shared)
    if not keep_best:
        return [last]
    mode = "max" if keep_best.endswith("snr") else "min"
    return [ModelCheckpoint(folder, "best", keep_best, mode=mode, **shared), last]


def fit(
    module: NetworkModule,
    data: pl.LightningDataModule,
    callbacks: Sequence[pl.Callback],
    config: Mapping[str, Any],
    folder: Path,
    group: str,
) -> None:
    """Train into `folder`, from its last checkpoint if it has one."""
    _quieten()
    last, stored = folder / "last.ckpt", _stored_run(folder)
    if is_finished(folder, config):
        print(f"Already trained: {folder / 'weights.safetensors'}")
        return
    if last.exists() or (folder / "weights.safetensors").exists():
        changed = _changed(lasting_settings(stored["config"]), config) if stored else ["unknown"]
        if changed:
            raise AiriError(
                f"{folder}: holds a run with other settings ({', '.join(changed)}); "
                "choose another output"
            )
    if last.exists():
        with reading(last, "a checkpoint"):
            load_network(last)
    loggers: list[Logger] = [CSVLogger(folder, "logs")]
    tracking = wandb_arguments(config["logger"], folder, folder.name, group)
    if tracking["mode"] != "disabled":
        loggers.append(_JobWandbLogger(**tracking, save_dir=folder, config=dict(config)))
    trainer = pl.Trainer(
        **{**config["trainer"], "strategy": _strategy(config["trainer"]["strategy"])},
        default_root_dir=folder,
        logger=loggers,
        callbacks=[
            _RunKeeper(folder, config),
            *callbacks,
            *_checkpoints(folder, config["keep_best"]),
        ],
        plugins=[_WholeCheckpoints()],
        reload_dataloaders_every_n_epochs=1,
        use_distributed_sampler=False,
        inference_mode=False,  # The Jacobian's norm needs gradients in validation.
        num_sanity_val_steps=0,
        enable_model_summary=False,
    )

    def pass_on(number: int, _: Any) -> None:
        ranks = getattr(trainer.strategy.launcher, "procs", [])
        if not ranks:
            raise SystemExit(TERMINATED)
        for rank in ranks:
            os.kill(rank.pid, number)

    previous = signal.signal(signal.SIGTERM, pass_on)
    try:
        trainer.fit(module, data, ckpt_path=last if last.exists() else None, weights_only=True)
    except ProcessRaisedException as error:
        raise AiriError(str(error).strip().splitlines()[-1].split("AiriError: ")[-1]) from error
    except ProcessExitedException as error:
        if error.exit_code in (TERMINATED, -signal.SIGTERM):
            raise SystemExit(TERMINATED) from error
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
