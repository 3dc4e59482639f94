"""Settings of the whole process, which a library call has no right to change."""

import ctypes
import gc
import importlib
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from airi_lightning.errors import AiriError, AiriWarning

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
_DEBUG = "AIRI_DEBUG"  # In the environment, so that worker processes see it too.


class Terminated(BaseException):
    """SIGTERM, raised so that temporary files and child processes are cleared away."""


def debugging() -> bool:
    return os.environ.get(_DEBUG, "0") not in ("", "0")


def one_line(problem: BaseException | str) -> str:
    torch = sys.modules.get("torch")  # Not every command imports it.
    if isinstance(problem, getattr(torch, "OutOfMemoryError", ())):
        return "out of GPU memory; use a smaller image or batch, or the CPU"
    text = " ".join(str(problem).split())
    on_a_cpu = isinstance(problem, RuntimeError) and "can't allocate memory" in text
    if on_a_cpu or isinstance(problem, MemoryError):  # Torch has no class for it there.
        return "out of memory"
    if isinstance(problem, str | AiriError | AiriWarning | OSError):  # No fault of the code.
        return text
    return f"{type(problem).__name__}: {text}{'' if debugging() else ' (--debug shows where)'}"


def complain(problem: BaseException | str, kind: str = "error") -> None:
    if debugging() and isinstance(problem, BaseException):
        traceback.print_exception(problem)
    print(f"airi: {kind}: {one_line(problem)}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain(str(message), "warning")


@contextmanager
def running_a_command(debug: bool) -> Iterator[None]:
    """For its length, SIGTERM raises `Terminated`, and `debugging` tells of `debug`."""
    owner, earlier = os.getpid(), os.environ.get(_DEBUG, "")

    def terminate(*_: Any) -> None:
        if os.getpid() != owner:  # A forked worker has nothing of its own to clear away.
            os._exit(143)
        raise Terminated

    on_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGTERM, terminate) if on_main_thread else None
    os.environ[_DEBUG] = "1" if debug else earlier
    try:
        yield
    finally:
        os.environ[_DEBUG] = earlier
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)


def prepare_process() -> None:
    warnings.showwarning = _show_warning
    # The idle threads of one library would spin on the cores that the next needs. Both settings
    # are read on import. NumPy's matrices here are too small for threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "20000")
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
