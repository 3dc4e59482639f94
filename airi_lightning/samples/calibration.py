"""What self-calibration found, and the samples as it corrects them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array
from airi_lightning.instrument.gains import Gains
from airi_lightning.samples.records import Visibilities

_MIXER, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


def identities(*labels: Any) -> NDArray[np.uint64]:
    """One number for each combination of the labels, which broadcast."""
    mixed = np.zeros(1, np.uint64)
    for label in labels:
        mixed = (mixed ^ np.asarray(label, np.float64).view(np.uint64)) * _MIXER
        mixed ^= mixed >> _HALF
    return mixed


@dataclass(frozen=True)
class Calibration:
    """Of an observation with these `antennas` and `correlations`, at this `frequency_hz`.

    `noise_factors` are (antenna, antenna), and above 1 on baselines that are weighted down.
    `flagged` are the samples that are left out, as they were read.
    """

    antennas: tuple[str, ...]
    correlations: tuple[str, ...]
    frequency_hz: float
    gains: Gains | None = None
    noise_factors: Array | None = None
    flagged: Visibilities | None = None

    def _hertz(self, chunk: Visibilities) -> Any:
        return self.frequency_hz if chunk.frequency_hz is None else chunk.frequency_hz

    def _identities(self, chunk: Visibilities) -> NDArray[np.uint64]:
        if chunk.time_s is None or chunk.antenna1 is None:
            return identities(chunk.values_jy.real, chunk.values_jy.imag)
        return identities(chunk.time_s, chunk.antenna1, chunk.antenna2, self._hertz(chunk))

    @cached_property
    def _flagged(self) -> NDArray[np.uint64]:
        return np.zeros(0, np.uint64) if not self.flagged else self._identities(self.flagged)

    def __call__(self, chunk: Visibilities) -> Visibilities:
        if self.flagged:
            chunk = chunk[~np.isin(self._identities(chunk), self._flagged)]
        values, noise, ends = chunk.values_jy, chunk.noise_jy, (chunk.antenna1, chunk.antenna2)
        if self.noise_factors is not None:
            noise = noise * np.pad(self.noise_factors, (0, 1), constant_values=1)[ends]
        if self.gains is not None:
            first, second = self.gains.of(chunk.time_s, self._hertz(chunk), *ends)
            inverse = 1 / (first * second.conj())
            values = values * inverse.mean(0)
            noise = noise * np.sqrt(np.square(np.abs(inverse)).mean(0))
        return replace(chunk, values_jy=values, noise_jy=noise)
