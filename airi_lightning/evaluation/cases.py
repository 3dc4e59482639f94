"""A simulated case: a sky, and how it is observed."""

import hashlib
import re
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from itertools import dropwhile
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.evaluation import paper_skies
from airi_lightning.evaluation.arrays import array_positions
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import ImageGrid, Patch
from airi_lightning.imaging.resources import require_memory
from airi_lightning.imaging.settings import SELF_CAL, ImagingSettings
from airi_lightning.imaging.setup import set_up
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.instrument.primary_beams import interpolated
from airi_lightning.inversion.problem import Problem
from airi_lightning.io.files import existing, fingerprint
from airi_lightning.io.images.pictures import pictures_in, read_sky
from airi_lightning.operators.direct_sums import direct_sum
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.weighting import SCHEMES
from airi_lightning.simulation.flaws import Flaws
from airi_lightning.simulation.mosaics import by_channel_and_pointing, response
from airi_lightning.simulation.observing import (
    MAX_CHANNELS,
    MAX_HOURS,
    MAX_POINTINGS,
    PAPER_FREQUENCY_HZ,
    channels_of,
    nyquist_cell,
    simulate,
    uvw_tracks,
)
from airi_lightning.simulation.scenes import SCENES, scene
from airi_lightning.simulation.skies import point_sources, procedural_sky
from airi_lightning.sky.points import NO_POINTS, Points

# Declination in degrees and hour angle in hours, for a southern array; a northern one mirrors
# them. The first is the reference problem's. The paper does not give its five.
POINTINGS = ((-40.0, 0.0), (-65.0, 1.0), (-20.0, -0.5), (-52.0, -1.5), (-78.0, 0.5))
_GENERATED = re.compile(rf"(procedural|points|offgrid|{'|'.join(SCENES)})-(\d+)")
_NO_FLAWS = asdict(Flaws())
_MAX_DECIBELS = 200
_INDEX_KNOTS = 4  # Along each side of the map of spectral index.


class NoPaperSkies(AiriError):
    """They have not been fetched."""


def list_skies(folder: str | None, name: str | None, procedural_count: int) -> list[str]:
    """Every sky of a folder, the one called `name`, or without a folder procedural ones."""
    if folder is None:
        return [name] if name else [f"procedural-{k}" for k in range(procedural_count)]
    if Path(folder) == paper_skies.FOLDER:  # The paper's experiments name it.
        if name and _GENERATED.fullmatch(name):
            return [name]
        if not Path(folder).exists():
            raise NoPaperSkies(
                f"{folder}: no such folder; get the paper's skies with `airi data skies`, "
                "or give skies=FOLDER, or skies=null for procedural ones"
            )
    path = existing(folder)
    files = pictures_in(path) if path.is_dir() else [path]
    chosen = [str(file) for file in files if name in (None, file.name, file.stem)]
    if not chosen:
        raise AiriError(f"{path}: holds no sky image" + (f" called {name}" if name else ""))
    return chosen


def _point_field(size: int, seed: int) -> NDArray[np.floating]:
    rng = np.random.default_rng(seed)
    sky = point_sources(size, rng.uniform(-0.8, 0.8, (25, 2)), np.logspace(0, -3, 25))
    return ndimage.gaussian_filter(sky, 0.7)


@dataclass(frozen=True, kw_only=True)
class Case:
    """A simulated observation. `sky` is a file, or is made at `size` pixels from a name and a seed.

    The names are "procedural-N" (radio galaxies and shells), "jet-N", "disc-N", "survey-N",
    "nebula-N", "clumps-N", "points-N", and "offgrid-N", whose points lie between the pixels.
    `array` is "meerkat", "vla-a", "vlba-like", "alma-like" or a table. `oversampling` makes the
    cell that many times finer than the longest baseline needs.
    With `tau` the case is the paper's Experiment 1: white noise of that level and no telescope.
    `antennas` thins the array to that many.

    `channels` fill a `bandwidth`, given as a share of the middle frequency. The spectral index is
    a smooth map with the mean `spectral_index` and the standard deviation `index_spread`. `dish_m`
    adds a primary beam, and `mosaic` counts its pointings. `bands` is `airi image --bands`.

    `gain_amplitude`, `gain_phase_deg`, `spikes` and `weak_antenna` are the flaws of `simulate`. A
    case has the same noise with them as without.
    """

    sky: Annotated[str, check.TEXT]
    size: Annotated[int, check.SIDE] = 512
    array: Annotated[str, check.TEXT] = "meerkat"
    antennas: Annotated[int | None, check.optional(check.integer(2))] = None
    hours: Annotated[float, check.positive(MAX_HOURS)] = 4.0
    pointing: Annotated[int, check.integer(0, len(POINTINGS) - 1)] = 0
    isnr_db: Annotated[float, check.number(-_MAX_DECIBELS, _MAX_DECIBELS)] = 30.0
    gain_error: Annotated[float, check.number(0, 100)] = 0.0
    weighting: Annotated[str, check.choice(SCHEMES)] = "natural"
    noise: str = "weights"
    tau: Annotated[float | None, check.optional(check.positive())] = None
    seed: Annotated[int, check.SEED] = 0
    oversampling: Annotated[float, check.number(1, 100)] = 1.0
    samples_per_hour: Annotated[float, check.positive(1e6)] = 100.0
    channels: Annotated[int, check.integer(1, MAX_CHANNELS)] = 1
    bandwidth: Annotated[float, check.number(0, 1.9)] = 0.0
    spectral_index: Annotated[float, check.number(-10, 10)] = 0.0
    index_spread: Annotated[float, check.number(0, 2)] = 0.0
    dish_m: Annotated[float | None, check.optional(check.positive(1e4))] = None
    mosaic: Annotated[int, check.integer(1, MAX_POINTINGS)] = 1
    bands: Annotated[int | None, check.optional(check.integer(1, 1000))] = None
    gain_amplitude: float = 0.0
    gain_phase_deg: float = 0.0
    spikes: float = 0.0
    weak_antenna: float = 1.0
    self_cal: Annotated[str, check.choice(SELF_CAL)] = "auto"

    def __post_init__(self) -> None:
        check.annotated(self)
        vars(self).update(asdict(self.flaws))
        ImagingSettings(noise=self.noise)
        require_memory((self.size, self.size))

    @property
    def flaws(self) -> Flaws:
        return Flaws(**{name: getattr(self, name) for name in _NO_FLAWS})

    @cached_property
    def _points(self) -> Points:
        """Those of an "offgrid" sky, over three decades."""
        if not (generated := _GENERATED.fullmatch(self.sky)) or generated[1] != "offgrid":
            return NO_POINTS
        positions = np.random.default_rng(int(generated[2])).uniform(0.1, 0.9, (25, 2)) * self.size
        points = Points(positions, np.logspace(0, -3, 25))
        return Points(positions, points.fluxes_jy / points.image((self.size,) * 2).max())

    @cached_property
    def truth(self) -> NDArray[np.float32]:
        """What a model should be: the sky at peak 1, times the beam if there is one pointing."""
        if not self.dish_m or self.mosaic > 1:
            return self._sky
        pointing = Pointing(PhaseCentre(), self.dish_m)
        beam = response(pointing, pointing.centre, self._grid, PAPER_FREQUENCY_HZ)
        return (self._sky * beam).astype(np.float32)

    @cached_property
    def _sky(self) -> NDArray[np.float32]:
        sky: NDArray[np.floating]
        if not (generated := _GENERATED.fullmatch(self.sky)):
            sky = read_sky(self.sky)
        elif generated[1] in SCENES:
            sky = scene(generated[1], self.size, np.random.default_rng((4, int(generated[2]))))
        elif len(self._points):
            sky = self._points.image((self.size, self.size))
        else:
            make = procedural_sky if generated[1] == "procedural" else _point_field
            sky = make(self.size, int(generated[2]))
        return (sky / sky.max()).astype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sky's. A file keeps its own, whatever `size` is."""
        return (self.size, self.size) if _GENERATED.fullmatch(self.sky) else self._sky.shape

    @cached_property
    def _index(self) -> Any:
        """Like the sky, it is the same however it is observed."""
        if not self.index_spread:
            return self.spectral_index
        rng = np.random.default_rng(int(fingerprint(Path(self.sky).stem)[:8], 16))
        zoom = np.divide(self._sky.shape, _INDEX_KNOTS)
        smooth = ndimage.zoom(rng.standard_normal((_INDEX_KNOTS,) * 2), zoom, mode="nearest")
        return self.spectral_index + self.index_spread * (smooth - smooth.mean()) / smooth.std()

    @cached_property
    def _direction(self) -> tuple[float, float]:
        dec, hour_angle = POINTINGS[self.pointing]
        return -dec if self.positions[0, 2] > 0 else dec, hour_angle

    @cached_property
    def _grid(self) -> ImageGrid:
        tracks = uvw_tracks(self.positions, self.hours, *self._direction, self.samples_per_hour)
        top = channels_of(1.0, self.bandwidth, self.channels)[-1].frequency_hz
        rows, columns = self._sky.shape
        return ImageGrid((rows, columns), nyquist_cell(tracks) / top / self.oversampling)

    @cached_property
    def positions(self) -> NDArray[np.float64]:
        array = array_positions(self.array)
        count = min(self.antennas or len(array), len(array))
        return array[np.linspace(0, len(array) - 1, count).round().astype(int)]

    def description(self) -> dict[str, Any]:
        """The settings with files by name alone, so that moving a folder changes nothing."""
        numbers = {k: float(getattr(self, k)) for k in ("hours", "isnr_db", "gain_error")}
        return {
            **asdict(self),
            **numbers,
            "sky": Path(self.sky).stem,
            "array": Path(self.array).stem,
        }

    def identity(self) -> dict[str, Any]:
        """The description, and hashes of the files behind it."""
        sky = self.sky.encode() if _GENERATED.fullmatch(self.sky) else self._sky.tobytes()
        content = hashlib.sha256(sky + self.positions.tobytes()).hexdigest()
        unused = OPTIONAL_DEFAULTS.items()
        used = {k: v for k, v in self.description().items() if (k, v) not in unused}
        return {**used, "content_sha256": content}

    @property
    def noise_seed(self) -> int:
        """It depends on the case alone, so every method in every sweep meets the same noise."""
        unused = _LATER_DEFAULTS.items()
        irrelevant = "weighting", "noise", "bands", *_NO_FLAWS
        observed = {k: v for k, v in self.description().items() if (k, v) not in unused}
        observed = {k: v for k, v in observed.items() if k not in irrelevant}
        return int(fingerprint(observed | {"size": max(self.shape)})[:8], 16)

    def _off_the_grid(self, observation: Observation, chunk: Visibilities) -> Visibilities:
        """With the points where they are, in place of their shares of pixels."""
        grid, values = self._grid, np.zeros_like(chunk.values_jy)
        for hertz, pointing, rows in by_channel_and_pointing(observation, chunk):
            gain = np.ones(grid.shape) * (hertz / PAPER_FREQUENCY_HZ) ** self._index
            gain *= response(pointing, observation.phase_centre, grid, hertz)
            where, uvw = self._points.positions, chunk.uvw_wavelengths[rows]
            seen = self._points.fluxes_jy * interpolated(gain, *where.T)
            values[rows] += direct_sum(uvw, Patch.of(grid).directions(where) * [1, 1, 0], seen)
            values[rows] -= HostFourier(uvw, grid, w_term=False).forward(self._sky * gain)
        times, step = np.unique(np.asarray(chunk.time_s), return_inverse=True)
        gains = self.flaws.gains(self.noise_seed, times, len(self.positions))
        values *= gains[step, chunk.antenna1] * gains[step, chunk.antenna2].conj()
        return replace(chunk, values_jy=chunk.values_jy + values)

    def observation(self) -> Observation:
        """The simulated visibilities."""
        dec, hour_angle = self._direction
        observation = simulate(
            self._sky,
            self.positions,
            hours=self.hours,
            dec_deg=dec,
            hour_angle=hour_angle,
            isnr_db=self.isnr_db,
            seed=self.noise_seed,
            cell_rad=self._grid.cell_rad,
            samples_per_hour=self.samples_per_hour,
            gain_error=self.gain_error,
            channels=self.channels,
            bandwidth_hz=self.bandwidth * PAPER_FREQUENCY_HZ,
            spectral_index=self._index,
            dish_m=self.dish_m,
            pointings=self.mosaic,
            **asdict(self.flaws),
        )
        if not len(self._points):
            return observation
        return observation.mapped(partial(self._off_the_grid, observation))

    def problem(self, device: str = "auto") -> Problem:
        """The observation, set up for any method."""
        settings = ImagingSettings(
            weighting=self.weighting,
            noise=self.noise,
            device=device,
            bands=self.bands,
            self_cal=self.self_cal,
        )
        return set_up(self.observation(), settings)


DEFAULTS = {field.name: field.default for field in fields(Case) if field.name != "sky"}
# Later settings change a case's noise only where they are used, so stored results stay comparable.
_LATER_DEFAULTS = dict(dropwhile(lambda item: item[0] != "oversampling", DEFAULTS.items()))
# Nor do these change its identity, so stored results are still found. A new field goes last.
OPTIONAL_DEFAULTS = dict(dropwhile(lambda item: item[0] != "channels", DEFAULTS.items()))
