"""The `logger` settings, and a sweep's cases in W&B or TensorBoard. W&B is offline unless asked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from PIL import Image

from airi_lightning import validation as check
from airi_lightning.errors import AiriError


@dataclass(frozen=True)
class Tracking:
    mode: str = "disabled"
    project: Annotated[str, check.TEXT] = "airi-lightning"
    group: Annotated[str | None, check.optional(check.TEXT)] = None
    entity: Annotated[str | None, check.optional(check.TEXT)] = None
    tags: tuple[str, ...] | None = None
    log_weights: Annotated[bool, check.BOOLEAN] = True
    tensorboard: Annotated[bool, check.BOOLEAN] = False

    def __post_init__(self) -> None:
        check.choice(("offline", "online", "disabled"))("logger.mode", self.mode)
        check.annotated(self)
        if self.tags:
            check.checked(self, tags=check.several(lambda _, tag: str(tag)))

    @staticmethod
    def of(settings: Any) -> "Tracking":
        settings = check.instance(Mapping, "a mapping; try logger=csv")("logger", settings)
        if unknown := set(settings) - {field.name for field in fields(Tracking)}:
            raise AiriError(f"nothing reads the setting logger.{min(unknown)}")
        return Tracking(**settings)

    def wandb_arguments(self, folder: Path, name: str, group: str) -> dict[str, Any]:
        """What `wandb.init` needs. Call it before the first run, which fixes W&B's own settings."""
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        os.environ.setdefault("WANDB_SILENT", "true")
        os.environ["WANDB_MODE"] = self.mode
        return {
            "project": self.project.replace("/", "-"),
            "group": self.group or group,
            "entity": self.entity,
            "tags": self.tags or None,
            "name": name,
            "mode": self.mode,
            "dir": str(folder),
        }

    def log_result(self, folder: Path, name: str, record: Mapping[str, Any], panel: Path) -> None:
        """One evaluated case as a run of its own."""
        scores = record["scores"]
        if self.tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            with SummaryWriter(folder / "tensorboard" / panel.stem) as writer:
                writer.add_text("case", name)
                with Image.open(panel) as picture:
                    writer.add_image("images", np.asarray(picture), dataformats="HWC")
                for key, value in scores.items():
                    if isinstance(value, int | float):
                        writer.add_scalar(key, value)
        if self.mode != "disabled":
            import wandb

            arguments = self.wandb_arguments(folder, name, folder.name)
            with wandb.init(**arguments, config=record["config"]) as run:
                table = wandb.Table(columns=list(scores), data=[list(scores.values())])
                run.log({**scores, "scores": table, "images": wandb.Image(str(panel))})
