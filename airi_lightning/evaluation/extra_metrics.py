"""Metrics beyond a method's own scores: built-in ones by name, and any of the user's."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning import metrics, plugins
from airi_lightning.errors import AiriError
from airi_lightning.io.files import fingerprint
from airi_lightning.methods import method_settings

Metrics = Iterable[Any] | Mapping[str, Any] | str | None

_BUILT_IN = {"psnr": metrics.psnr, "ssim": metrics.ssim}
_ALWAYS = ("snr", "log_snr", "beam_snr")


def higher_is_better(score: str) -> bool | None:
    """None for a score whose name does not tell."""
    name = score.rpartition("/")[2]
    if name.endswith(("snr", "ssim")):
        return True
    return False if name.endswith(("loss", "jacobian", "error_db", "seconds")) else None


@dataclass(frozen=True)
class Metric:
    """`function(estimate, truth)` on arrays. It also gets `residual` if it names that argument.

    An `nn.Module`, as torchmetrics' are, gets tensors of shape (1, 1, rows, columns).
    """

    name: str
    function: Callable[..., Any]

    @cached_property
    def identity(self) -> str:
        function = self.function
        parts = plugins.name_of(function), method_settings(function), plugins.code_hash(function)
        return fingerprint(parts)[:20]

    def __call__(self, images: Mapping[str, NDArray[Any]]) -> float | None:
        pair: list[Any] = [np.array(images[name]) for name in ("estimate", "truth")]
        extra = {}
        if isinstance(self.function, torch.nn.Module):
            pair = [torch.from_numpy(image)[None, None] for image in pair]
        elif "residual" in inspect.signature(self.function).parameters:
            extra["residual"] = np.array(images["residual"])
        try:
            value = float(self.function(*pair, **extra))
        except Exception as error:
            raise AiriError(f"metric {self.name}: {type(error).__name__}: {error}") from error
        return value if math.isfinite(value) else None


def _function(given: Any) -> Callable[..., Any]:
    if isinstance(given, str):
        if given not in _BUILT_IN and "." not in given:
            known = ", ".join([*_ALWAYS, *_BUILT_IN])
            raise AiriError(f"unknown metric {given!r}; use {known}, or an import path")
        given = _BUILT_IN.get(given) or plugins.resolve(given)
    if not callable(given):
        raise AiriError(f"a metric must be a function of (estimate, truth), not {given!r}")
    return given() if isinstance(given, type) else given


def as_metrics(given: Metrics) -> list[Metric]:
    """Names, import paths or functions: one, a list, or a mapping from each column's name."""
    if isinstance(given, Mapping):
        named = [(str(name), _function(item)) for name, item in given.items() if item is not None]
    else:
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        # By type first, since torchmetrics' objects answer `==` with another metric.
        own = (m for m in listed if m is not None and not (isinstance(m, str) and m in _ALWAYS))
        functions = list(map(_function, own))
        named = [(plugins.name_of(each).rpartition(".")[2], each) for each in functions]
    if len(dict(named)) < len(named):
        raise AiriError("two metrics have one name; give them as a mapping from distinct names")
    return [Metric(name, function) for name, function in named]
