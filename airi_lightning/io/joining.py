"""One observation from several files or fields of the same target."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from airi_lightning.errors import AiriError
from airi_lightning.io.directions import converted, offset
from airi_lightning.io.samples import NothingLeft
from airi_lightning.records import ARCSEC, Observation, PhaseCentre, Provenance, Visibilities

_SHARE_OF_A_BEAM = 0.1
_SAME_RAD = 1e-14


def _longest_baseline(part: Observation) -> float:
    with suppress(NothingLeft):
        return max(float(np.hypot(*c.uvw_wavelengths.T[:2]).max()) for c in part.chunks())
    return 0.0


def _moved(east: float, north: float, angle: float, chunk: Visibilities) -> Visibilities:
    """Samples about a centre at (east, north), whose north is at `angle`, seen from the origin."""
    cosine, sine = math.cos(angle), math.sin(angle)
    uvw = chunk.uvw_wavelengths @ np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
    phases = np.exp(2j * np.pi * (uvw[:, 0] * east + uvw[:, 1] * north))
    return replace(chunk, uvw_wavelengths=uvw, values_jy=chunk.values_jy * phases)


def _in_frame_of(centre: PhaseCentre, origin: PhaseCentre) -> tuple[PhaseCentre, float]:
    # Correlators write ICRS positions under either name, so equal numbers are one position.
    if {centre.frame, origin.frame} == {"J2000", "ICRS"}:
        east, north, _ = offset(centre, origin)
        if math.hypot(east, north) < 1e-3 * ARCSEC:
            return centre, 0.0
    return converted(centre, origin.frame)


def _aligned(parts: Mapping[str, Observation]) -> Iterator[Observation]:
    first_name, first = next(iter(parts.items()))
    longest: list[float] = []
    for name, part in parts.items():
        centre, angle = _in_frame_of(part.phase_centre, first.phase_centre)
        east, north, outwards = offset(centre, first.phase_centre)
        apart = math.atan2(math.hypot(east, north), outwards)
        if apart < _SAME_RAD and not angle:
            yield part
            continue
        longest = [*(longest or [_longest_baseline(first)]), _longest_baseline(part)]
        if apart * max(longest) > _SHARE_OF_A_BEAM:
            raise AiriError(
                f"{name}: its phase centre is {apart / ARCSEC:.4g} arcsec from that of "
                f"{first_name}, over a tenth of a beam; image them apart, choosing with --field"
            )
        yield part.mapped(partial(_moved, east, north, angle))


def _merged(records: Sequence[Provenance]) -> Provenance:
    bands = [record.band_hz for record in records if record.band_hz]
    starts = [record.start_mjd for record in records if record.start_mjd is not None]
    return replace(
        records[0],
        paths=tuple(path for record in records for path in record.paths),
        start_mjd=min(starts, default=None),
        band_hz=(float(np.min(bands)), float(np.max(bands))) if bands else None,
    )


def joined(named: Mapping[str, Observation]) -> Observation:
    """Centres may differ by a tenth of a beam, and in frame: all are brought to the first's."""
    if len(named) == 1:
        return next(iter(named.values()))
    parts = list(_aligned(named))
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

    first, frequencies = parts[0], [part.frequency_hz for part in parts]
    frequency = sum(frequencies) / len(parts) if all(frequencies) else 0.0
    grid = first.grid if all(part.grid == first.grid for part in parts) else None
    notes = tuple(note for part in parts for note in part.notes)
    provenance = _merged([part.provenance for part in parts])
    return Observation(chunks, frequency, first.phase_centre, grid, notes, dropped, provenance)
