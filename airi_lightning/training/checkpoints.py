"""Lightning's checkpointing and timer, made safe against kills, moves and repeated commands."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.callbacks import ModelCheckpoint, Timer
from pytorch_lightning.plugins import TorchCheckpointIO

from airi_lightning.errors import AiriError
from airi_lightning.evaluation.extra_metrics import higher_is_better
from airi_lightning.io.output.writing import replacing
from airi_lightning.validation import TEXT, choice


class WholeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        with replacing(path) as partial:
            torch.save(checkpoint, partial)


class _MovableCheckpoint(ModelCheckpoint):
    """Lightning forgets the best score if the folder has moved, and deletes in the old one."""

    @property
    def state_key(self) -> str:
        return super().state_key.replace(type(self).__qualname__, "ModelCheckpoint")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        def here(path: str) -> str:
            return path and str(Path(str(self.dirpath), Path(path).name))

        paths = {key: here(path) for key, path in state_dict.items() if key.endswith("_path")}
        scores = {here(path): score for path, score in state_dict["best_k_models"].items()}
        moved = {**paths, "best_k_models": scores, "dirpath": self.dirpath}
        super().load_state_dict(state_dict | moved)


def best_mode(score: str, given: str | None) -> str:
    if given is not None:
        return choice(("max", "min"))("keep_best_mode", given)
    higher = higher_is_better(TEXT("keep_best", score))
    if higher is None:
        raise AiriError(f"is a higher {score} better? Set keep_best_mode to max or min")
    return "max" if higher else "min"


def checkpointers(folder: Path, keep_best: str | None, mode: str | None) -> list[ModelCheckpoint]:
    """`last.ckpt` has a checkpointer of its own: with a monitor it would move only on a record."""
    shared: dict[str, Any] = {"enable_version_counter": False, "save_on_train_epoch_end": True}
    last = _MovableCheckpoint(folder, "last", **shared)
    if not keep_best:
        if mode:
            raise AiriError("keep_best_mode needs keep_best")
        return [last]
    mode = best_mode(keep_best, mode)
    return [_MovableCheckpoint(folder, "best", keep_best, mode=mode, **shared), last]


class TimeLimit(Timer):
    """Counts this command's time alone, and stops after a whole epoch, so that a rerun goes on."""

    def __init__(self, duration: Any) -> None:
        super().__init__(duration, "epoch", verbose=False)

    def state_dict(self) -> dict[str, Any]:
        return {}
