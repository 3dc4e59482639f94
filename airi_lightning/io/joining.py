"""One observation from several files or fields: of one target, or of a mosaic."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from airi_lightning.io.directions import converted, offset
from airi_lightning.io.rephasing import shifted
from airi_lightning.io.samples import NothingLeft
from airi_lightning.records import (
    ARCSEC,
    SPEED_OF_LIGHT,
    Observation,
    PhaseCentre,
    Pointing,
    Provenance,
    Visibilities,
)

_SAME_POINTING = 1e-3  # Of λ/D, which changes a primary beam by under 0.2% of its peak.
_LARGEST_DISH_M = 100.0


def _in_frame_of(centre: PhaseCentre, origin: PhaseCentre) -> tuple[PhaseCentre, float]:
    # Correlators write ICRS positions under either name, so equal numbers are one position.
    if {centre.frame, origin.frame} == {"J2000", "ICRS"}:
        east, north, _ = offset(centre, origin)
        if math.hypot(east, north) < 1e-3 * ARCSEC:
            return replace(centre, frame=origin.frame), 0.0
    return converted(centre, origin.frame)


def _same(one: Pointing, other: Pointing, frequency_hz: float) -> bool:
    east, north, outwards = offset(one.centre, other.centre)
    width = SPEED_OF_LIGHT / (frequency_hz or math.inf) / (one.dish_m or _LARGEST_DISH_M)
    near = math.atan2(math.hypot(east, north), outwards) <= _SAME_POINTING * width
    return near and one.dish_m == other.dish_m


def _numbered(part: Observation, origin: PhaseCentre, known: list[Pointing]) -> list[int]:
    """The places of the part's pointings among the `known`, which gain those that are new."""
    numbers = []
    for own in part.pointings or (Pointing(part.phase_centre),):
        pointing = replace(own, centre=_in_frame_of(own.centre, origin)[0])
        matches = (n for n, other in enumerate(known) if _same(pointing, other, part.frequency_hz))
        numbers.append(next(matches, len(known)))
        if numbers[-1] == len(known):
            known.append(pointing)
    return numbers


def _aligned(
    part: Observation, origin: PhaseCentre, numbers: list[int] | None, labelled: bool
) -> Observation:
    centre, angle = _in_frame_of(part.phase_centre, origin)
    cosine, sine = math.cos(angle), math.sin(angle)
    turn = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])

    def change(chunk: Visibilities) -> Visibilities:
        hertz, pointing = chunk.frequency_hz, None
        if labelled and hertz is None:
            hertz = np.full(len(chunk), part.frequency_hz)
        if numbers is not None:
            own = np.zeros(len(chunk), np.int8) if chunk.pointing is None else chunk.pointing
            pointing = np.array(numbers, np.int32)[own]
        uvw = chunk.uvw_wavelengths @ turn if angle else chunk.uvw_wavelengths
        chunk = replace(chunk, uvw_wavelengths=uvw, frequency_hz=hertz, pointing=pointing)
        return shifted(chunk, centre, origin)

    return part.mapped(change)


def _merged(records: Sequence[Provenance]) -> Provenance:
    bands = [record.band_hz for record in records if record.band_hz]
    starts = [record.start_mjd for record in records if record.start_mjd is not None]
    return replace(
        records[0],
        paths=tuple(path for record in records for path in record.paths),
        start_mjd=min(starts, default=None),
        band_hz=(float(np.min(bands)), float(np.max(bands))) if bands else None,
        channels=tuple(dict.fromkeys(c for record in records for c in record.channels)),
    )


def joined(named: Mapping[str, Observation]) -> Observation:
    """All are phased to the first's centre, in its frame, and keep their own pointings."""
    if len(named) == 1:
        return next(iter(named.values()))
    first, frequencies = next(iter(named.values())), [p.frequency_hz for p in named.values()]
    pointings: list[Pointing] = []
    numbers = [_numbered(part, first.phase_centre, pointings) for part in named.values()]
    labelled = all(frequencies) and len(set(frequencies)) > 1
    parts = [
        _aligned(part, first.phase_centre, own if len(pointings) > 1 else None, labelled)
        for part, own in zip(named.values(), numbers, strict=True)
    ]
    dropped: Counter[str] = Counter()

    def chunks() -> Iterator[Visibilities]:
        empty = []
        for part in parts:
            try:
                yield from part.chunks()
            except NothingLeft as error:
                empty.append(error)
        dropped.clear()
        for part in parts:
            dropped.update(part.dropped)
        if len(empty) == len(parts):
            raise empty[0]

    frequency = sum(frequencies) / len(parts) if all(frequencies) else 0.0
    grid = first.grid if all(part.grid == first.grid for part in parts) else None
    notes = tuple(note for part in parts for note in part.notes)
    provenance = _merged([part.provenance for part in parts])
    return Observation(
        chunks, frequency, first.phase_centre, grid, notes, dropped, provenance, tuple(pointings)
    )
