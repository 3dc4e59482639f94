"""A method on a case, and everything that determines its result."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from airi_lightning import __version__, plugins
from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import DEFAULTS, OPTIONAL_DEFAULTS, Case
from airi_lightning.instantiation import leaves, targets_in
from airi_lightning.io.files import fingerprint, names_a_file
from airi_lightning.io.output.ownership import content_hash
from airi_lightning.methods import UNet, method_settings
from airi_lightning.networks.adapter import bare
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.networks.weights import load_network

Record = dict[str, Any]


def _weights_and_code(method: Any) -> tuple[str | None, list[Any]]:
    """The hash of a method's weights, and the networks or functions that they run in."""
    if isinstance(method, UNet):
        stored = load_network(method.weights)
        return stored.sha256, [bare(stored.network)]
    source = getattr(method, "keywords", {}).get("denoiser", getattr(method, "denoiser", None))
    if not (callable(source) or isinstance(source, str | os.PathLike)):
        return None, []
    denoiser = load_denoiser(source)
    levels = getattr(denoiser, "levels", [denoiser])
    code = [bare(getattr(level, "network", level)) for level in levels]
    return getattr(denoiser, "sha256", None), code


@dataclass(frozen=True)
class Trial:
    """Reports name it by `label`, and by `variant`, its swept settings.

    `given` is the config that the method was made from, which a plain class need not keep.
    """

    case: Case
    method: Any
    label: str
    variant: str = ""
    given: Mapping[str, Any] = field(default_factory=dict)

    def _own_code(self, networks: list[Any]) -> Record:
        """What identifies the user's code. Built-in methods and networks have none."""
        named = [plugins.resolve(target) for target in targets_in(self.given)]
        hashes = {
            plugins.name_of(code): sha256
            for code in (self.method, *named, *networks)
            if (sha256 := plugins.code_hash(code))
        }
        if not hashes and len(named) < 2:
            return {}
        settings = leaves([self.given, method_settings(self.method)], Mapping | list)
        files = [Path(value).expanduser() for _, value in settings if names_a_file(value)]
        found = {"code_sha256": hashes, "given": dict(self.given)}
        found["files_sha256"] = {file.name: content_hash(file) for file in files}
        if hasattr(self.method, "identity"):
            found["identity"] = self.method.identity()
        return found

    @cached_property
    def _size(self) -> Record:
        """A file keeps its own size, whatever the case asks for."""
        try:
            return {"size": max(self.case.shape)}
        except AiriError:
            return {}

    @cached_property
    def config(self) -> Record:
        name = plugins.name_of(self.method).rpartition(".")[2]
        method = {"name": name, **method_settings(self.method)}
        config: Record = {"case": self.case.description(), "method": method}
        try:
            config["case"] = self.case.identity() | self._size
            sha256, networks = _weights_and_code(self.method)
            config |= ({"weights_sha256": sha256} if sha256 else {}) | self._own_code(networks)
        except AiriError as error:  # It fails again when run, and stops no other trial.
            config["unreadable"] = str(error)
        return config

    @property
    def key(self) -> str:
        return fingerprint([self.config, __version__])[:20]

    @property
    def entry(self) -> Record:
        """What a report calls it."""
        multiple = method_settings(self.method).get("multiple", self.given.get("multiple"))
        multiple = float(multiple) if isinstance(multiple, int | float) else None
        names = {"method": self.label, "variant": self.variant, "multiple": multiple}
        return names | self.case.description() | self._size

    @property
    def origin(self) -> dict[str, str | None]:
        """The files behind the names in `entry`, which two folders may share."""
        paths = {key: os.path.expanduser(getattr(self.case, key)) for key in ("sky", "array")}
        return {k: os.path.abspath(p) if os.path.isfile(p) else None for k, p in paths.items()}


def describe(entry: Mapping[str, Any]) -> str:
    parts = [entry["method"], entry["variant"], entry["sky"]]
    parts += [] if entry["tau"] else [f"{entry['hours']:g} h", f"pointing {entry['pointing']}"]
    keys = "array", "antennas", "isnr_db", "gain_error", "weighting", "seed", *OPTIONAL_DEFAULTS
    for key in keys:
        parts += [f"{key} {entry[key]}"] if entry[key] != DEFAULTS[key] else []
    parts += [f"multiple {entry['multiple']:.3g}"] if entry["multiple"] else []
    return ", ".join(filter(None, parts))
