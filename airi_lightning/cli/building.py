"""Objects from a job's resolved config, by Hydra's conventions.

Hydra's own `instantiate` would resolve a `${` in the user's text a second time, and would not
leave a network knowing what it was made from.
"""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from airi_lightning import plugins
from airi_lightning.errors import AiriError
from airi_lightning.networks.architectures import remember
from airi_lightning.validation import refusal

SPECIAL = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


def arguments_of(config: Mapping[str, Any]) -> dict[str, Any]:
    plain = {key: value for key, value in config.items() if key not in SPECIAL}
    return built(plain) if config.get("_recursive_", True) else plain


def _awaits_images(target: Any, positional: list[Any], named: Mapping[str, Any]) -> bool:
    """A function that still lacks two arguments is a loss, a metric or a denoiser itself."""
    if not inspect.isfunction(target):
        return False
    left = list(inspect.signature(target).parameters.values())[len(positional) :]
    lacking = [p for p in left if p.default is p.empty and p.name not in named]
    return sum(p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in lacking) >= 2


def built(config: Any, **extra: Any) -> Any:
    """The value with every `_target_` in it made into its object."""
    if isinstance(config, list):
        return [built(item) for item in config]
    if not isinstance(config, Mapping):
        return config
    if "_target_" not in config:
        return {key: built(value) for key, value in config.items()}
    target, name = plugins.resolve(config["_target_"]), config["_target_"].rpartition(".")[2]
    positional, named = built(config.get("_args_", [])), arguments_of(config) | extra
    try:
        if config.get("_partial_") or _awaits_images(target, positional, named):
            if inspect.isfunction(target) or inspect.isclass(target):
                inspect.signature(target).bind_partial(*positional, **named)
            return partial(target, *positional, **named) if positional or named else target
        made = target(*positional, **named)
    except TypeError as error:
        raise AiriError(f"bad setting for {name}: {error}") from error
    except RuntimeError as error:
        if "allocate" not in str(error):
            raise
        raise AiriError(f"{name} does not fit in memory with these settings") from error
    remember(made, config)
    return made


def instantiate(config: Any, name: str, kind: Any, wanted: str, **extra: Any) -> Any:
    """The setting `name`, which must give a `kind` by its `_target_`."""
    if not isinstance(config, Mapping) or "_target_" not in config:
        raise refusal(name, "a config with a _target_", config)
    if not isinstance(made := built(config, **extra), kind):
        raise AiriError(f"{name} must give {wanted}, and {config['_target_']} does not")
    return made
