"""A training run's loggers, and what they get besides numbers: pictures, tables and weights."""

import os
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from PIL import Image
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from airi_lightning.io.output.writing import replacing
from airi_lightning.training.processes import is_first_process
from airi_lightning.training.runs import Run
from airi_lightning.training.tracking import Tracking


class _JobWandbLogger(WandbLogger):
    """Starts its run in the process that trains, and finishes it, so that jobs never share one."""

    def __init__(self, log_weights: bool, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.log_weights = log_weights
        self._wandb_init.pop("anonymous", None)  # W&B warns that it has no effect.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__.copy()

    def finalize(self, status: str) -> None:
        if self._experiment is not None:
            self._experiment.finish(0 if status in ("success", "finished") else 1)
            self._experiment = None


def _online_id(folder: Path, resumed: bool) -> str:
    """Kept beside W&B's files, so that a resumed training continues the same run."""
    path = folder / "wandb" / "online-id"
    if not (resumed and path.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.write_text(secrets.token_hex(6), encoding="ascii")
    return path.read_text(encoding="ascii")


def make_loggers(
    chosen: Tracking | Logger, run: Run, folder: Path, group: str, resumed: bool
) -> list[Logger]:
    """They add to what `folder` holds, and replace nothing there."""
    loggers: list[Logger] = [CSVLogger(folder, "logs")]
    if isinstance(chosen, Logger):
        return [*loggers, chosen]
    if chosen.tensorboard:  # One version, so that a resumed run continues its curves.
        loggers.append(TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False))
    if chosen.mode != "disabled":
        arguments = chosen.wandb_arguments(folder, folder.name, group)
        arguments |= {"save_dir": folder, "config": dict(run.config)}
        named = "WANDB_RUN_ID" in os.environ  # By the user, or by a sweep's agent.
        if chosen.mode == "online" and is_first_process() and not named:
            arguments["id"] = _online_id(run.folder, resumed)
        loggers.append(_JobWandbLogger(chosen.log_weights, **arguments))
    return loggers


def _writers(trainer: pl.Trainer) -> list[Logger]:
    return trainer.loggers if trainer.is_global_zero and not trainer.sanity_checking else []


def log_pictures(trainer: pl.Trainer, key: str, pictures: Mapping[str, Image.Image]) -> None:
    step = trainer.global_step
    for logger in _writers(trainer) if pictures else []:
        if isinstance(logger, WandbLogger):
            logger.log_image(key, list(pictures.values()), step, caption=list(pictures))
        elif isinstance(logger, TensorBoardLogger):
            for name, picture in pictures.items():
                pixels = np.asarray(picture)
                logger.experiment.add_image(f"{key}/{name}", pixels, step, dataformats="HWC")


def log_table(trainer: pl.Trainer, key: str, rows: Sequence[Mapping[str, Any]]) -> None:
    for logger in _writers(trainer) if rows else []:
        if isinstance(logger, WandbLogger):
            columns = list(dict.fromkeys(column for row in rows for column in row))
            cells = [[row.get(column) for column in columns] for row in rows]
            logger.log_table(key, columns, cells, step=trainer.global_step)


def log_weights(trainer: pl.Trainer, path: Path, card: Mapping[str, Any]) -> None:
    for logger in _writers(trainer):
        if isinstance(logger, _JobWandbLogger) and logger.log_weights:
            import wandb

            name = re.sub(r"[^\w.-]", "-", path.parent.name, flags=re.ASCII)[:100]
            artifact = wandb.Artifact(f"{name}-weights", "model", metadata=dict(card))
            # No second copy in the home folder.
            artifact.add_file(str(path), skip_cache=True, policy="immutable")
            logger.experiment.log_artifact(artifact)
