"""Settings of the whole process, which a library call has no right to change."""

import ctypes
import sys
import warnings
from typing import Any

from airi_lightning.errors import AiriError, AiriWarning

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def one_line(problem: BaseException | str) -> str:
    if isinstance(problem, MemoryError):
        return "out of memory"
    text = " ".join(str(problem).split())
    expected = isinstance(problem, str | AiriError | AiriWarning | OSError)
    return text if expected else f"{type(problem).__name__}: {text}"


def complain(problem: BaseException | str, kind: str = "error") -> None:
    print(f"airi: {kind}: {one_line(problem)}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain(str(message), "warning")


def prepare_process() -> None:
    warnings.showwarning = _show_warning
    # glibc returns each freed tensor to the system, and faulting it back in can cost as much as
    # the arithmetic on it.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 512 << 20)
