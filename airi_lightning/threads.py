"""Sharing work between threads, each of which takes whole pieces that fit its own cache."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import torch

_WORTH_SHARING = 250_000  # Pixels. With fewer, waking a thread costs more than it saves.
_PIXELS_A_SAMPLE = 10  # That take as long to transform.


def threads_for(pixels: int, samples: int = 0) -> int:
    return torch.get_num_threads() if pixels + _PIXELS_A_SAMPLE * samples >= _WORTH_SHARING else 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "airi")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def pieces(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def share(
    work: Callable[[Iterator[slice]], object], parts: Sequence[slice], pixels: int = _WORTH_SHARING
) -> None:
    """Call `work` on the threads for so many `pixels`. All draw from one iterator of parts."""
    remaining, threads = iter(parts), min(threads_for(pixels), len(parts))
    helpers = [_pool().submit(work, remaining) for _ in range(threads - 1)]
    try:
        work(remaining)
    finally:
        for _ in remaining:  # After an error or an interrupt, the others stop early too.
            pass
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
