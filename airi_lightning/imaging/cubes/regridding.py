"""Visibilities on new channels, in a frame in which a line stands still.

Each channel is a top hat, and gives each new one the share that overlaps it. Between channels of
one width that is linear interpolation, which keeps both a line's flux and its centroid.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.doppler import Doppler, correlator_site
from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.cubes.spectral_axes import (
    ON_THE_AXIS,
    SAME_WIDTH,
    SPARE_PLANES,
    SpectralAxis,
    width_of,
    windows_of,
)
from airi_lightning.instrument.gains import nearest
from airi_lightning.io.sample_reading import spectral_facts
from airi_lightning.samples.averaging import SMEARING
from airi_lightning.samples.records import Channel, Observation, Visibilities
from airi_lightning.samples.rows import row_by_row, row_starts

_MOMENT_S = 600  # Times are rounded to this in laying out the axes.
_SLIVER = 1e-6
_AVERAGED = "uvw_wavelengths", "values_jy", "polarised_jy"
_SOURCE = [("hertz", "f8"), ("width", "f8"), ("frame", "i1"), ("junction", "?")]


class _Span(NamedTuple):
    """One window on one day, in the new frame. Its ends are the centres of channels."""

    first_s: float
    low_hz: float
    high_hz: float
    width_hz: float
    window: list[Channel]


class _Target(NamedTuple):
    """New `channels` on an axis. `sources` lists the old ones, and numbers their `frames`."""

    axis: SpectralAxis
    channels: list[Channel]
    sources: NDArray[Any]
    frames: list[str]


def _doppler(observation: Observation) -> Doppler:
    known = observation.provenance
    site = correlator_site(known.stations_m, known.telescope)
    telescopes = sorted({pointing.telescope for pointing in observation.pointings})
    if site == (0, 0, 0) and len(telescopes) > 1:
        raise AiriError(f"--frame: {' and '.join(telescopes)} move apart; image each on its own")
    return Doppler(observation.phase_centre, site, known.time_scale)


def _seconds(chunk: Visibilities) -> Array:
    return np.zeros(len(chunk)) if chunk.time_s is None else chunk.time_s


def _spans(observation: Observation, channels: Sequence[Channel], frame: str) -> Iterator[_Span]:
    met: dict[float, set[float]] = defaultdict(set)  # The frequencies with samples, by time.
    for chunk in observation.chunks():
        hertz = observation.frequency_hz if chunk.frequency_hz is None else chunk.frequency_hz
        for pair in np.unique(np.rint(_seconds(chunk) / _MOMENT_S) + 1j * hertz).tolist():
            met[pair.real * _MOMENT_S].add(pair.imag)
    doppler = _doppler(observation)
    for window in windows_of(channels):
        own = {channel.frequency_hz for channel in window}
        times = np.array([time for time in sorted(met) if not own.isdisjoint(met[time])])
        factors = doppler.by_session(window[0].frame, frame, times) if len(times) else times
        for factor in np.unique(factors).tolist():
            session = times[factors == factor]
            seen = own & set().union(*(met[time] for time in session))
            low, high, width = factor * np.array([min(seen), max(seen), width_of(window)])
            yield _Span(session[0], float(low), float(high), float(width), window)


def _joins(span: _Span, others: list[_Span]) -> bool:
    """A lone channel cannot be interpolated, so it must lie on their lattice."""
    offset = math.remainder((span.low_hz - others[0].low_hz) / others[0].width_hz, 1)
    if span.high_hz == span.low_hz and abs(offset) > ON_THE_AXIS:
        return False
    same_line = span.window[0].rest_frequency_hz == others[-1].window[0].rest_frequency_hz
    gap = (span.low_hz - max(other.high_hz for other in others)) / span.width_hz
    alike = abs(math.log(span.width_hz / others[0].width_hz)) < math.log(SAME_WIDTH)
    return alike and gap <= (SPARE_PLANES + 1 if same_line else 2)


def _axis(spans: list[_Span], frame: str, group: int, count: int | None) -> SpectralAxis:
    """The first day's channels set the lattice, so that later days only add to it."""
    _, anchor, _, width, _ = min(spans, key=lambda span: span[:2])
    first = math.ceil((min(span.low_hz for span in spans) - anchor) / width - ON_THE_AXIS)
    last = math.floor((max(span.high_hz for span in spans) - anchor) / width + ON_THE_AXIS)
    if (count or 0) > (total := last - first + 1):
        raise AiriError(f"{count} planes cannot be made of {total} channel(s)")
    size = total / count if count else min(group, total)
    planes = ((),) * (count or math.ceil(total / size))
    return SpectralAxis(anchor + (first + (size - 1) / 2) * width, size * width, planes)


def _divided(axis: SpectralAxis, windows: list[list[Channel]], frame: str, side: int) -> _Target:
    """Each plane gets as few channels as smearing allows, since neighbours share their noise."""
    finest = max(round(axis.step_hz / width_of(windows[0])), 1)
    pieces = min(math.ceil(axis.step_hz / axis.first_hz * side / SMEARING), finest)
    rest = next(filter(None, (window[0].rest_frequency_hz for window in windows)), None)
    hertz = (axis.frequency_hz((n + 0.5) / pieces - 0.5) for n in range(pieces * len(axis.planes)))
    new = [
        Channel(windows[0][0].window, number, frequency, axis.step_hz / pieces, frame, rest)
        for number, frequency in enumerate(hertz)
    ]
    planes = tuple(tuple(new[start : start + pieces]) for start in range(0, len(new), pieces))
    frames, junctions = sorted({window[0].frame for window in windows}), _junctions(windows)
    sources = {
        (c.frequency_hz, width, frames.index(c.frame), c.frequency_hz in junctions)
        for window, width in zip(windows, map(width_of, windows), strict=True)
        for c in window
    }
    return _Target(replace(axis, planes=planes), new, np.array(sorted(sources), _SOURCE), frames)


def _junctions(windows: list[list[Channel]]) -> set[float]:
    """The end channels of windows that adjoin, whose neighbours are in other rows."""
    ends = [(min(hertz), max(hertz)) for hertz in ([c.frequency_hz for c in w] for w in windows)]
    reach = (1 + ON_THE_AXIS) * width_of(windows[0])
    pairs = ((top, bottom) for _, top in ends for bottom, _ in ends)
    return {end for pair in pairs if 0 < pair[1] - pair[0] < reach for end in pair}


@dataclass(frozen=True)
class Regridding:
    """Onto the channels of `axes`, which are in `frame`."""

    targets: list[_Target]
    frame: str
    doppler: Doppler

    @staticmethod
    def to_frame(
        observation: Observation,
        channels: Sequence[Channel],
        frame: str,
        group: int,
        count: int | None,
        side: int,
    ) -> "Regridding":
        """With `count` planes, or `group` channels to each, for an image with this `side`."""
        kinds = {(c.frequency_hz, c.frame, round(math.log(c.width_hz or 1), 2)) for c in channels}
        if len(kinds) > len({channel.frequency_hz for channel in channels}):
            raise AiriError(
                "windows of unlike frames or widths share a frequency; image them apart"
            )
        cubes: list[list[_Span]] = []
        for span in sorted(_spans(observation, channels, frame), key=lambda span: span.low_hz):
            if joined := next((cube for cube in cubes if _joins(span, cube)), None):
                joined.append(span)
            else:
                cubes.append([span])
        if not cubes:
            raise AiriError("all of the channels to image are flagged")
        targets = [
            _divided(_axis(spans, frame, group, count), [s.window for s in spans], frame, side)
            for spans in cubes
        ]
        return Regridding(targets, frame, _doppler(observation))

    @staticmethod
    def within(channels: Sequence[Channel], axes: list[SpectralAxis], side: int) -> "Regridding":
        """In the data's own frame. It only averages the channels of each plane."""
        targets, frame = [], channels[0].frame
        for axis in axes:
            held = {channel for plane in axis.planes for channel in plane}
            windows = [window for window in windows_of(channels) if window[0] in held]
            targets.append(_divided(axis, windows, frame, side))
        return Regridding(targets, frame, Doppler(PhaseCentre()))

    @property
    def axes(self) -> list[SpectralAxis]:
        return [target.axis for target in self.targets]

    def _overlaps(self, target: _Target, chunk: Visibilities) -> tuple[Any, ...]:
        """Of each sample with each new channel: both their numbers, the share, and its source."""
        hertz: Any = chunk.frequency_hz
        sources = target.sources[nearest(target.sources["hertz"], hertz)]
        own = np.flatnonzero(sources["hertz"] == hertz)
        sources, scale, axis = sources[own], np.empty(len(own)), target.axis
        for number, frame in enumerate(target.frames):
            at = sources["frame"] == number
            scale[at] = self.doppler.factors(frame, self.frame, _seconds(chunk)[own[at]])
        step, width = axis.planes[0][0].width_hz, sources["width"] * scale
        top = (sources["hertz"] * scale + width / 2 - axis.frequency_hz(-0.5)) / step
        upper = np.floor(top).astype(np.intp)
        share = np.minimum((top - upper) * step / width, 1)
        numbers, shares = np.r_[upper - 1, upper], np.r_[1 - share, share]
        kept = (shares > _SLIVER) & (numbers >= 0) & (numbers < len(target.channels))
        return tuple(c[kept] for c in (np.tile(own, 2), numbers, shares, np.tile(sources, 2)))

    def _onto(self, target: _Target, rows: NDArray[np.intp], chunk: Visibilities) -> Visibilities:
        """A new channel that a row only partly covers is left out, but where two windows meet."""
        overlaps = self._overlaps(target, chunk)
        keys = rows[overlaps[0]] * len(target.channels) + overlaps[1]
        order = np.argsort(keys, kind="stable")
        samples, numbers, shares, sources = (column[order] for column in overlaps)
        starts, parts = np.flatnonzero(np.diff(keys[order], prepend=-1)), chunk[samples]
        variances = np.square(parts.noise_jy, dtype=float)
        averages = target.channels[0].width_hz > 1.5 * sources["width"]
        weights = shares / np.where(averages, variances, 1)
        total, covered = np.add.reduceat([weights, shares], starts, 1)
        columns = parts[starts].columns()
        for name in columns.keys() & _AVERAGED:
            summed = np.add.reduceat(getattr(parts, name).T * weights, starts, -1)
            columns[name] = (summed / total).T.astype(columns[name].dtype)
        variance = np.add.reduceat(weights**2 * variances, starts) / total**2
        columns["noise_jy"] = np.sqrt(variance / np.minimum(covered, 1))
        columns["frequency_hz"] = np.array([c.frequency_hz for c in target.channels])[
            numbers[starts]
        ]
        return Visibilities(**columns)[(covered >= 1 - ON_THE_AXIS) | sources["junction"][starts]]

    def _regridded(self, chunk: Visibilities) -> Visibilities:
        rows = row_starts(chunk).cumsum()
        return Visibilities.concatenate([self._onto(each, rows, chunk) for each in self.targets])

    def __call__(self, observation: Observation) -> Observation:
        facts = spectral_facts([channel for each in self.targets for channel in each.channels])
        known = replace(observation.provenance, **facts)
        return replace(row_by_row(observation, self._regridded), provenance=known)
