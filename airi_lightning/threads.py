"""Sharing work between threads, each of which takes whole pieces that fit its own cache."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import torch

_WORTH_SHARING = 60_000  # Pixels or samples. With fewer, waking a thread costs what it saves.


def threads_for(size: int) -> int:
    return torch.get_num_threads() if size >= _WORTH_SHARING else 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "airi")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def pieces(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def share(work: Callable[[Iterator[slice]], object], parts: Sequence[slice]) -> None:
    """Call `work` on as many threads as torch uses. All draw from one iterator over the parts."""
    remaining, threads = iter(parts), min(torch.get_num_threads(), len(parts))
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
