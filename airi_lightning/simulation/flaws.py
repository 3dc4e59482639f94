"""What real data suffer from and the paper's do not: wrong gains, and interference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.validation import checked, number, positive

SPIKE_OVER_NOISE = 300.0
_TIME_SCALES_S = 300.0, 7200.0
_SINUSOIDS = 8


def _wandering(rng: np.random.Generator, times_s: Any, antennas: int) -> NDArray[np.float64]:
    """(times, antennas), with an rms of 1. Few sinusoids, so that no solver's prior is exact."""
    shortest, longest = np.log(_TIME_SCALES_S)
    scales_s = np.exp(rng.uniform(shortest, longest, antennas))
    rates = rng.standard_normal((_SINUSOIDS, antennas))
    rates /= scales_s * np.sqrt(np.mean(rates**2, 0))
    phases = rng.uniform(0, 2 * np.pi, rates.shape)
    waves = (np.sin(np.outer(times_s, rate) + at) for rate, at in zip(rates, phases, strict=True))
    return np.sqrt(2 / _SINUSOIDS) * sum(waves)


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """As `simulate` describes them. They take no draws from the stream of a seed's noise."""

    gain_amplitude: float = 0.0
    gain_phase_deg: float = 0.0
    spikes: float = 0.0
    weak_antenna: float = 1.0

    def __post_init__(self) -> None:
        checked(
            self,
            gain_amplitude=number(0, 2),
            gain_phase_deg=number(0, 36_000),
            spikes=number(0, 1),
            weak_antenna=positive(100),
        )

    def gains(self, seed: int, times_s: Any, antennas: int) -> NDArray[np.complex128]:
        """(times, antennas)."""
        rng = np.random.default_rng((seed, 1))
        amplitude, phase = (_wandering(rng, times_s, antennas) for _ in range(2))
        logarithms = self.gain_amplitude * amplitude + 1j * np.radians(self.gain_phase_deg) * phase
        logarithms[:, rng.integers(antennas)] += np.log(self.weak_antenna)
        return np.exp(logarithms)

    def add_spikes(self, seed: int, values: NDArray[np.complex128], noise_jy: float) -> None:
        rng = np.random.default_rng((seed, 2))
        places = rng.choice(values.size, round(self.spikes * values.size), replace=False)
        values.flat[places] += SPIKE_OVER_NOISE * noise_jy * 1j ** (4 * rng.random(len(places)))
