"""Keeping the samples in memory between passes."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import psutil

from airi_lightning.records import Observation, Visibilities

_MOST_BYTES, _MOST_SHARE = 3e9, 0.25  # That are kept, and of the free memory.
_PLAIN_BYTES = 3e8  # Beyond this, chunks are packed.
_SAME_BASELINE = 1e-13


def _bytes(*columns: object) -> int:
    return sum(getattr(column, "nbytes", 0) for column in columns)


def _plain(chunk: Visibilities) -> tuple[Callable[[], Visibilities], int]:
    return lambda: chunk, _bytes(*vars(chunk).values())


def _packed(chunk: Visibilities) -> tuple[Callable[[], Visibilities], int]:
    """Along the channel axis: a baseline for each row, and a channel's number for each sample."""
    if chunk.frequency_hz is None:
        return _plain(chunk)
    channels = np.unique(chunk.frequency_hz)
    numbers = np.searchsorted(channels, chunk.frequency_hz).astype(
        np.min_scalar_type(len(channels))
    )
    seconds = chunk.uvw_wavelengths / chunk.frequency_hz[:, None]
    moved = np.abs(np.diff(seconds, axis=0)) @ np.ones(3) > _SAME_BASELINE * np.abs(seconds).max()
    starts = np.r_[0, 1 + np.flatnonzero(moved)]
    rows, counts = seconds[starts], np.diff(starts, append=len(chunk)).astype(np.int32)
    values, noise, pointing = chunk.values_jy, chunk.noise_jy.astype(np.float32), chunk.pointing

    def unpacked() -> Visibilities:
        uvw, hertz = rows.repeat(counts, 0), channels[numbers]
        uvw *= hertz[:, None]
        return Visibilities(uvw, values, noise, hertz, pointing)

    return unpacked, _bytes(rows, counts, numbers, values, noise, pointing)


def cached(observation: Observation) -> Observation:
    """Keep the chunks in memory after the first pass, unless they are too many."""
    kept: list[Callable[[], Visibilities]] = []

    def chunks() -> Iterator[Visibilities]:
        if kept:
            yield from (chunk() for chunk in kept)
            return
        seen: list[Callable[[], Visibilities]] = []
        used, room = 0, min(_MOST_BYTES, _MOST_SHARE * psutil.virtual_memory().available)
        for chunk in observation.chunks():
            if used <= room:
                stored, size = (_packed if used > _PLAIN_BYTES and len(chunk) else _plain)(chunk)
                used, seen = used + size, [*seen, stored] if used + size <= room else []
            yield chunk
        kept.extend(seen)

    return replace(observation, chunks=chunks)
