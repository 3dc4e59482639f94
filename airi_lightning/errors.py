"""The errors that are the user's to fix. The command line prints them as one line."""

import math
import numbers


class AiriError(ValueError):
    """Bad input, or a request that cannot be met. The message names the cause."""


class DiskFull(AiriError):
    """Output could not be written for lack of space. Later output would fail too."""


class AiriWarning(UserWarning):
    """A result may be less reliable than it looks."""


def require_positive(**values: float | None) -> None:
    """Refuse any named value that is given and is not a finite number above zero."""
    for name, value in values.items():
        if value is None:
            continue
        if not isinstance(value, numbers.Real) or not (math.isfinite(value) and value > 0):
            raise AiriError(f"{name} must be a positive number, not {value!r}")
