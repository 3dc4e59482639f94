"""A module's arguments in a checkpoint, which may hold plain values and never code."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from airi_lightning import plugins
from airi_lightning.errors import AiriError

_ABSENT = "_absent_"


@dataclass(frozen=True)
class Absent:
    """Stands for a loss, optimiser or scheduler that a checkpoint could only name."""

    argument: str
    name: str

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise AiriError(
            f"a checkpoint holds no code, so this module lacks its {self.argument}, {self.name}; "
            f"pass {self.argument}= to load_from_checkpoint"
        )


def plain(value: Any) -> Any:
    """The value as `torch.load(weights_only=True)` reads it back. An object leaves its name."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or type(value).__name__ == "ListConfig":
        return [plain(item) for item in value]
    return {_ABSENT: value.name if isinstance(value, Absent) else plugins.name_of(value)}


def to_restore(checkpoint: Mapping[str, Any], denoiser: bool) -> dict[str, Any]:
    """The arguments that loading must give in place of, or beside, the checkpoint's own."""
    stored, card = checkpoint.get("hyper_parameters"), checkpoint["airi"]
    parts = {name.partition(".")[0] for name in checkpoint["state_dict"]}
    if stored is None:  # Version 1 kept only the card.
        found = {"architecture": card["architecture"], "averaging": 0.99 * ("averaged" in parts)}
        if denoiser:
            found |= {key: card[key] for key in ("sigma", "loss", "kappa")}
            found["units"] = "sigma" if card["input_noise"] == 1 else "image"
        return found
    found = {
        key: Absent(key, value[_ABSENT])
        for key, value in stored.items()
        if isinstance(value, dict) and _ABSENT in value
    }
    # The checkpoint's weights replace the initial ones, whose file may be gone.
    return found | ({"initial_weights": None} if stored.get("initial_weights") else {})
