"""Visibilities, and what is known of their observation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.instrument.pointings import Pointing

DAY_SECONDS = 86_400.0
NOMINAL_BANDWIDTH_HZ = 1e6  # Of data that record none.
NOMINAL_START_S = 58849 * DAY_SECONDS  # The first of January 2020, as a modified Julian date.
CHUNK = 1 << 20  # Visibilities handled at once, which bounds the memory of reading and gridding.
_TAILS: dict[str, list[tuple[int, ...]]] = {"uvw_wavelengths": [(3,)], "polarised_jy": [(1,), (3,)]}


class Channel(NamedTuple):
    """`window` and `number` are what `Selection` calls it. `frame` is a FITS name, as LSRK."""

    window: int
    number: int
    frequency_hz: float
    width_hz: float
    frame: str = "TOPOCENT"
    rest_frequency_hz: float | None = None


class Scan(NamedTuple):
    """`number` and `field` are what `Selection` calls it and its target."""

    number: int
    field: int
    start_mjd: float
    end_mjd: float


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """What a file says of its observation, for the images' headers. Any of it may be unknown.

    `band_hz` has the outer edges of the `channels` read, and `site_m` is an ITRF position.
    `spectral_frame` and `rest_frequency_hz` are those of the first channel. `pointing` is where
    the antennas looked, or the middle of a mosaic. `stations_m` pairs their names and positions.
    Each of `scan_lists` gives the scans of one field, and may read its whole file to do so.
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
    stations_m: tuple[tuple[str, tuple[float, ...]], ...] = field(default=(), repr=False)
    scan_lists: tuple[Callable[[], list[Scan]], ...] = field(default=(), repr=False, compare=False)


@dataclass(frozen=True)
class Visibilities:
    """Stokes I samples. `noise_jy` is the standard deviation of each complex value.

    `frequency_hz` is exactly that of one of the observation's channels; without it, each sample is
    at the observation's own. `pointing` indexes the observation's `pointings`; without it, each
    belongs to the first. `time_s` is a modified Julian date in seconds. `antenna1` and `antenna2`
    index the observation's `antennas`, or are −1 for one that its file does not list.

    `polarised_jy` is (m, 1) or (m, 3). First is half the difference of the parallel hands: Q for
    linear feeds and V for circular, so that the hands are `values_jy` plus and minus it. Then come
    the other two of Q, U and V, which are NaN where a cross hand is unusable.
    """

    uvw_wavelengths: NDArray[np.float64]
    values_jy: NDArray[np.complexfloating]
    noise_jy: NDArray[np.floating]
    frequency_hz: NDArray[np.floating] | None = None
    pointing: NDArray[np.integer] | None = None
    time_s: NDArray[np.float64] | None = None
    antenna1: NDArray[np.integer] | None = None
    antenna2: NDArray[np.integer] | None = None
    polarised_jy: NDArray[np.complexfloating] | None = None

    def __post_init__(self) -> None:
        count = self.values_jy.size
        shapes = self.uvw_wavelengths.shape, self.values_jy.shape, self.noise_jy.shape
        if shapes != ((count, 3), (count,), (count,)):
            raise AiriError(f"uvw, values and noise need shapes (m, 3), (m,), (m,), not {shapes}")
        for name, column in self.columns().items():
            allowed = [(count, *tail) for tail in _TAILS.get(name, [()])]
            if np.shape(column) not in allowed:
                wanted = " or ".join(map(str, allowed))
                raise AiriError(f"{name} needs the shape {wanted}, not {np.shape(column)}")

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
    `correlations` are those read, parallel hands first. With two or four, the samples have
    `polarised_jy`.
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
    correlations: tuple[str, ...] = ()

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

    def holding(self, samples: Visibilities) -> "Observation":
        """The same observation, with these samples."""
        return replace(self, chunks=partial(_in_chunks, samples))

    def load(self) -> Visibilities:
        """Every chunk at once."""
        return Visibilities.concatenate(list(self.chunks()))
