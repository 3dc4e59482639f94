"""Objects from a job's resolved config or a weights file, by Hydra's conventions.

Hydra's own `instantiate` would resolve a `${` in the user's text a second time, and would not
leave a network knowing what it was made from.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

from torch import nn

from airi_lightning import plugins
from airi_lightning.errors import AiriError
from airi_lightning.validation import refusal

SPECIAL = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")
MADE_FROM = "_airi_made_from"


def arguments_of(config: Mapping[str, Any], stored: bool = False) -> dict[str, Any]:
    plain = {key: value for key, value in config.items() if key not in SPECIAL}
    return built(plain, stored) if stored or config.get("_recursive_", True) else plain


def _awaits_images(target: Any, positional: list[Any], named: Mapping[str, Any]) -> bool:
    """A function that still lacks two arguments is a loss, a metric or a denoiser itself."""
    if not inspect.isfunction(target):
        return False
    left = list(inspect.signature(target).parameters.values())[len(positional) :]
    lacking = [p for p in left if p.default is p.empty and p.name not in named]
    return sum(p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in lacking) >= 2


def called(target: Callable[..., Any], positional: list[Any], named: Mapping[str, Any]) -> Any:
    try:
        return target(*positional, **named)
    except (TypeError, RuntimeError) as error:
        name = plugins.name_of(target).rpartition(".")[2]
        if isinstance(error, TypeError):
            raise AiriError(f"bad setting for {name}: {error}") from error
        if "allocate" in str(error):
            raise AiriError(f"{name} does not fit in memory with these settings") from error
        raise


def built(config: Any, stored: bool = False, **extra: Any) -> Any:
    """The value with every `_target_` in it made into its object.

    A `stored` one came from a file, so it may name only networks of the modules that are allowed.
    """
    if isinstance(config, list):
        return [built(item, stored) for item in config]
    if not isinstance(config, Mapping):
        return config
    if "_target_" not in config:
        return {key: built(value, stored) for key, value in config.items()}
    name = config["_target_"]
    target = plugins.resolve_stored(name, nn.Module) if stored else plugins.resolve(name)
    positional, named = (
        built(config.get("_args_", []), stored),
        arguments_of(config, stored) | extra,
    )
    if config.get("_partial_") or _awaits_images(target, positional, named):
        if inspect.isfunction(target) or inspect.isclass(target):
            try:
                inspect.signature(target).bind_partial(*positional, **named)
            except TypeError as error:
                raise AiriError(f"bad setting for {target.__name__}: {error}") from error
        return partial(target, *positional, **named) if positional or named else target
    made = called(target, positional, named)
    remember(made, config)
    return made


def remember(network: Any, architecture: Mapping[str, Any]) -> None:
    """Note what a network was made from, which its attributes may not tell."""
    if isinstance(network, nn.Module):
        setattr(network, MADE_FROM, copy.deepcopy(dict(architecture)))


def leaves(config: Any, branch: Any = Mapping, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every value of a config that is no `branch`, however deep, with its dotted key."""
    if not isinstance(config, branch):
        yield path[:-1], config
        return
    for key, value in config.items() if isinstance(config, Mapping) else enumerate(config):
        yield from leaves(value, branch, f"{path}{key}.")


def targets_in(config: Any) -> list[str]:
    found = leaves(config, Mapping | list)
    return [name for key, name in found if key.rpartition(".")[2] == "_target_"]


def instantiate(config: Any, name: str, kind: Any, wanted: str, **extra: Any) -> Any:
    """The setting `name`, which must give a `kind` by its `_target_`."""
    if not isinstance(config, Mapping) or "_target_" not in config:
        raise refusal(name, "a config with a _target_", config)
    if not isinstance(made := built(config, **extra), kind):
        raise AiriError(f"{name} must give {wanted}, and {config['_target_']} does not")
    return made
