"""Finding, making and describing any method: built in, installed, or named by its import path."""

import inspect
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from airi_lightning import plugins
from airi_lightning.errors import AiriError
from airi_lightning.methods.airi import Airi, AiriForwardBackward
from airi_lightning.methods.constrained import ConstrainedAiri
from airi_lightning.methods.protocol import Method
from airi_lightning.methods.sara import Sara, Usara, UsaraForwardBackward
from airi_lightning.methods.unet import UNet
from airi_lightning.methods.wsclean import WSClean

ENTRY_POINTS = "airi_lightning.methods"
METHODS: dict[str, type] = {
    "airi": Airi,
    "airi-fb": AiriForwardBackward,
    "cairi": ConstrainedAiri,
    "usara": Usara,
    "usara-fb": UsaraForwardBackward,
    "sara": Sara,
    "unet": UNet,
    "wsclean": WSClean,
}

Kind = Callable[..., Any]  # A class of methods, or a function of (problem, on_step, **settings).


def find_method(name: str) -> Kind:
    if name in METHODS:
        return METHODS[name]
    installed = {point.name: point for point in metadata.entry_points(group=ENTRY_POINTS)}
    if name not in installed and "." not in name:
        known = ", ".join([*METHODS, *installed])
        raise AiriError(f"unknown method {name!r}; use {known}, or the import path of your own")
    kind = plugins.resolve(installed[name].value.replace(":", ".") if name in installed else name)
    if not callable(kind):
        raise AiriError(f"{name} is not a method: it cannot be called")
    return kind


def takes(kind: Kind, setting: str) -> bool:
    parameters = inspect.signature(kind).parameters
    return setting in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def make_method(kind: Kind, settings: Mapping[str, Any]) -> Method:
    name, signature = plugins.name_of(kind).rpartition(".")[2], inspect.signature(kind)
    if unknown := [setting for setting in settings if not takes(kind, setting)]:
        raise AiriError(f"{name} has no setting {unknown[0]}")
    try:
        if next(iter(signature.parameters), None) == "problem":
            return partial(kind, **settings)
        method = kind(**settings)
    except TypeError as error:
        raise AiriError(f"bad setting for {name}: {error}") from error
    if not callable(method):
        raise AiriError(f"{name} is not a method: it needs __call__(problem, on_step)")
    return method


def parse_settings(pairs: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` pairs. A value that reads as JSON is that, and any other is text."""
    settings = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals or not key.isidentifier():
            raise AiriError(f"expected KEY=VALUE, not {pair!r}")
        try:
            settings[key] = json.loads(text.lower() if text in ("True", "False") else text)
        except ValueError:
            settings[key] = text
    return settings


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    # An object's default text holds its address, which differs in every run.
    return plugins.name_of(value) if callable(value) or " at 0x" in str(value) else str(value)


def method_settings(method: Any) -> dict[str, Any]:
    """As plain values: a dataclass's fields, a function's keywords, or an object's attributes."""
    if isinstance(method, partial):
        found = method.keywords
    elif is_dataclass(method):
        found = {field.name: getattr(method, field.name) for field in fields(method)}
    else:
        found = getattr(method, "__dict__", {})
    return {key: _plain(value) for key, value in found.items() if not key.startswith("_")}
