"""Running a Lightning fit so that it can be killed at any moment and resumed exactly.

Checkpoints are written at the ends of epochs only, and samples are seeded by epoch, so resuming
repeats at most one epoch and ends with the weights of an uninterrupted run.
"""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from numpy.random import SeedSequence
from pytorch_lightning.loggers import Logger

from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.io.output.disk import scratch
from airi_lightning.io.output.ownership import content_hash
from airi_lightning.io.output.writing import claiming, replacing
from airi_lightning.networks.adapter import in_channels
from airi_lightning.networks.architectures import UNKNOWN
from airi_lightning.networks.weights import read_weights, require_storable, weights_bytes
from airi_lightning.training import processes
from airi_lightning.training.checkpoints import TimeLimit, WholeCheckpoints, checkpointers
from airi_lightning.training.datamodules import SeededDataModule
from airi_lightning.training.loggers import log_weights, make_loggers
from airi_lightning.training.memory import require_room
from airi_lightning.training.network_module import NetworkModule
from airi_lightning.training.optimising import whole_epochs
from airi_lightning.training.runs import FILES, Run
from airi_lightning.training.tracking import Tracking

_SET_ELSEWHERE = {"logger": "logger", "callbacks": "callbacks", "default_root_dir": "output"}


@dataclass(frozen=True)
class Parts:
    """The objects that a run's config describes. `trainer` holds the Trainer's arguments."""

    module: NetworkModule
    data: pl.LightningDataModule
    callbacks: Sequence[pl.Callback]
    logger: Tracking | Logger
    trainer: Mapping[str, Any]


class _RunKeeper(pl.Callback):
    """Keeps the run's folder current, and writes the weights at the end.

    They go to `home`, which is `run` or else the run that it replaces.
    """

    def __init__(self, run: Run, home: Run, afresh: bool, earlier: list[Any]) -> None:
        self.run, self.home, self.afresh, self.earlier = run, home, afresh, earlier
        self.scores: dict[str, float] = {}
        self.seconds_before: float | None = 0.0

    def on_load_checkpoint(self, _: pl.Trainer, __: Any, checkpoint: dict[str, Any]) -> None:
        history = checkpoint["airi"].get("history") or [{}]
        self.seconds_before = history[-1].get("training_seconds")

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, _: dict[str, Any]) -> None:
        before, steps = self.seconds_before, trainer.global_step
        seconds = None if before is None else round(before + time.monotonic() - self.started, 3)
        effort = {"training_seconds": seconds, "epochs": whole_epochs(trainer, steps)}
        effort |= {"steps": steps, "device": module.device.type, "ranks": trainer.world_size}
        effort["threads"] = torch.get_num_threads()
        module.card["history"] = [*self.earlier, self.run.description() | effort]

    def on_fit_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.started = time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        return self.scores

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.scores = state_dict

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self.afresh and trainer.is_global_zero:  # Only now, so that a bad setting loses nothing.
            for name in ("last.ckpt", "best.ckpt"):
                (self.run.folder / name).unlink(missing_ok=True)

    def _seed(self, trainer: pl.Trainer, stream: int) -> None:
        """Dropout and a user's data then differ between ranks, and from epoch to epoch."""
        entropy = self.run.config["seed"], trainer.current_epoch, trainer.global_rank, stream
        pl.seed_everything(int(SeedSequence(entropy).generate_state(1)[0]), verbose=False)

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if batch_idx == 0:  # Starting the loader drew a number, except just after a resume.
            self._seed(trainer, 1)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._seed(trainer, 0)
        if trainer.is_global_zero:
            self.run.record(whole_epochs(trainer, trainer.global_step), trainer.global_step)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        logged = trainer.callback_metrics.items()
        self.scores = {name: float(value) for name, value in logged if value.numel() == 1}

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.is_global_zero:
            self._finish(trainer)
        trainer.strategy.barrier()

    def _finish(self, trainer: pl.Trainer) -> None:
        run, steps = self.run, trainer.global_step
        chosen = run.folder / "best.ckpt" if run.config["keep_best"] else run.checkpoint
        card, tensors = read_weights(chosen)
        with replacing(run.weights) as partial:
            partial.write_bytes(weights_bytes(tensors, card))
        kept = torch.load(chosen, "cpu", weights_only=True)["callbacks"].get(self.state_key, {})
        epochs = whole_epochs(trainer, steps)
        run.record(epochs, steps, weights_sha256=content_hash(run.weights), scores=kept)
        if run != self.home:
            self.home.give_way()
        log_weights(trainer, self.home.weights, card)
        if trainer.should_stop and epochs != trainer.max_epochs and steps != trainer.max_steps:
            print(f"Stopped after {epochs} epochs; the same command goes on from there")
        print(f"Weights: {self.home.weights}")


def _trainer(parts: Parts, callbacks: Sequence[pl.Callback], **fixed: Any) -> pl.Trainer:
    settings = dict(parts.trainer)
    for key in _SET_ELSEWHERE.keys() & settings.keys():
        raise AiriError(f"nothing reads trainer.{key}; set {_SET_ELSEWHERE[key]} instead")
    for key in ("max_epochs", "max_steps"):
        if settings.get(key) not in (None, -1):
            settings[key] = check.integer()(f"trainer.{key}", settings[key])
    limit, own = settings.pop("max_time", None), settings.pop("plugins", None) or []
    settings["plugins"] = [WholeCheckpoints(), *(own if isinstance(own, list) else [own])]
    processes.require_startable(settings)
    settings["accelerator"] = processes.accelerator_for(settings)
    settings["strategy"] = processes.strategy_for(settings)
    if not processes.may_use_a_gpu(settings) and isinstance(parts.data, SeededDataModule):
        require_room(parts.module.adapted(parts.module.network), parts.data.batch_pixels)
    always = processes.StopTogether(), processes.FullPrecision()
    return pl.Trainer(
        **{"num_sanity_val_steps": 0, "enable_model_summary": False, **settings},
        callbacks=[*always, *([TimeLimit(limit)] if limit else []), *callbacks],
        **fixed,
    )


def _try_out(parts: Parts) -> None:
    """`fast_dev_run` leaves the run's folder alone."""
    with scratch() as folder:
        trainer = _trainer(parts, parts.callbacks, default_root_dir=folder, logger=False)
        with processes.supervising(trainer):
            trainer.fit(parts.module, parts.data)
    print("The trial run passed; nothing was written")


def fit(parts: Parts, run: Run, group: str, force: bool = False) -> None:
    """Train into the run's folder, from its last checkpoint unless `force` starts afresh.

    An earlier run stays whole until a fresh one has finished.
    """
    processes.quieten()
    module, config = parts.module, run.config
    if UNKNOWN in module.card["architecture"]:  # If it cannot run, that is the cause to name.
        module.eval()(torch.zeros(1, in_channels(module.network), 64, 64))
        require_storable(module.card["architecture"])
    if parts.trainer.get("fast_dev_run"):
        return _try_out(parts)
    if "SLURM_RESTART_COUNT" in os.environ:  # A requeued job must not start afresh once more.
        force = force and run.replacement.folder.exists()
    first = processes.is_first_process()
    with claiming(run.folder, FILES, run.inputs.values()) if first else nullcontext():
        if first:
            run.finish_giving_way()
        if not force:
            run.require_resumable()
            if run.is_finished():
                print(f"Already trained: {run.weights}")
                return
        home, resumed = run, run.checkpoint.exists() and not force
        if not resumed and (run.checkpoint.exists() or run.weights.exists()):
            run = home.replacement
            resumed = run.was_begun_alike()
        saving = checkpointers(run.folder, config["keep_best"], config.get("keep_best_mode"))
        keeper = _RunKeeper(run, home, not resumed, module.card.get("history", []))
        if resumed:
            read_weights(run.checkpoint)
        _ = run.origins  # Hashed once, as they are now, and before any rank is spawned.
        trainer = _trainer(
            parts,
            [*parts.callbacks, keeper, *saving],
            default_root_dir=run.folder,
            logger=make_loggers(parts.logger, run, home.folder, group, resumed),
        )
        with processes.supervising(trainer):
            start = run.checkpoint if resumed else None
            trainer.fit(module, parts.data, ckpt_path=start, weights_only=True)
