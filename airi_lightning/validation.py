"""Checks of settings, made once where they enter: from a flag, a Hydra key or Python.

A check takes a setting's name and value. It returns the value as a plain Python object, or
raises one line that names the setting.
"""

import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from airi_lightning.errors import AiriError

T = TypeVar("T")
Check = Callable[[str, Any], T]

MAX_ITERATIONS = 10**7
MAX_SIDE = 2**16


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def refusal(name: str, wanted: str, value: Any) -> AiriError:
    shown = " ".join(repr(value).split())
    return AiriError(f"{name} must be {wanted}, not {shown[:60]}{'…' * (len(shown) > 60)}")


def integer(low: int = 1, high: int = 10**9) -> Check[int]:
    """Inclusive bounds. A whole float passes, since YAML reads 1e4 as one."""

    def check(name: str, value: Any) -> int:
        value = _plain(value)
        if not (_is_real(value) and low <= value <= high and value == int(value)):
            kind = "a positive integer" if low == 1 else f"an integer from {low:,}"
            raise refusal(name, f"{kind} up to {high:,}", value)
        return int(value)

    return check


def _real(accepts: Callable[[float], bool], wanted: str) -> Check[float]:
    def check(name: str, value: Any) -> float:
        value = _plain(value)
        if not (_is_real(value) and abs(value) < 1e300 and accepts(value)):
            raise refusal(name, wanted, value)
        return float(value)

    return check


def _up_to(high: float) -> str:
    return f" up to {high:g}" if high < math.inf else ""


def number(low: float = -math.inf, high: float = math.inf) -> Check[float]:
    """Finite, with inclusive bounds."""
    kind = f"a number from {low:g}" if low > -math.inf else "a finite number"
    return _real(lambda value: low <= value <= high, kind + _up_to(high))


def positive(high: float = math.inf) -> Check[float]:
    return _real(lambda value: 0 < value <= high, "a positive number" + _up_to(high))


def choice(options: Collection[str]) -> Check[str]:
    def check(name: str, value: Any) -> str:
        if not (isinstance(value, str) and value in options):
            raise refusal(name, f"one of {', '.join(options)}", value)
        return str(value)

    return check


def instance(kind: Any, wanted: str) -> Check[Any]:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value := _plain(value), kind):
            raise refusal(name, wanted, value)
        return value

    return check


def optional(required: Check[T]) -> Check[T | None]:
    return lambda name, value: None if value is None else required(name, value)


def several(each: Check[T], count: int | None = None) -> Check[tuple[T, ...]]:
    """A list of `count` values. Without a count, any number but none, or one bare value."""

    def check(name: str, value: Any) -> tuple[T, ...]:
        value = _plain(value)
        listed = isinstance(value, Collection) and not isinstance(value, str | bytes)
        values = list(value) if listed else [value]
        if not values or count not in (None, len(values)):
            raise refusal(name, f"a list of {count or 'one or more'} values", value)
        return tuple(each(name, item) for item in values)

    return check


def checked(record: Any, **checks: Check[Any]) -> None:
    """Check the named fields of a dataclass, frozen or not, and store their plain values."""
    for name, check in checks.items():
        object.__setattr__(record, name, check(name, getattr(record, name)))


def annotated(record: Any) -> None:
    """`checked`, for each field of a dataclass whose type is `Annotated` with its check."""
    extras = {field.name: getattr(field.type, "__metadata__", ()) for field in fields(record)}
    checked(record, **{name: extra[0] for name, extra in extras.items() if extra})


BOOLEAN: Check[bool] = instance(bool, "true or false")
TEXT: Check[str] = instance(str, "text")
PATH: Check[str | os.PathLike[str]] = instance(str | os.PathLike, "a path")
MAPPING = instance(Mapping, "a mapping of settings")
SHARE = number(0, 1)
SEED = integer(0, 2**63 - 1)
ITERATIONS = integer(1, MAX_ITERATIONS)
SIDE = integer(8, MAX_SIDE)
