"""One observation from several files or fields: of one target, or of a mosaic."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre, converted, offset
from airi_lightning.geometry.grids import ARCSEC
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.io.sample_reading import NothingLeft, shared_correlations, stokes_i_alone
from airi_lightning.samples.records import Observation, Provenance, Visibilities
from airi_lightning.samples.rephasing import shifted, turned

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
    return near and (one.dish_m, one.other_dish_m) == (other.dish_m, other.other_dish_m)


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


def places_of(names: Sequence[str], known: dict[tuple[str, int], int]) -> list[int]:
    """Those of antennas among the `known`, which gain the new. Namesakes in one file stay apart."""
    met: Counter[str] = Counter()
    places = []
    for name in names:
        met[name] += 1
        places.append(known.setdefault((name, met[name]), len(known)))
    return places


@dataclass(frozen=True)
class _Alignment:
    """Takes one part's chunks into the whole. Each has the columns that every part can have."""

    part: Observation
    origin: PhaseCentre
    pointings: list[int] | None
    antennas: list[int] | None
    labelled: bool
    timed: bool

    def __call__(self, chunk: Visibilities) -> Visibilities:
        columns: dict[str, Any] = dict.fromkeys(("pointing", "antenna1", "antenna2"))
        if self.labelled and chunk.frequency_hz is None:
            columns["frequency_hz"] = np.full(len(chunk), self.part.frequency_hz)
        if self.pointings:
            own = np.zeros(len(chunk), np.int8) if chunk.pointing is None else chunk.pointing
            columns["pointing"] = np.array(self.pointings, np.int32)[own]
        if self.antennas and chunk.antenna1 is not None:
            places = np.array([*self.antennas, -1], np.int16)
            columns |= {"antenna1": places[chunk.antenna1], "antenna2": places[chunk.antenna2]}
        chunk = replace(chunk, time_s=chunk.time_s if self.timed else None, **columns)
        centre, angle = _in_frame_of(self.part.phase_centre, self.origin)
        return shifted(turned(chunk, angle), centre, self.origin)


def _in_turn(parts: Sequence[Observation], dropped: Counter[str]) -> Iterator[Visibilities]:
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


def _merged(records: Sequence[Provenance]) -> Provenance:
    bands = [record.band_hz for record in records if record.band_hz]
    starts = [record.start_mjd for record in records if record.start_mjd is not None]
    return replace(
        records[0],
        paths=tuple(path for record in records for path in record.paths),
        start_mjd=min(starts, default=None),
        band_hz=(float(np.min(bands)), float(np.max(bands))) if bands else None,
        channels=tuple(dict.fromkeys(c for record in records for c in record.channels)),
        stations_m=tuple(dict.fromkeys(s for record in records for s in record.stations_m)),
        scan_lists=tuple(each for record in records for each in record.scan_lists),
    )


def joined(named: Mapping[str, Observation]) -> Observation:
    """All are phased to the first's centre, in its frame, and keep their own pointings."""
    if len(named) == 1:
        return next(iter(named.values()))
    given = list(named.values())
    first, frequencies = given[0], [part.frequency_hz for part in given]
    pointings: list[Pointing] = []
    antennas: dict[tuple[str, int], int] = {}
    numbers = [_numbered(part, first.phase_centre, pointings) for part in given]
    have_antennas = all(part.antennas for part in given)
    places = [places_of(part.antennas, antennas) if have_antennas else None for part in given]
    provenance = _merged([part.provenance for part in given])
    distinct = {*frequencies, *(channel.frequency_hz for channel in provenance.channels)}
    labelled = all(frequencies) and len(distinct) > 1
    timed = all(part.provenance.start_mjd is not None for part in given)
    correlations = shared_correlations([part.correlations for part in given])
    given = given if correlations else [part.mapped(stokes_i_alone) for part in given]
    parts = []
    for part, aims, ends in zip(given, numbers, places, strict=True):
        own = aims if len(pointings) > 1 else None
        parts.append(part.mapped(_Alignment(part, first.phase_centre, own, ends, labelled, timed)))
    dropped: Counter[str] = Counter()
    return Observation(
        partial(_in_turn, parts, dropped),
        sum(frequencies) / len(parts) if all(frequencies) else 0.0,
        first.phase_centre,
        first.grid if all(part.grid == first.grid for part in parts) else None,
        tuple(note for part in parts for note in part.notes),
        dropped,
        provenance,
        tuple(pointings),
        tuple(name for name, _ in antennas),
        correlations,
    )
