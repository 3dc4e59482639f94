"""`run.json`: what a folder's run was trained from, and how far it has come."""

import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from airi_lightning import __version__, plugins
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.instantiation import leaves, targets_in
from airi_lightning.io.files import existing, fingerprint, names_a_file, read_json, write_json
from airi_lightning.io.output.ownership import content_hash
from airi_lightning.networks.weights import read_checkpoint, read_weights, weights_file

FORMAT, VERSION = "airi-training-run", 1
FILES = ("run.json", "last.ckpt", "best.ckpt", "weights.safetensors")
_UNDER_WAY, _WHOLE = ".replacement", ".replacement-whole"
_FREE_TO_CHANGE = {
    *("output", "logger", "objective", "data.workers", "trainer.enable_progress_bar"),
    *("trainer.accelerator", "trainer.max_epochs", "trainer.max_steps", "trainer.max_time"),
    *("trainer.fast_dev_run", "callbacks.early_stopping"),
}


def lasting_settings(config: Any, path: str = "") -> Any:
    """The settings that a resumed run must keep. Their hash names a run's default folder."""
    if not isinstance(config, Mapping):
        return config
    return {
        key: lasting_settings(value, f"{path}{key}.")
        for key, value in config.items()
        if f"{path}{key}" not in _FREE_TO_CHANGE and (key, value) != ("keep_best_mode", None)
    }


def _changed(old: Any, new: Any, same_release: bool, path: str = "") -> Iterator[str]:
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        # A class of ours may have moved to another module since.
        if path.endswith("._target_.") and str(old).startswith("airi_lightning."):
            old, new = (re.sub(r"^airi_lightning.*\.", "", str(t)) for t in (old, new))
        yield from [] if old == new else [path[:-1]]
        return
    for key in {**old, **new}:
        # A key that an older run lacks may be one that this release added.
        if key in old or same_release or path == "trainer." or key in ("optimizer", "scheduler"):
            yield from _changed(old.get(key), new.get(key), same_release, f"{path}{key}.")


def _without_folders(config: Any, files: Mapping[str, Path], path: str = "") -> Any:
    if isinstance(config, Mapping):
        return {k: _without_folders(v, files, f"{path}{k}.") for k, v in config.items()}
    return Path(config).name if path[:-1] in files else config


@dataclass(frozen=True)
class Run:
    config: Mapping[str, Any]
    folder: Path
    recipe: str | None = None

    @property
    def weights(self) -> Path:
        return self.folder / "weights.safetensors"

    @property
    def checkpoint(self) -> Path:
        return self.folder / "last.ckpt"

    @cached_property
    def inputs(self) -> dict[str, Path]:
        """Every file that the data or the model names, by its setting."""
        named = dict(leaves({part: self.config[part] for part in ("data", "model")}))
        files = {key: existing(text) for key, text in named.items() if names_a_file(text)}
        if initial := named.get("model.initial_weights"):
            files["model.initial_weights"] = weights_file(initial)
        return files

    @cached_property
    def origins(self) -> dict[str, Any]:
        """What the weights depend on besides the settings."""
        targets = targets_in([self.config["model"], self.config["data"]])
        code = {name: plugins.code_hash(plugins.resolve(name)) for name in targets}
        return {
            "release": __version__,
            "inputs_sha256": {key: content_hash(path) for key, path in self.inputs.items()},
            "code_sha256": {name: sha256 for name, sha256 in code.items() if sha256},
        }

    def description(self) -> dict[str, Any]:
        """What its weights record of it. They get shared, so files go by name and hash alone."""
        hashes = self.origins["inputs_sha256"]
        settings = {key: self.config[key] for key in ("model", "data", "trainer", "keep_best")}
        return {
            "recipe": self.recipe,
            "seed": self.config["seed"],
            "database_sha256": hashes.get("data.skies.database"),
            **self.origins,
            "settings": _without_folders(settings, self.inputs),
        }

    @cached_property
    def replacement(self) -> "Run":
        """Where a fresh start trains while this folder still holds an earlier run."""
        return replace(self, folder=self.folder / _UNDER_WAY)

    def was_begun_alike(self) -> bool:
        """Whether the checkpoint comes from these very settings, inputs and code."""
        stored = self.stored() if self.checkpoint.exists() else None
        same = {**self.origins, "config": self.config}
        return stored is not None and fingerprint(same) == fingerprint({k: stored[k] for k in same})

    def give_way(self) -> None:
        """To the finished replacement. One rename decides it, so a kill leaves no mixture."""
        whole = self.folder / _WHOLE
        (self.replacement.folder / "best.ckpt").touch()  # If it is empty, the old one must go.
        self.replacement.folder.rename(whole)
        self.finish_giving_way()

    def finish_giving_way(self) -> None:
        if not (whole := self.folder / _WHOLE).exists():
            return
        for file in sorted(filter(Path.is_file, whole.rglob("*"))):
            target = self.folder / file.relative_to(whole)
            target.parent.mkdir(parents=True, exist_ok=True)
            if file.stat().st_size:
                file.replace(target)
            else:
                target.unlink(missing_ok=True)
        shutil.rmtree(whole)

    def stored(self) -> dict[str, Any] | None:
        path = self.folder / "run.json"
        if not path.exists():
            return None
        return read_json(path, FORMAT, VERSION, config=dict, epochs_done=int)

    def record(self, epochs_done: int, steps_done: int, **ending: Any) -> None:
        progress = {"epochs_done": epochs_done, "steps_done": steps_done, **ending}
        content = {"format": FORMAT, "version": VERSION, **progress, **self.origins}
        write_json(self.folder / "run.json", {**content, "config": self.config})

    def require_resumable(self) -> None:
        """Refuse a folder whose checkpoint or weights came from anything else."""
        stored = self.stored()
        if not (self.checkpoint.exists() or self.weights.exists()):
            return
        if stored is None:
            raise AiriError(f"{self.folder}: holds weights but no run.json; choose another output")
        before, now = lasting_settings(stored["config"]), lasting_settings(self.config)
        changed = list(_changed(before, now, stored.get("release") == __version__))
        edited = {
            kind: [k for k, old in stored.get(kind, {}).items() if old != new.get(k, old)]
            for kind, new in self.origins.items()
            if kind != "release"
        }
        changed = changed or [f"the contents of {key}" for key in edited["inputs_sha256"]]
        if changed:
            raise AiriError(
                f"{self.folder}: holds a run with other settings ({', '.join(changed)}); "
                "choose another output, or train afresh with --force"
            )
        for name in edited["code_sha256"]:  # An edit may be harmless, and a run may be days old.
            message = f"{name} has been edited since {self.folder} was trained; see --force"
            warnings.warn(message, AiriWarning, stacklevel=1)
        written = stored.get("weights_sha256")
        if written and self._has_sound_weights() and written != content_hash(self.weights):
            raise AiriError(
                f"{self.weights}: is not what this run wrote; move it, or train afresh with --force"
            )

    def _has_sound_weights(self) -> bool:
        try:
            return bool(read_weights(self.weights))
        except AiriError:
            return False

    def is_finished(self) -> bool:
        stored, limits = self.stored(), self.config["trainer"]
        if stored is None or not self.weights.exists():
            return False
        if not self._has_sound_weights():
            warnings.warn(f"{self.weights} is damaged; making it again", AiriWarning, stacklevel=1)
            return False
        epochs, ended = stored["epochs_done"], "weights_sha256" in stored
        if "steps_done" not in stored:  # Release 0.1 recorded the epochs asked for, at the end.
            ended = epochs > 0
            if self.checkpoint.exists():
                epochs = read_checkpoint(self.checkpoint)["epoch"] + 1
        done = {"max_epochs": epochs, "max_steps": stored.get("steps_done", 0)}
        return ended and any(0 < (limits.get(key) or 0) <= count for key, count in done.items())
