"""A folder of results, each under the hash of everything that determines it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from airi_lightning import __version__
from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.imaging.outputs import settings_of, versions
from airi_lightning.io.files import fingerprint, read_json, replacing, write_json
from airi_lightning.io.pictures import write_png
from airi_lightning.methods.wsclean import MissingProgram
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.networks.weights import load_network

RESULT_FORMAT, PLAN_FORMAT, VERSION = "airi-result", "airi-plan", 1

Record = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """A method on a case. Reports name it by `label`, and by `variant`, its swept settings."""

    case: Case
    method: Any
    label: str
    variant: str = ""

    @cached_property
    def config(self) -> Record:
        method = {"name": type(self.method).__name__, **settings_of(self.method)}
        config: Record = {"case": self.case.description(), "method": method}
        try:
            config["case"] = self.case.identity()
            if "denoiser" in method:
                config["weights_sha256"] = load_denoiser(self.method.denoiser).sha256
            elif "weights" in method:
                config["weights_sha256"] = load_network(self.method.weights).sha256
        except AiriError as error:  # It fails again when run, and stops no other trial.
            config["unreadable"] = str(error)
        return config

    @property
    def key(self) -> str:
        return fingerprint([self.config, __version__])[:20]

    @property
    def entry(self) -> Record:
        """What a report calls it. A later trial with the same entry takes its place there."""
        multiple = getattr(self.method, "multiple", None)
        names = {"method": self.label, "variant": self.variant}
        return {**names, "multiple": multiple and float(multiple), **self.case.description()}


@dataclass(frozen=True)
class ResultStore:
    folder: Path

    def panel(self, key: str) -> Path:
        return self.folder / "results" / f"{key}.png"

    def read(self, key: str) -> Record | None:
        path = self.folder / "results" / f"{key}.json"
        return read_json(path, RESULT_FORMAT, VERSION) if path.exists() else None

    def is_done(self, key: str) -> bool:
        try:
            return "scores" in (self.read(key) or {}) and self.panel(key).exists()
        except AiriError:
            return False

    def run(self, trial: Trial, bench: Bench) -> Record:
        """The trial's record, made now unless it is there. A failure is recorded, not raised."""
        if self.is_done(trial.key):
            return self.read(trial.key) or {}
        record = {"format": RESULT_FORMAT, "version": VERSION, "config": trial.config}
        record |= {"noise_seed": trial.case.noise_seed, "versions": versions()}
        try:
            record["scores"], panel = bench.evaluate(trial.method)
        except Exception as error:
            known = isinstance(error, AiriError)
            record["error"] = str(error) if known else f"{type(error).__name__}: {error}"
            record["unavailable"] = isinstance(error, MissingProgram)
        else:
            with replacing(self.panel(trial.key)) as partial:
                write_png(partial, panel)
        write_json(self.panel(trial.key).with_suffix(".json"), record)
        return record

    def planned(self) -> list[Record]:
        path = self.folder / "plan.json"
        return read_json(path, PLAN_FORMAT, VERSION)["trials"] if path.exists() else []

    def plan(self, trials: Sequence[Trial]) -> None:
        """Note what is to be run, so that a report can name what never was."""
        new: list[Mapping[str, Any]] = [{"entry": t.entry, "key": t.key} for t in trials]
        merged = {fingerprint(item["entry"]): item for item in [*self.planned(), *new]}
        plan = {"format": PLAN_FORMAT, "version": VERSION, "trials": list(merged.values())}
        write_json(self.folder / "plan.json", plan)


def describe(entry: Mapping[str, Any]) -> str:
    parts = [entry["method"], entry["variant"], entry["sky"]]
    parts += [] if entry["tau"] else [f"{entry['hours']:g} h", f"pointing {entry['pointing']}"]
    defaults = {field.name: field.default for field in fields(Case)}
    for key in ("array", "antennas", "isnr_db", "gain_error", "weighting", "seed"):
        parts += [f"{key} {entry[key]}"] if entry[key] != defaults[key] else []
    parts += [f"multiple {entry['multiple']:.3g}"] if entry["multiple"] else []
    return ", ".join(filter(None, parts))
