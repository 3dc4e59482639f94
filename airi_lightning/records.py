"""The records that pass between readers, solvers and writers."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.validation import (
    MAX_SIDE,
    TEXT,
    checked,
    instance,
    integer,
    number,
    optional,
    positive,
    several,
)

SPEED_OF_LIGHT = 299_792_458.0
ARCSEC = math.pi / 180 / 3600
DAY_SECONDS = 86_400.0
NOMINAL_BANDWIDTH_HZ = 1e6  # Of data that record none.
NOMINAL_START_S = 58849 * DAY_SECONDS  # The first of January 2020, as a modified Julian date.
LEAST_POWER = 0.1  # Of a primary beam. Dividing by less would magnify errors too much.
CHUNK = 1 << 20  # Visibilities handled at once, which bounds the memory of reading and gridding.


@dataclass(frozen=True)
class ImageGrid:
    """Pixels in FITS order: rows run north, columns west, and the centre is at shape // 2."""

    shape: tuple[int, int]
    cell_rad: float

    def __post_init__(self) -> None:
        checked(self, cell_rad=positive(), shape=several(integer(0, 2 * MAX_SIDE), 2))
        if min(self.shape) < 8:
            raise AiriError(f"an image needs two sides of at least 8 pixels, not {self.shape}")

    @property
    def max_uv_wavelengths(self) -> float:
        """The largest |u| or |v| that does not alias."""
        return 0.5 / self.cell_rad

    def frequencies(self, uvw_wavelengths: NDArray[np.float64]) -> NDArray[np.float64]:
        """Radians a pixel along (rows, columns), so that V = Σ x[n]·exp(−iω·(n − shape // 2)).

        This is the Measurement Set's sign, V = Σ I·exp(+2πi(ul + vm)), with l east and m north.
        """
        u, v = uvw_wavelengths[:, 0], uvw_wavelengths[:, 1]
        return 2 * np.pi * self.cell_rad * np.stack([-v, u])


@dataclass(frozen=True)
class PhaseCentre:
    """The direction of an image's centre, in a frame as casacore names it, such as ICRS."""

    ra_rad: float = 0.0
    dec_rad: float = 0.0
    frame: str = "J2000"

    def __post_init__(self) -> None:
        checked(self, ra_rad=number(), dec_rad=number(), frame=TEXT)


@dataclass(frozen=True)
class Pointing:
    """Where the antennas looked, and what their primary beam follows from, as far as is known.

    On baselines between dishes of two sizes, `other_dish_m` is the smaller.
    """

    centre: PhaseCentre
    dish_m: float | None = None
    telescope: str = ""
    other_dish_m: float | None = None

    def __post_init__(self) -> None:
        centre = instance(PhaseCentre, "a PhaseCentre")
        dish = optional(positive())
        checked(self, centre=centre, dish_m=dish, telescope=TEXT, other_dish_m=dish)


class Channel(NamedTuple):
    """`window` and `number` are what `Selection` calls it. `frame` is a FITS name, as LSRK."""

    window: int
    number: int
    frequency_hz: float
    width_hz: float
    frame: str = "TOPOCENT"
    rest_frequency_hz: float | None = None


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What a file says of its observation, for the images' headers. Any of it may be unknown.

    `band_hz` has the outer edges of the `channels` read, and `site_m` is an ITRF position.
    `spectral_frame` and `rest_frequency_hz` are those of the first channel. `pointing` is where
    the antennas looked, or the middle of a mosaic.
    """

    paths: tuple[str, ...] = ()
    target: str = ""
    telescope: str = ""
    site_m: tuple[float, ...] | None = None
    start_mjd: float | None = None
    time_scale: str = "UTC"
    band_hz: tuple[float, float] | None = None
    spectral_frame: str = "TOPOCENT"
    channels: tuple[Channel, ...] = field(default=(), repr=False)
    rest_frequency_hz: float | None = None
    pointing: PhaseCentre | None = None


@dataclass(frozen=True)
class Visibilities:
    """Stokes I samples. `noise_jy` is the standard deviation of each complex value.

    `frequency_hz` is exactly that of one of the observation's channels; without it, each sample is
    at the observation's own. `pointing` indexes the observation's `pointings`; without it, each
    belongs to the first. `time_s` is a modified Julian date in seconds. `antenna1` and `antenna2`
    index the observation's `antennas`, or are −1 for one that its file does not list.
    """

    uvw_wavelengths: NDArray[np.float64]
    values_jy: NDArray[np.complexfloating]
    noise_jy: NDArray[np.floating]
    frequency_hz: NDArray[np.floating] | None = None
    pointing: NDArray[np.integer] | None = None
    time_s: NDArray[np.float64] | None = None
    antenna1: NDArray[np.integer] | None = None
    antenna2: NDArray[np.integer] | None = None

    def __post_init__(self) -> None:
        count = self.values_jy.size
        shapes = self.uvw_wavelengths.shape, self.values_jy.shape, self.noise_jy.shape
        if shapes != ((count, 3), (count,), (count,)):
            raise AiriError(f"uvw, values and noise need shapes (m, 3), (m,), (m,), not {shapes}")
        for name, column in self.columns().items():
            if name != "uvw_wavelengths" and np.shape(column) != (count,):
                raise AiriError(f"{name} needs the shape ({count},), not {np.shape(column)}")

    def __len__(self) -> int:
        return len(self.values_jy)

    def columns(self) -> dict[str, Any]:
        """Those that it has, by name."""
        return {name: column for name, column in vars(self).items() if column is not None}

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Visibilities":
        return Visibilities(**{name: column[rows] for name, column in self.columns().items()})

    @staticmethod
    def concatenate(parts: "list[Visibilities]") -> "Visibilities":
        """A column that some part lacks is left out."""
        if len(parts) == 1:
            return parts[0]
        tables = [part.columns() for part in parts]
        shared = (name for name in tables[0] if all(name in table for table in tables))
        return Visibilities(**{n: np.concatenate([table[n] for table in tables]) for n in shared})


Chunks = Callable[[], Iterator[Visibilities]]


def _in_chunks(visibilities: Visibilities) -> Iterator[Visibilities]:
    return (visibilities[i : i + CHUNK] for i in range(0, len(visibilities), CHUNK))


def _changed(
    change: Callable[[Visibilities], Visibilities], chunks: Chunks
) -> Iterator[Visibilities]:
    return filter(len, map(change, chunks()))


@dataclass(frozen=True)
class Observation:
    """Visibilities that can be read in chunks, again and again, with what is known of them.

    `grid` is the grid that a simulation was made on. `notes` says what was read, and `dropped`
    counts the samples left out, by reason, once the chunks have been read through. Every sample is
    phased to `phase_centre`, whichever of the `pointings` it belongs to. With none listed, the
    antennas looked there too. `antennas` has their names, if the samples know their antennas.
    """

    chunks: Chunks
    frequency_hz: float
    phase_centre: PhaseCentre = PhaseCentre()
    grid: ImageGrid | None = None
    notes: tuple[str, ...] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)
    provenance: Provenance = Provenance()
    pointings: tuple[Pointing, ...] = ()
    antennas: tuple[str, ...] = field(default=(), repr=False)

    @staticmethod
    def from_visibilities(
        visibilities: Visibilities, frequency_hz: float, phase_centre: PhaseCentre | None = None
    ) -> "Observation":
        chunks = partial(_in_chunks, visibilities)
        return Observation(chunks, frequency_hz, phase_centre or PhaseCentre())

    def mapped(self, change: Callable[[Visibilities], Visibilities]) -> "Observation":
        """The same observation with `change` applied to each chunk as it is read.

        It pickles if `change` does, as a `functools.partial` of a module's function will.
        """
        return replace(self, chunks=partial(_changed, change, self.chunks))

    def load(self) -> Visibilities:
        """Every chunk at once."""
        return Visibilities.concatenate(list(self.chunks()))


@dataclass(frozen=True)
class Beam:
    """A Gaussian's full widths at half maximum, and its major axis's angle from north to east."""

    major_rad: float
    minor_rad: float
    angle_rad: float

    def __post_init__(self) -> None:
        checked(self, major_rad=positive(), minor_rad=positive(), angle_rad=number())

    def area_pixels(self, grid: ImageGrid) -> float:
        return math.pi / (4 * math.log(2)) * self.major_rad * self.minor_rad / grid.cell_rad**2


class BeamImage(NamedTuple):
    """`planes` of power at rising `frequencies_hz`, which is empty if the file gives none.

    `to_pixels` takes (east, north) direction cosines to (row, column) steps from `axis`.
    """

    name: str
    planes: NDArray[np.float32]
    frequencies_hz: NDArray[np.float64]
    axis: NDArray[np.float64]
    to_pixels: NDArray[np.float64]


@dataclass(frozen=True)
class Reconstruction:
    """`model` and `uncertainty` are in Jy/pixel; `residual`, `dirty` and `restored` in Jy/beam.

    `estimate` is what gets scored: the model, or for CLEAN the restored image in Jy/pixel.
    `status` is "converged", "completed" (a fixed schedule), "iteration limit", "bound not met",
    "interrupted" or "diverged". `centre` is the image's, if it is not the data's phase centre.
    `frequency_hz` and `provenance` are those of the samples that were used.

    The images show the sky times `primary_beam`, but a mosaic's model is the true sky. Over a
    wide band, `spectrum` has the model's maps of α and perhaps β, in (f/f₀)^(α + β·ln(f/f₀)), and
    `spectral_index` is α where the data measure it, and NaN elsewhere.
    """

    model: NDArray[np.float32]
    estimate: NDArray[np.float32]
    residual: NDArray[np.float32]
    dirty: NDArray[np.float32]
    restored: NDArray[np.float32]
    psf: NDArray[np.float32]
    beam: Beam
    grid: ImageGrid
    iterations: int
    status: str
    seconds: float
    details: Mapping[str, Any]
    uncertainty: NDArray[np.float32] | None = None
    centre: PhaseCentre | None = None
    spectrum: NDArray[np.float32] | None = None
    spectral_index: NDArray[np.float32] | None = None
    primary_beam: NDArray[np.float32] | None = None
    beam_image: BeamImage | None = None
    frequency_hz: float | None = None
    provenance: Provenance | None = None
    sky: Any = None
    shaped_residual: Any = None

    @property
    def corrected(self) -> NDArray[np.float32] | None:
        """The restored image without the primary beam, and NaN where that is under a tenth."""
        if self.primary_beam is None:
            return None
        power = np.where(self.primary_beam >= LEAST_POWER, self.primary_beam, np.nan)
        return (self.restored / power).astype(np.float32)
