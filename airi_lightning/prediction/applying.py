"""A stored calibration, for every row, channel and correlation of the data that were imaged."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import Array
from airi_lightning.instrument.gains import nearest
from airi_lightning.io.gain_rows import Cells, Correction
from airi_lightning.io.joining import places_of
from airi_lightning.samples.calibration import Calibration, identities
from airi_lightning.samples.footprints import Footprint
from airi_lightning.samples.records import Visibilities

# By the Measurement Set's code, the hand of each of a correlation's two feeds.
_FEEDS = dict(zip(range(5, 13), [(0, 0), (0, 1), (1, 0), (1, 1)] * 2, strict=True))
_STOKES_I, _PARALLEL = 1, (5, 8, 9, 12)
_SAME_FREQUENCY, _SAME_AMPLITUDE = 1e-12, 1e-5  # What rounding leaves.


def _hands(cells: Cells) -> list[NDArray[Any]]:
    """Those whose mean is read as Stokes I."""
    wanted = (_STOKES_I,) if _STOKES_I in cells.correlations else _PARALLEL
    return [cells.values[..., k] for k, code in enumerate(cells.correlations) if code in wanted]


class Corrector:
    """For a file with these `antennas`. `tally` counts the samples corrected, flagged and left."""

    def __init__(self, calibration: Calibration, footprint: Footprint, antennas: Sequence[str]):
        self.calibration, self.footprint, self.tally = calibration, footprint, Counter[str]()
        known: dict[tuple[str, int], int] = {}
        count = len(places_of(calibration.antennas, known))
        places = np.array([*places_of(antennas, known), -1])
        self._places = np.where(places < count, places, -1)
        self._labelled = bool(len(footprint.times_s)) and footprint.witnesses.antenna1 is not None

    @property
    def varies_across_band(self) -> bool:
        return (gains := self.calibration.gains) is not None and len(gains.frequencies_hz) > 1

    def _hertz(self, cells: Cells) -> Array | None:
        """As they were read, if any channel of this window was."""
        own, known = cells.frequencies_hz, self.footprint.frequencies_hz
        closest = known[nearest(known, own)]
        same = np.abs(closest - own) <= _SAME_FREQUENCY * own
        return np.where(same, closest, own) if same.any() else None

    def _samples(self, cells: Cells, hertz: Array) -> Visibilities:
        """With just what `Calibration` knows a sample by."""
        hands, (rows, channels, _) = _hands(cells), cells.values.shape
        with np.errstate(invalid="ignore", over="ignore"):
            values = (np.sum(hands, 0) / len(hands)).ravel()
        columns: dict[str, Any] = {"frequency_hz": np.tile(hertz, rows)}
        if self._labelled:
            first, second = self._places[cells.antennas].repeat(channels, 1)
            columns |= {
                "time_s": cells.time_s.repeat(channels),
                "antenna1": first,
                "antenna2": second,
            }
        unknown = np.broadcast_to(np.nan, (len(values), 3))
        return Visibilities(unknown, values, unknown[:, 0], **columns)

    def has_witness(self, time_s: Array, antennas: NDArray[np.integer]) -> NDArray[np.bool_]:
        if not self._labelled:
            return np.ones(len(time_s), bool)
        seen = self.footprint.witnesses
        known = identities(seen.time_s, seen.antenna1, seen.antenna2)
        return np.isin(identities(time_s, *self._places[antennas]), known, kind="sort")

    def recognises(self, blocks: Iterable[Cells]) -> bool | None:
        """Whether these hold the values that were imaged, or None if they lack those samples.

        Only amplitudes are kept through a change of phase centre, so a sample's phase is not used.
        """
        seen, parts = self.footprint.witnesses, self.footprint.parts
        known = self.calibration.identities_of(seen)
        met, same = np.zeros((2, len(seen)), bool)
        for cells in blocks:
            if (hertz := self._hertz(cells)) is None or not (hands := _hands(cells)):
                continue
            samples = self._samples(cells, hertz)
            own = self.calibration.identities_of(samples)
            for at in np.flatnonzero(np.isin(own, known, kind="sort")):
                sizes = np.abs([samples.values_jy[at], *(hand.flat[at] for hand in hands)])
                which = np.flatnonzero(known == own[at])
                errors = np.abs(sizes[:, None] / np.abs(seen.values_jy[which]) - 1)
                same[which] |= (errors < _SAME_AMPLITUDE).any(0)
                met[which] |= sizes[0] > 0  # Some flaggers blank what they flag.
        return bool({*parts[same]} - {*parts[met & ~same]}) if (met | same).any() else None

    def _products(self, cells: Cells, hertz: Array) -> NDArray[np.complex64]:
        if (gains := self.calibration.gains) is None:
            return np.ones((1, 1, 1), np.complex64)
        ends = self._places[cells.antennas][..., None]
        first, second = gains.of(cells.time_s[:, None], hertz, *ends)
        if len(first) == 1:
            return (first[0] * second[0].conj())[..., None]
        if not _FEEDS.keys() >= {*cells.correlations}:
            raise AiriError("each hand has its own gains, but some data are not of two hands")
        feeds = map(_FEEDS.__getitem__, cells.correlations)
        return np.stack([first[one] * second[other].conj() for one, other in feeds], -1)

    def __call__(self, cells: Cells) -> Correction:
        """Times and windows that were not imaged stay as they are."""
        shape, calibration, hertz = cells.values.shape, self.calibration, self._hertz(cells)
        done = Correction(cells.values.copy(), np.ones(shape, np.float32), np.zeros(shape, bool))
        times = self.footprint.times_s
        rows = (np.isin(cells.time_s, times) | (not len(times))) & (hertz is not None)
        self.tally.update(corrected=int(rows.sum()) * shape[1], left=int((~rows).sum()) * shape[1])
        if hertz is None or not rows.any():
            return done
        cells = Cells(cells.values[rows], cells.time_s[rows], cells.antennas[:, rows], *cells[3:])
        products = self._products(cells, hertz)
        weighting = np.square(np.abs(products))
        if calibration.noise_factors is not None:
            factors = calibration.noise_factors_of(*self._places[cells.antennas])
            weighting = weighting / factors[:, None, None] ** 2
        with np.errstate(invalid="ignore", over="ignore"):
            done.values[rows], done.weighting[rows] = cells.values / products, weighting
        if (calibration.flagged or calibration.lost_antennas) and _hands(cells):
            flags = calibration.leaves_out(self._samples(cells, hertz))
            done.flags[rows] = flags.reshape(-1, shape[1], 1)
            self.tally.update(flagged=int(flags.sum()))
        return done
