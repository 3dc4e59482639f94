"""The records that pass between readers, solvers and writers."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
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
    """Where the antennas looked, and what their primary beam follows from, as far as is known."""

    centre: PhaseCentre
    dish_m: float | None = None
    telescope: str = ""

    def __post_init__(self) -> None:
        centre = instance(PhaseCentre, "a PhaseCentre")
        checked(self, centre=centre, dish_m=optional(positive()), telescope=TEXT)


class Channel(NamedTuple):
    """`window` and `number` are what `Selection` calls it."""

    window: int
    number: int
    frequency_hz: float
    width_hz: float


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What a file says of its observation, for the images' headers. Any of it may be unknown.

    `band_hz` has the outer edges of the `channels` read, and `site_m` is an ITRF position.
    `spectral_frame` is a FITS name, such as LSRK.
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


@dataclass(frozen=True)
class Visibilities:
    """Stokes I samples. `noise_jy` is the standard deviation of each complex value.

    Without `frequency_hz`, each is at the observation's own. `pointing` indexes the observation's
    `pointings`; without it, each belongs to the first.
    """

    uvw_wavelengths: NDArray[np.float64]
    values_jy: NDArray[np.complexfloating]
    noise_jy: NDArray[np.floating]
    frequency_hz: NDArray[np.floating] | None = None
    pointing: NDArray[np.integer] | None = None

    def __post_init__(self) -> None:
        count = self.values_jy.size
        shapes = self.uvw_wavelengths.shape, self.values_jy.shape, self.noise_jy.shape
        if shapes != ((count, 3), (count,), (count,)):
            raise AiriError(f"uvw, values and noise need shapes (m, 3), (m,), (m,), not {shapes}")
        for name in ("frequency_hz", "pointing"):
            if (column := getattr(self, name)) is not None and np.shape(column) != (count,):
                raise AiriError(f"{name} needs the shape ({count},), not {np.shape(column)}")

    def __len__(self) -> int:
        return len(self.values_jy)

    def _columns(self) -> list[Any]:
        return [getattr(self, column.name) for column in fields(self)]

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Visibilities":
        columns: list[Any] = [None if c is None else c[rows] for c in self._columns()]
        return Visibilities(*columns)

    @staticmethod
    def concatenate(parts: "list[Visibilities]") -> "Visibilities":
        """A column that some part lacks is left out."""
        if len(parts) == 1:
            return parts[0]
        columns: list[Any] = [
            None if any(piece is None for piece in pieces) else np.concatenate(pieces)
            for pieces in zip(*(part._columns() for part in parts), strict=True)
        ]
        return Visibilities(*columns)


@dataclass(frozen=True)
class Observation:
    """Visibilities that can be read in chunks, again and again, with what is known of them.

    `grid` is the grid that a simulation was made on. `notes` says what was read, and `dropped`
    counts the samples left out, by reason, once the chunks have been read through. Every sample is
    phased to `phase_centre`, whichever of the `pointings` it belongs to. With none listed, the
    antennas looked there too.
    """

    chunks: Callable[[], Iterator[Visibilities]]
    frequency_hz: float
    phase_centre: PhaseCentre = PhaseCentre()
    grid: ImageGrid | None = None
    notes: tuple[str, ...] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)
    provenance: Provenance = Provenance()
    pointings: tuple[Pointing, ...] = ()

    @staticmethod
    def from_visibilities(
        visibilities: Visibilities, frequency_hz: float, phase_centre: PhaseCentre | None = None
    ) -> "Observation":
        def chunks() -> Iterator[Visibilities]:
            return (visibilities[i : i + CHUNK] for i in range(0, len(visibilities), CHUNK))

        return Observation(chunks, frequency_hz, phase_centre or PhaseCentre())

    def mapped(self, change: Callable[[Visibilities], Visibilities]) -> "Observation":
        """The same observation with `change` applied to each chunk as it is read."""
        return replace(self, chunks=lambda: filter(len, map(change, self.chunks())))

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

    @property
    def corrected(self) -> NDArray[np.float32] | None:
        """The restored image without the primary beam, and NaN where that is under a tenth."""
        if self.primary_beam is None:
            return None
        power = np.where(self.primary_beam >= LEAST_POWER, self.primary_beam, np.nan)
        return (self.restored / power).astype(np.float32)
