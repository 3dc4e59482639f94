"""Earth-rotation synthesis of a known sky, with the paper's noise."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.physics.nufft import MeasurementOperator
from airi_lightning.physics.wide_field import WideFieldOperator
from airi_lightning.records import (
    CHUNK,
    SPEED_OF_LIGHT,
    ImageGrid,
    Observation,
    PhaseCentre,
    Visibilities,
)
from airi_lightning.validation import BOOLEAN, SEED, number, positive

PAPER_FREQUENCY_HZ = SPEED_OF_LIGHT / 0.3
MAX_HOURS, _MAX_SAMPLES = 1000.0, 2e9


def uvw_tracks(
    antennas_m: NDArray[np.float64],
    hours: float,
    dec_deg: float,
    hour_angle: float = 0.0,
    samples_per_hour: float = 100,
    frequency_hz: float = PAPER_FREQUENCY_HZ,
) -> NDArray[np.float64]:
    """(times, baselines, 3) in wavelengths, for `hours` centred on the local `hour_angle`.

    As in the paper, no sample is dropped for its elevation.
    """
    hours, dec_deg = positive(MAX_HOURS)("hours", hours), number(-90, 90)("dec_deg", dec_deg)
    hour_angle = number(-MAX_HOURS, MAX_HOURS)("hour_angle", hour_angle)
    samples_per_hour = positive(1e6)("samples_per_hour", samples_per_hour)
    frequency_hz = positive(1e16)("frequency_hz", frequency_hz)
    shape = np.shape(antennas_m)
    if len(shape) != 2 or shape[0] < 2 or shape[1] != 3 or not np.isfinite(antennas_m).all():
        raise AiriError("antennas_m must hold the finite X, Y and Z of at least two antennas")
    if (samples := shape[0] ** 2 / 2 * hours * samples_per_hour) > _MAX_SAMPLES:
        raise AiriError(f"hours and samples_per_hour ask for {samples:.2g} visibilities: too many")
    first, second = np.triu_indices(len(antennas_m), 1)
    x, y, z = ((antennas_m[second] - antennas_m[first]) * frequency_hz / SPEED_OF_LIGHT).T
    longitude = math.atan2(antennas_m[:, 1].mean(), antennas_m[:, 0].mean())
    count = max(1, round(hours * samples_per_hour))
    local = hour_angle + hours * ((np.arange(count) + 0.5) / count - 0.5)
    greenwich = (local * np.pi / 12 - longitude)[:, None]
    towards_source = x * np.cos(greenwich) - y * np.sin(greenwich)
    sine, cosine = math.sin(math.radians(dec_deg)), math.cos(math.radians(dec_deg))
    u = x * np.sin(greenwich) + y * np.cos(greenwich)
    return np.stack([u, z * cosine - towards_source * sine, z * sine + towards_source * cosine], -1)


def nyquist_cell(uvw_wavelengths: NDArray[np.float64]) -> float:
    """Half the inverse of the longest projected baseline."""
    return 0.5 / float(np.hypot(uvw_wavelengths[..., 0], uvw_wavelengths[..., 1]).max())


def simulate(
    sky: NDArray[np.floating],
    antennas_m: NDArray[np.float64],
    *,
    hours: float = 4.0,
    dec_deg: float = -40.0,
    hour_angle: float = 0.0,
    isnr_db: float = 30.0,
    seed: int = 0,
    cell_rad: float | None = None,
    frequency_hz: float = PAPER_FREQUENCY_HZ,
    samples_per_hour: float = 100,
    w_term: bool = False,
    gain_error: float = 0.0,
) -> Observation:
    """Observe `sky` (Jy/pixel, FITS order), with noise τ = ‖Φx‖/√m · 10^(−iSNR/20).

    Without `w_term` the sky is flat and w is stored as 0. `gain_error` is the standard deviation
    of each antenna's complex gain, drawn anew for each time.
    """
    isnr_db, gain_error = number(-200, 200)("isnr_db", isnr_db), number(0)("gain_error", gain_error)
    seed, w_term, sky = SEED("seed", seed), BOOLEAN("w_term", w_term), np.asarray(sky)
    if sky.ndim != 2 or not np.isfinite(sky).all() or not sky.any():
        raise AiriError("the sky must be a two-dimensional, finite image that is not all zero")
    tracks = uvw_tracks(antennas_m, hours, dec_deg, hour_angle, samples_per_hour, frequency_hz)
    uvw = tracks.reshape(-1, 3)
    cell_rad = nyquist_cell(uvw) if cell_rad is None else cell_rad
    grid = ImageGrid((sky.shape[0], sky.shape[1]), cell_rad)
    if not w_term:
        uvw[:, 2] = 0
    operator = WideFieldOperator if w_term else MeasurementOperator
    parts = (operator(uvw[i : i + CHUNK], grid).forward(sky) for i in range(0, len(uvw), CHUNK))
    values = np.concatenate(list(parts))
    tau = math.sqrt(np.mean(np.abs(values) ** 2)) * 10 ** (-isnr_db / 20)
    rng = np.random.default_rng(seed)

    def complex_noise(*shape: int) -> NDArray[np.complex128]:
        return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / math.sqrt(2)

    noise = tau * complex_noise(len(values))
    if gain_error:
        gains = 1 + gain_error * complex_noise(len(tracks), len(antennas_m))
        first, second = np.triu_indices(len(antennas_m), 1)
        values *= (gains[:, first] * gains[:, second].conj()).ravel()
    visibilities = Visibilities(uvw, values + noise, np.full(len(uvw), tau))
    centre = PhaseCentre(0.0, math.radians(dec_deg))
    return replace(Observation.from_visibilities(visibilities, frequency_hz, centre), grid=grid)
