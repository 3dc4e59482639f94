"""Weights & Biases, offline unless asked, with one run for each job."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from airi_lightning.errors import AiriError


def wandb_arguments(
    settings: Mapping[str, Any], folder: Path, name: str, group: str
) -> dict[str, Any]:
    """What `wandb.init` needs. Call it before the first run, which fixes W&B's own settings."""
    if settings["mode"] not in ("offline", "online", "disabled"):
        raise AiriError(f"logger.mode must be offline, online or disabled, not {settings['mode']}")
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    os.environ["WANDB_MODE"] = settings["mode"]
    folder.mkdir(parents=True, exist_ok=True)
    return {
        "project": settings["project"].replace("/", "-"),
        "group": settings["group"] or group,
        "name": name,
        "mode": settings["mode"],
        "dir": str(folder),
    }


def log_result(arguments: Mapping[str, Any], record: Mapping[str, Any], panel: Path) -> None:
    """One evaluated case as a run of its own."""
    import wandb

    run = wandb.init(**arguments, config=record["config"])
    try:
        scores = record["scores"]
        table = wandb.Table(columns=list(scores), data=[list(scores.values())])
        run.log({**scores, "scores": table, "images": wandb.Image(str(panel))})
    finally:
        run.finish()
