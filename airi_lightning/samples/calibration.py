"""What self-calibration found, and the samples as it corrects them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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


def _divided(chunk: Visibilities, first: NDArray[Any], second: NDArray[Any]) -> Visibilities:
    """Each correlation by the gains, (hand, m), of its two feeds. The hands share the noise."""
    products, polarised = first * second.conj(), chunk.polarised_jy
    if len(products) == 1 or polarised is None:
        inverse = 1 / products.mean(0)  # What Stokes I of an unpolarised sky has gained.
        polarised = None if polarised is None else polarised * inverse[:, None]
        values, noise = chunk.values_jy * inverse, chunk.noise_jy * np.abs(inverse)
        return replace(chunk, values_jy=values, noise_jy=noise, polarised_jy=polarised)
    halves = 0.5 / products
    one = (chunk.values_jy + polarised[:, 0]) * halves[0]
    other = (chunk.values_jy - polarised[:, 0]) * halves[1]
    columns = [one - other]
    if polarised.shape[1] == 3:
        forward = (polarised[:, 1] + 1j * polarised[:, 2]) / (2 * first[0] * second[1].conj())
        backward = (polarised[:, 1] - 1j * polarised[:, 2]) / (2 * first[1] * second[0].conj())
        columns += [forward + backward, (forward - backward) * -1j]
    return replace(
        chunk,
        values_jy=one + other,
        noise_jy=chunk.noise_jy * np.sqrt(2 * np.square(np.abs(halves)).sum(0)),
        polarised_jy=np.stack(columns, -1, dtype=polarised.dtype),
    )


class Remainder(NamedTuple):
    """What the gains and their sky left, over the claimed noise: in a sample, and in an image."""

    misfit: float
    persistent: float


@dataclass(frozen=True)
class Calibration:
    """Of an observation with these `antennas` and `correlations`, at this `frequency_hz`.

    `noise_factors` are (antenna, antenna), above 1 on baselines that are weighted down. The
    `lost_antennas` are left out, and so are the `flagged` samples, which are as they were read.
    """

    antennas: tuple[str, ...]
    correlations: tuple[str, ...]
    frequency_hz: float
    gains: Gains | None = None
    noise_factors: Array | None = None
    flagged: Visibilities | None = None
    lost_antennas: tuple[int, ...] = ()
    remainder: Remainder | None = None

    def names(self, count: int) -> list[str]:
        """Of at least so many antennas. One that has no name goes by its number."""
        return [*self.antennas, *map(str, range(len(self.antennas), count))]

    def _hertz(self, chunk: Visibilities) -> Any:
        return self.frequency_hz if chunk.frequency_hz is None else chunk.frequency_hz

    def identities_of(self, chunk: Visibilities) -> NDArray[np.uint64]:
        if chunk.time_s is None or chunk.antenna1 is None:
            return identities(chunk.values_jy.real, chunk.values_jy.imag)
        return identities(chunk.time_s, chunk.antenna1, chunk.antenna2, self._hertz(chunk))

    @cached_property
    def _flagged(self) -> NDArray[np.uint64]:
        return np.zeros(0, np.uint64) if not self.flagged else self.identities_of(self.flagged)

    def leaves_out(self, chunk: Visibilities) -> NDArray[np.bool_]:
        flagged = np.isin(self.identities_of(chunk), self._flagged, kind="sort")
        if self.lost_antennas:
            flagged |= np.isin(np.array([chunk.antenna1, chunk.antenna2]), self.lost_antennas).any(
                0
            )
        return flagged

    def noise_factors_of(self, first: Any, second: Any) -> Any:
        if self.noise_factors is None:
            return 1.0
        beyond = len(self.noise_factors)  # Where an antenna that is not listed has a factor of 1.
        factors = np.pad(self.noise_factors, (0, 1), constant_values=1)
        return factors[np.minimum(first, beyond), np.minimum(second, beyond)]

    def gains_of(self, chunk: Visibilities) -> Any:
        """The factor on each sample of an unpolarised sky."""
        if self.gains is None:
            return 1.0
        first, second = self.gains.of(
            chunk.time_s, self._hertz(chunk), chunk.antenna1, chunk.antenna2
        )
        return (first * second.conj()).mean(0)

    def without(self, antennas: Iterable[int]) -> "Calibration":
        """It leaves these out too."""
        return replace(
            self, lost_antennas=tuple(sorted({*self.lost_antennas, *map(int, antennas)}))
        )

    def __call__(self, chunk: Visibilities) -> Visibilities:
        if self.flagged or self.lost_antennas:
            chunk = chunk[~self.leaves_out(chunk)]
        ends = chunk.antenna1, chunk.antenna2
        if self.noise_factors is not None:
            chunk = replace(chunk, noise_jy=chunk.noise_jy * self.noise_factors_of(*ends))
        if self.gains is None:
            return chunk
        return _divided(chunk, *self.gains.of(chunk.time_s, self._hertz(chunk), *ends))
