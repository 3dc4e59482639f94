"""A network as plain values, and back: a built-in `name` or a `_target_`, with arguments."""

import copy
import inspect
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from airi_lightning import plugins
from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.instantiation import MADE_FROM, built, called, remember, targets_in
from airi_lightning.networks.adapter import adapted, in_channels
from airi_lightning.networks.compact import CompactDenoiser
from airi_lightning.networks.dncnn import DnCNN
from airi_lightning.networks.gentle import Gentle
from airi_lightning.networks.guided import GuidedDenoiser
from airi_lightning.networks.unet import ResidualUNet

Architecture = dict[str, Any]

ARCHITECTURES: dict[str, type[nn.Module]] = {
    "compact": CompactDenoiser,
    "dncnn": DnCNN,
    "gentle": Gentle,
    "guided": GuidedDenoiser,
    "unet": ResidualUNet,
}
UNKNOWN = "_unknown_"  # Marks a network whose arguments could not be recorded.


def build_network(architecture: Mapping[str, Any]) -> nn.Module:
    """A fresh network. The architecture may come from a file, so its classes must be allowed."""
    if UNKNOWN in architecture:
        raise AiriError(
            f"does not record the arguments of {architecture['_target_']}; "
            "in Python, pass an instance of it as network="
        )
    if "_target_" in architecture:
        network = built(architecture, stored=True)
    else:
        name = architecture.get("name")
        sizes = {key: value for key, value in architecture.items() if key != "name"}
        if not isinstance(name, str) or name not in ARCHITECTURES:
            raise AiriError(
                f"unknown network {name!r}; use {', '.join(ARCHITECTURES)}, or give a _target_"
            )
        if name == "gentle":
            sizes["inner"] = build_network(check.MAPPING("network.inner", sizes.get("inner")))
        elif not all(isinstance(n, int) and (n > 0 or n is False) for n in sizes.values()):
            raise AiriError(f"a network's sizes must be positive integers, not {sizes}")
        network = called(ARCHITECTURES[name], [], sizes)
    remember(network, architecture)
    return network


def _encoded(value: Any) -> Any:
    """What stands in JSON for an argument that is no plain value."""
    if isinstance(value, type) and issubclass(value, nn.Module):
        return {"_target_": plugins.name_of(value), "_partial_": True}
    if isinstance(value, partial) and not value.args:
        return _encoded(value.func) | value.keywords
    if isinstance(value, nn.Module):
        return _from_attributes(value)
    if isinstance(value, np.generic | Mapping):
        return value.item() if isinstance(value, np.generic) else dict(value)
    raise TypeError(f"no weights file can hold {value!r}")


def _from_attributes(network: nn.Module) -> Architecture:
    """A guess: each argument is the attribute of its name, or else was left at its default."""
    arguments: dict[str, Any] = {}
    if type(network) is nn.Sequential:
        arguments["_args_"] = list(network)
    for name, parameter in inspect.signature(type(network)).parameters.items():
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if not variadic and hasattr(network, name):
            value = getattr(network, name)
            switch = isinstance(parameter.default, bool) and isinstance(value, Tensor | None)
            arguments[name] = value is not None if switch else value  # As a layer's `bias` is.
    return {"_target_": plugins.name_of(network), **arguments}


def _in_full(part: dict[str, Any]) -> dict[str, Any]:
    """With its class under the name of the module that defines it, which is the one to allow."""
    if "_target_" not in part:
        return part
    return part | {"_target_": plugins.name_of(plugins.resolve(part["_target_"]))}


def _behaves_alike(first: nn.Module, second: nn.Module) -> bool:
    first = copy.deepcopy(first).cpu().float()
    second.load_state_dict(first.state_dict())
    image = 3 * torch.randn(1, in_channels(first), 64, 64)
    with torch.no_grad():
        one, other = (adapted(network.eval())(image, False) for network in (first, second))
    return torch.allclose(one, other, 1e-4, 1e-5)


def describe(network: nn.Module, arguments: Mapping[str, Any] | None = None) -> Architecture:
    """The architecture that makes this network again, or one marked `UNKNOWN`.

    Each candidate is tried out, so that a file never loads as another network than was saved.
    """
    named = {"_target_": plugins.name_of(network)}
    if type(network) is Gentle and arguments is None:
        inner = describe(network.inner)
        return inner if UNKNOWN in inner else {"name": "gentle", "inner": inner}
    candidates = [lambda: getattr(network, MADE_FROM), lambda: network]
    if arguments is not None:
        candidates = [lambda: named | dict(arguments)]
    for candidate in candidates:
        try:
            architecture = json.loads(
                json.dumps(candidate(), default=_encoded), object_hook=_in_full
            )
            with torch.random.fork_rng(devices=[]), plugins.allowing(targets_in(architecture)):
                if _behaves_alike(network, build_network(architecture)):
                    return _by_name(architecture)
        except Exception:  # A wrong guess at a user's class can raise anything.
            continue
    return {**named, UNKNOWN: True}


def _by_name(architecture: Architecture) -> Architecture:
    """A built-in goes by its name, which outlasts a move of its class."""
    names = {plugins.name_of(kind): name for name, kind in ARCHITECTURES.items()}
    if architecture.get("_target_") not in names or "_args_" in architecture:
        return architecture
    sizes = {key: value for key, value in architecture.items() if not key.startswith("_")}
    return {"name": names[architecture["_target_"]], **sizes}
