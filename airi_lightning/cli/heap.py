"""Giving freed memory back, when so much has gathered that it matters more than time.

`prepare_process` has glibc keep it. For a large image the holes can then outgrow what is in use.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

_HARMLESS_BYTES = 4e9
_SPARE = 1.2  # The most that is held, over the most that has been seen in use.
_EVERY_S = 0.5


def _watch(over: threading.Event, limit: float) -> None:
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    while trim and not over.wait(_EVERY_S):
        if _resident_bytes() > limit:
            trim(0)
            limit = max(limit, _SPARE * _resident_bytes())


def _resident_bytes() -> int:
    return int(psutil.Process().memory_info().rss)


@contextmanager
def trimming(harmless_bytes: float = _HARMLESS_BYTES) -> Iterator[None]:
    over = threading.Event()
    threading.Thread(target=_watch, args=[over, harmless_bytes], daemon=True).start()
    try:
        yield
    finally:
        over.set()
