"""Settings of the whole process, which a library call has no right to change."""

import ctypes
import gc
import importlib
import sys
import warnings
from types import ModuleType
from typing import Any

from airi_lightning.errors import AiriError, AiriWarning

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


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
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 1 << 30)


def import_for_good(name: str) -> ModuleType:
    """Import out of the garbage collector's sight: scanning torch's objects takes it a second."""
    if name not in sys.modules:
        gc.disable()
        try:
            importlib.import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return sys.modules[name]
