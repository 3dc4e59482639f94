"""Channels into the planes of cubes. FITS spaces a cube's planes evenly, and data need not be."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import Array
from airi_lightning.samples.records import NOMINAL_BANDWIDTH_HZ, Channel

ON_THE_AXIS = 0.1  # Of a step. A channel nearer than this to its plane is at its frequency.
SAME_WIDTH = 1.02
SPARE_PLANES = 16  # Blank ones that any cube may have. Beyond that they may be half of it.


@dataclass(frozen=True)
class SpectralAxis:
    """Plane k lies at `first_hz` + k·`step_hz`, and holds the channels `planes[k]`, if any."""

    first_hz: float
    step_hz: float
    planes: tuple[tuple[Channel, ...], ...]

    def frequency_hz(self, plane: float) -> float:
        return self.first_hz + plane * self.step_hz

    @property
    def rest_frequency_hz(self) -> float | None:
        """That of the first of its channels that has one."""
        lines = (channel.rest_frequency_hz for held in self.planes for channel in held)
        return next(filter(None, lines), None)


def _even_step(frequencies: Array, width: float) -> float | None:
    """A step that meets every one of the rising frequencies, and leaves few planes blank."""
    offsets, gaps = frequencies - frequencies[0], np.diff(frequencies)
    apart = gaps[gaps > width / 2]
    for guess in (*np.sort(apart)[:1], width):
        slots = np.concatenate([[0], np.rint(gaps / guess).cumsum()])
        step = offsets[-1] / slots[-1] if slots[-1] else width
        filled = len(np.unique(slots))
        meets = np.abs(offsets - slots * step).max() <= ON_THE_AXIS * min(step, width)
        if meets and slots[-1] + 1 - filled <= max(filled, SPARE_PLANES):
            return float(step)
    return None


def _runs(channels: list[Channel], width: float) -> Iterator[tuple[list[Channel], float]]:
    """Split at the gaps between lines, then at the widest, until each part has a step.

    With no gap, channels must move.
    """
    frequencies = np.array([channel.frequency_hz for channel in channels])
    gaps = np.diff(frequencies)
    lines = np.array([channel.rest_frequency_hz or 0 for channel in channels])
    between_lines = gaps * (gaps > 2 * width) * (np.diff(lines) != 0)
    if not between_lines.any() and (step := _even_step(frequencies, width)):
        yield channels, step
    elif gaps.max() > 2 * width:
        cut = int((between_lines if between_lines.any() else gaps).argmax()) + 1
        yield from _runs(channels[:cut], width)
        yield from _runs(channels[cut:], width)
    else:
        span = float(gaps.sum())
        yield channels, span / max(round(span / width), 1)


def width_of(window: list[Channel]) -> float:
    """Some files record no widths."""
    gaps = np.diff(np.unique([channel.frequency_hz for channel in window]))
    recorded = float(np.median([abs(channel.width_hz) for channel in window]))
    if 0 < recorded < math.inf:
        return min(recorded, float(np.median(gaps))) if len(gaps) else recorded
    return float(gaps.min()) if len(gaps) else NOMINAL_BANDWIDTH_HZ


def windows_of(channels: Sequence[Channel]) -> list[list[Channel]]:
    """Several files, or fields, may each list a window of one number."""
    windows: list[list[Channel]] = []
    for last, channel in zip([None, *channels], channels, strict=False):
        if not last or channel.window != last.window or channel.number <= last.number:
            windows.append([])
        windows[-1].append(channel)
    return windows


def _by_width(channels: Sequence[Channel]) -> Iterator[tuple[list[Channel], float]]:
    """A coarse window often covers a fine one, and they must not be mixed."""
    kinds: dict[float, list[Channel]] = {}
    for window in sorted(windows_of(channels), key=width_of):
        width = width_of(window)
        like = next((known for known in kinds if width < known * SAME_WIDTH), width)
        kinds.setdefault(like, []).extend(window)
    for width, members in kinds.items():
        yield sorted(members, key=lambda channel: channel.frequency_hz), width


def _axis(channels: list[Channel], step: float, group: int, count: int | None) -> SpectralAxis:
    frequencies = np.array([channel.frequency_hz for channel in channels])
    slots = np.rint((frequencies - frequencies[0]) / step).astype(int).tolist()
    # Channels of several files may share a slot, which then lies at their mean.
    first, last = (float(frequencies[np.equal(slots, end)].mean()) for end in (0, slots[-1]))
    step = (last - first) / slots[-1] if slots[-1] else step
    if count and count > slots[-1] + 1:
        raise AiriError(f"{count} planes cannot be made of {slots[-1] + 1} channel(s)")
    size = (slots[-1] + 1) / count if count else min(group, slots[-1] + 1)
    numbers = [int((slot + 0.5) / size) for slot in slots]
    planes: list[list[Channel]] = [[] for _ in range(numbers[-1] + 1)]
    for number, channel in zip(numbers, channels, strict=True):
        planes[number].append(channel)
    return SpectralAxis(first + (size - 1) / 2 * step, size * step, tuple(map(tuple, planes)))


def spectral_axes(
    channels: Sequence[Channel], group: int = 1, count: int | None = None
) -> list[SpectralAxis]:
    """One for each cube, in rising frequency, with `count` planes or `group` channels to each."""
    if len(frames := sorted({channel.frame for channel in channels})) > 1:
        raise AiriError(
            f"the channels are in different spectral frames ({', '.join(frames)}), so they make no "
            "one cube; bring them to one with --frame LSRK, or image them apart"
        )
    runs = [run for members, width in _by_width(channels) for run in _runs(members, width)]
    axes = [_axis(members, step, group, count) for members, step in runs]
    return sorted(axes, key=lambda axis: axis.first_hz)
