"""Earth-rotation synthesis of a known sky, with the paper's noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import SPEED_OF_LIGHT, PhaseCentre
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.io.antennas import nominal_names
from airi_lightning.operators.host_fourier import HostFourier, require_representable
from airi_lightning.samples.records import (
    CHUNK,
    DAY_SECONDS,
    NOMINAL_START_S,
    Channel,
    Observation,
    Provenance,
    Visibilities,
)
from airi_lightning.samples.stokes import COLUMNS, FEEDS, north_of, turned
from airi_lightning.simulation.flaws import Flaws
from airi_lightning.simulation.mosaics import direction_at, hexagonal, nyquist_spacing, response
from airi_lightning.validation import BOOLEAN, SEED, choice, integer, number, optional, positive

PAPER_FREQUENCY_HZ = SPEED_OF_LIGHT / 0.3
MAX_HOURS, _MAX_SAMPLES = 1000.0, 2e9
MAX_CHANNELS, MAX_POINTINGS, MAX_INDEX = 100_000, 1000, 20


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


def channels_of(frequency_hz: float, bandwidth_hz: float, count: int) -> tuple[Channel, ...]:
    """Equal channels that fill a band centred on `frequency_hz`."""
    count, width = integer(1, MAX_CHANNELS)("channels", count), number(0)("bandwidth", bandwidth_hz)
    if count > 1 and not width:
        raise AiriError("several channels need a bandwidth")
    if width >= 2 * frequency_hz:
        raise AiriError("the bandwidth must be under twice the frequency, which is its middle")
    offsets = (np.arange(count) - (count - 1) / 2) * width / count
    return tuple(
        Channel(0, k, frequency_hz + offset, width / count)
        for k, offset in enumerate(offsets.tolist())
    )


def _pointings(
    centre: PhaseCentre, count: int, dish_m: float | None, spacing_rad: float | None, top_hz: float
) -> tuple[Pointing, ...]:
    count = integer(1, MAX_POINTINGS)("pointings", count)
    if (dish_m := optional(positive(1e4))("dish_m", dish_m)) is None:
        if count > 1:
            raise AiriError("several pointings need a dish, whose primary beam tells them apart")
        return (Pointing(centre),)
    spacing_rad = optional(positive(1))("spacing", spacing_rad) or nyquist_spacing(dish_m, top_hz)
    offsets = hexagonal(count, spacing_rad)
    if np.hypot(*offsets.T).max() >= 1:
        raise AiriError("the pointings reach beyond the horizon; use fewer, or a closer spacing")
    return tuple(Pointing(direction_at(centre, *at), dish_m) for at in offsets.tolist())


def _checked_sky(sky: Any, spectral_index: Any, channels: int) -> tuple[Any, Any]:
    sky, index = np.asarray(sky), np.asarray(spectral_index)
    if sky.ndim not in (2, 3) or not np.isfinite(sky).all() or not sky.any():
        raise AiriError("the sky must be a two-dimensional, finite image that is not all zero")
    if sky.ndim == 3 and len(sky) != channels:
        raise AiriError(f"the sky has {len(sky)} planes, and needs one for each of the channels")
    if index.ndim and index.shape != sky.shape[-2:]:
        raise AiriError(f"the spectral index has the shape {index.shape}, unlike the sky's")
    for extreme in (index.min(), index.max()):
        number(-MAX_INDEX, MAX_INDEX)("spectral_index", extreme)
    return np.broadcast_to(sky, (channels, *sky.shape[-2:])), index


def _checked_polarisation(polarised: Any, shape: tuple[int, ...]) -> Any:
    """Q, U and V, each of the `shape` that the sky has with a plane for each channel."""
    planes = np.asarray(polarised)
    if planes.shape[:1] not in ((2,), (3,)) or planes.shape[1:] not in (shape, shape[1:]):
        raise AiriError(f"polarised needs Q, U and perhaps V like the sky, not {planes.shape}")
    if not np.isfinite(planes).all():
        raise AiriError("the sky's Q, U and V must be finite")
    return [np.broadcast_to(plane, shape) for plane in (*planes, 0.0)[:3]]


def _complex_noise(rng: np.random.Generator, *shape: int) -> NDArray[np.complex128]:
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / math.sqrt(2)


def _sampled(image: Any, uvw: Any, grid: ImageGrid, w_term: bool) -> NDArray[np.complex128]:
    flat = uvw.reshape(-1, 3)
    if not w_term:
        require_representable(flat, grid)
    chunks = (flat[i : i + CHUNK] for i in range(0, len(flat), CHUNK))
    parts = [HostFourier(chunk, grid, w_term=w_term).forward(image) for chunk in chunks]
    return np.concatenate(parts).reshape(uvw.shape[:-1])


@dataclass(frozen=True)
class _Samples:
    """`values` is (times, baselines, channels), and `polarised` has three columns of that shape.

    Each chunk holds whole rows of channels.
    """

    tracks: NDArray[np.float64]
    values: NDArray[np.complex128]
    noise_jy: float
    times_s: NDArray[np.float64]
    frequencies_hz: NDArray[np.float64]
    ratios: NDArray[np.float64]
    antennas: int
    pointings: int
    polarised: NDArray[np.complex64] | None

    def __call__(self) -> Iterator[Visibilities]:
        _, baselines, channels = self.values.shape
        uvw, rows = self.tracks.reshape(-1, 1, 3), self.values.reshape(-1, channels)
        first, second = np.array(np.triu_indices(self.antennas, 1), np.int16)
        for start in range(0, len(rows), size := max(1, CHUNK // channels)):
            block = rows[start : start + size]
            own = slice(start * channels, start * channels + block.size)
            step, baseline = np.divmod(start + np.arange(len(block)), baselines)
            yield Visibilities(
                (uvw[start : start + size] * self.ratios[:, None]).reshape(-1, 3),
                block.ravel(),
                np.full(block.size, self.noise_jy),
                frequency_hz=np.tile(self.frequencies_hz, len(block)) if channels > 1 else None,
                pointing=(step % self.pointings).repeat(channels) if self.pointings > 1 else None,
                time_s=self.times_s[step].repeat(channels),
                antenna1=first[baseline].repeat(channels),
                antenna2=second[baseline].repeat(channels),
                polarised_jy=None if self.polarised is None else self.polarised.reshape(-1, 3)[own],
            )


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
    channels: int = 1,
    bandwidth_hz: float = 0.0,
    spectral_index: float | NDArray[np.floating] = 0.0,
    dish_m: float | None = None,
    pointings: int = 1,
    spacing_rad: float | None = None,
    gain_amplitude: float = 0.0,
    gain_phase_deg: float = 0.0,
    spikes: float = 0.0,
    weak_antenna: float = 1.0,
    polarised: NDArray[np.floating] | None = None,
    feeds: str = "linear",
    rotation_measure: float = 0.0,
) -> Observation:
    """Observe `sky` (Jy/pixel, FITS order), with noise τ = ‖Φx‖/√m · 10^(−iSNR/20).

    Without `w_term` the sky is flat and w is stored as 0. `gain_error` is the standard deviation
    of each antenna's complex gain, drawn anew for each time.

    `channels` fill `bandwidth_hz` around `frequency_hz`, at which the sky is given, unless it has
    a plane for each. `spectral_index` is a number or an image. A `dish_m` adds its Airy pattern as
    the primary beam. `pointings` lie on a hexagonal lattice, and take the times in turn.

    Flaws leave the seed's noise as it is. `gain_amplitude` and `gain_phase_deg` are the rms of each
    antenna's log amplitude and phase, which wander smoothly over 5 to 120 minutes. `spikes` is the
    share of samples that gain 300 τ, and `weak_antenna` is the gain of one antenna.

    `polarised` stacks the sky's Q, U and perhaps V, and gives all four correlations of "linear" or
    "circular" `feeds`. A `rotation_measure` in rad/m² turns the angle away from `frequency_hz`.
    """
    flaws = Flaws(
        gain_amplitude=gain_amplitude,
        gain_phase_deg=gain_phase_deg,
        spikes=spikes,
        weak_antenna=weak_antenna,
    )
    isnr_db, gain_error = number(-200, 200)("isnr_db", isnr_db), number(0)("gain_error", gain_error)
    seed, w_term = SEED("seed", seed), BOOLEAN("w_term", w_term)
    tracks = uvw_tracks(antennas_m, hours, dec_deg, hour_angle, samples_per_hour, frequency_hz)
    band = channels_of(frequency_hz, bandwidth_hz, channels)
    planes, index = _checked_sky(sky, spectral_index, len(band))
    frequencies = np.array([channel.frequency_hz for channel in band])
    ratios, centre = frequencies / frequency_hz, PhaseCentre(0.0, math.radians(dec_deg))
    aims = _pointings(centre, pointings, dish_m, spacing_rad, frequencies[-1])
    if len(aims) > len(tracks):
        raise AiriError(f"{len(aims)} pointings cannot share {len(tracks)} times; sample more")
    if (samples := tracks[..., 0].size * len(band)) > _MAX_SAMPLES:
        raise AiriError(f"the times and channels ask for {samples:.2g} visibilities: too many")
    cell_rad = nyquist_cell(tracks) / ratios[-1] if cell_rad is None else cell_rad
    grid = ImageGrid((planes.shape[1], planes.shape[2]), cell_rad)
    if not w_term:
        tracks[..., 2] = 0

    def observed(sky: Any) -> NDArray[np.complex128]:
        values = np.empty((*tracks.shape[:2], len(band)), complex)
        for k, turn in np.ndindex(len(band), len(aims)):
            seen = sky[k] * ratios[k] ** index * response(aims[turn], centre, grid, frequencies[k])
            steps = slice(turn, None, len(aims))
            values[steps, :, k] = _sampled(seen, tracks[steps] * ratios[k], grid, w_term)
        return values

    values = observed(planes)
    tau = math.sqrt(np.mean(np.abs(values) ** 2)) * 10 ** (-isnr_db / 20)
    rng = np.random.default_rng(seed)
    noise = tau * _complex_noise(rng, *values.shape)
    times = NOMINAL_START_S + 3600 * hours / len(tracks) * np.arange(len(tracks))
    gains = flaws.gains(seed, times, len(antennas_m))
    gains *= 1 + gain_error * _complex_noise(rng, *gains.shape)
    first, second = np.triu_indices(len(antennas_m), 1)
    products = (gains[:, first] * gains[:, second].conj())[..., None]
    values *= products
    values += noise
    flaws.add_spikes(seed, values, tau)

    correlations, columns = FEEDS[choice(tuple(FEEDS))("feeds", feeds)], None
    faraday = number(-1e9, 1e9)("rotation_measure", rotation_measure) * (ratios**-2 - 1)
    if polarised is not None:
        q, u, v = map(observed, _checked_polarisation(polarised, planes.shape))
        norths = np.resize([north_of(aim.centre, centre) for aim in aims], len(tracks))
        angles = faraday * (SPEED_OF_LIGHT / frequency_hz) ** 2 - norths[:, None, None]
        named = dict(zip("QUV", (*turned(q, u, angles), v), strict=True))
        columns = np.stack([named[name] * products for name in COLUMNS[correlations]], -1)
        columns += tau * _complex_noise(np.random.default_rng((seed, 3)), *columns.shape)
        columns = columns.astype(np.complex64)

    counts = len(antennas_m), len(aims)
    chunks = _Samples(tracks, values, tau, times, frequencies, ratios, *counts, columns)
    edges = frequency_hz - bandwidth_hz / 2, frequency_hz + bandwidth_hz / 2
    known = Provenance(band_hz=edges, channels=band) if bandwidth_hz else Provenance()
    return Observation(
        chunks,
        frequency_hz,
        centre,
        grid,
        provenance=replace(known, start_mjd=NOMINAL_START_S / DAY_SECONDS),
        pointings=aims if dish_m else (),
        antennas=nominal_names(len(antennas_m)),
        correlations=() if polarised is None else correlations,
    )
