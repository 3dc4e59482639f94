"""Reading random-groups UVFITS, as AIPS Memo 117 defines it."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.directions import PhaseCentre, warn_of_no_position
from airi_lightning.instrument.dishes import Dishes
from airi_lightning.io.images.fits import open_fits
from airi_lightning.io.joining import joined
from airi_lightning.io.sample_reading import (
    Array,
    chunk_reader,
    hands_among,
    listed_channels,
    note_on_hands,
    require_frequencies,
    spectral_facts,
    usable_samples,
)
from airi_lightning.io.uvfits.aips_flags import FlagTable
from airi_lightning.io.uvfits.random_groups import Groups
from airi_lightning.io.uvfits.scans import Scans
from airi_lightning.samples.records import Observation, Provenance, Visibilities
from airi_lightning.samples.selection import RowFilter, Selection, choose

KIND = "UVFITS"
_PRODUCTS = {1: "I", 2: "Q", 3: "U", 4: "V"}
_PRODUCTS |= {
    -1 - k: name for k, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"))
}
_CALIBRATION_TABLES = ("AIPS SN", "AIPS CL", "AIPS BP", "AIPS BL")


def require_groups(path: Path, units: Any) -> None:
    if any(unit.name == "UV_DATA" for unit in units):
        raise AiriError(f"{path}: is FITS-IDI, not UVFITS; convert it with CASA's importfitsidi")
    if units[0].header.get("NAXIS1") == 777777701 or any(u.name == "AIPS UV" for u in units):
        raise AiriError(f"{path}: is in AIPS's table form (FITAB); write it with FITTP instead")
    if not isinstance(units[0], fits.GroupsHDU):
        raise AiriError(f"{path}: is a FITS image or table, and holds no visibilities")


def rows_of(units: Any, table: str, key: str) -> dict[int, Any]:
    return {int(row[key]): row for row in units[table].data} if table in units else {}


def channel_grid(groups: Groups, setup: Any, source: Any) -> Array:
    """(2, IF, channel): each channel's frequency and width in Hz."""
    reference, pixels, step = groups.coordinates("FREQ")
    count = groups.length("IF")
    if setup is None and count > 1:
        raise AiriError(f"{groups.path}: has {count} IFs, but no AIPS FQ row for their frequencies")
    offsets, widths = np.zeros(count), np.full(count, step)
    if setup is not None:
        offsets, widths = (np.resize(setup[key], count) for key in ("IF FREQ", "CH WIDTH"))
        sidebands = np.resize(setup["SIDEBAND"], count) if "SIDEBAND" in setup.array.names else 0
        if len(pixels) > 1 and (sidebands * widths < 0).any():
            message = f"{groups.path}: SIDEBAND and CH WIDTH differ in sign; using CH WIDTH"
            warnings.warn(message, AiriWarning, stacklevel=2)
    if source is not None and "FREQOFF" in source.array.names:
        offsets = offsets + np.resize(source["FREQOFF"], count)
    centres = reference + offsets.astype(np.float64)[:, None] + widths[:, None] * pixels
    return np.stack(np.broadcast_arrays(centres, widths[:, None]))


def phase_centre(groups: Groups, source: Any) -> PhaseCentre:
    header = groups.header
    ra, dec = groups.coordinates("RA")[0], groups.coordinates("DEC")[0]
    epoch = header.get("EQUINOX", header.get("EPOCH", 2000))
    if source is not None:
        ra, dec = float(source["RAEPO"]), float(source["DECEPO"])
        epoch = source["EPOCH"] if "EPOCH" in source.array.names else epoch
    icrs = str(header.get("RADESYS", "")).upper() == "ICRS"
    frame = "ICRS" if icrs else "B1950" if "1950" in str(epoch) else "J2000"
    if "RA" not in groups.axes and source is None:
        ra, dec = header.get("OBSRA", 0.0), header.get("OBSDEC", 0.0)
    if ra == dec == 0 and ("RA" in groups.axes or source is not None):
        warn_of_no_position(groups.path)
    return PhaseCentre(math.radians(ra), math.radians(dec), frame)


def pointing_centre(units: Any, source: Any, centre: PhaseCentre) -> PhaseCentre:
    """Where the dishes pointed. The header's position serves only a file of one source."""
    ra, dec = 0.0, 0.0
    if source is not None and "RAOBS" in source.array.names:
        ra, dec = source["RAOBS"], source["DECOBS"]
    if not (ra or dec) and (source is None or len(source.array) == 1):
        ra, dec = (units[0].header.get(key, 0) for key in ("OBSRA", "OBSDEC"))
    if not all(isinstance(angle, Real) for angle in (ra, dec)) or not (ra or dec):
        return centre
    return replace(centre, ra_rad=math.radians(ra), dec_rad=math.radians(dec))


def _warn_of_calibration(path: Path, units: Any) -> None:
    tables = {u.name for u in units if u.name in _CALIBRATION_TABLES and u.header["NAXIS2"]}
    if tables:
        warnings.warn(
            f"{path}: its calibration tables ({', '.join(sorted(tables))}) are not applied; "
            "if the data still need them, apply them first, as with AIPS's SPLIT",
            AiriWarning,
            stacklevel=2,
        )


def fields_and_start(groups: Groups) -> tuple[list[int], float | None]:
    """A file of one source is not read through for this, since AIPS sorts it by time."""
    used: set[int] = set()
    starts = []
    for block in groups.blocks():
        used.update(np.unique(groups.index(block, "SOURCE")).tolist())
        if (days := groups.mjd(block)) is not None:
            starts.append(float(np.nanmin(days)))
        if "SOURCE" not in groups.names:
            break
    if not used:
        raise AiriError(f"{groups.path}: holds no samples")
    return sorted(used), min(starts, default=None)


def _array_centre(array: Any) -> Array:
    return np.array([array.header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], float)


def _position(array: Any, row: Any) -> tuple[float, ...]:
    """ITRF, from an offset whose x axis lies in the meridian of the array's centre."""
    x, y, z = row["STABXYZ"] if "STABXYZ" in array.columns.names else (0, 0, 0)
    centre = _array_centre(array)
    turned = complex(x, y) * np.exp(1j * math.atan2(centre[1], centre[0]))
    return tuple((centre + [turned.real, turned.imag, z]).tolist())


def _site(array: Any) -> tuple[float, ...] | None:
    """Stations are given from the array's centre, which for VLBI is the Earth's."""
    centre = _array_centre(array)
    if not centre.any() and "STABXYZ" in array.columns.names and len(array.data):
        centre = array.data["STABXYZ"][0].astype(float)
    return tuple(centre.tolist()) if centre.any() else None


class Stations:
    """The antennas of every subarray, each of which has an `AIPS AN` table of its own."""

    def __init__(self, units: Any) -> None:
        places: dict[tuple[int, int], int] = {}
        known: dict[tuple[str, int], int] = {}
        diameters: dict[int, float] = {}
        self.positions_m: dict[str, tuple[float, ...]] = {}
        for subarray, unit in enumerate((u for u in units if u.name == "AIPS AN"), 1):
            met: Counter[str] = Counter()
            for row in unit.data:
                number = int(row["NOSTA"])
                met[name := row["ANNAME"].strip() or str(number)] += 1
                place = places[subarray, number] = known.setdefault((name, met[name]), len(known))
                diameters[place] = row["DIAMETER"] if "DIAMETER" in unit.columns.names else 0
                self.positions_m[name] = _position(unit, row)
        self.names = tuple(name for name, _ in known)
        self.dishes = Dishes(list(diameters.values()))
        # Its last row and column stand for whatever is not listed.
        self._places = np.full(np.max([(0, 0), *places], 0) + 2, -1, np.int16)
        for where, place in places.items():
            self._places[where] = place

    def labels(self, groups: Groups, block: Array) -> dict[str, Any]:
        if not self.names or (pair := groups.antennas(block)) is None:
            return {}
        subarrays = groups.subarrays(block) if len(self._places) > 3 else 1
        first, second = (
            self._places.take(np.ravel_multi_index((subarrays, end), self._places.shape, "clip"))
            for end in pair
        )
        numbers = self.dishes.numbers(first, second)
        return {"antenna1": first, "antenna2": second, "pointing": numbers}


def _rest_frequency(header: Any, source: Any, window: int) -> float | None:
    hertz = header.get("RESTFREQ", header.get("RESTFRQ", 0))
    if source is not None and "RESTFREQ" in source.array.names:
        hertz = np.resize(source["RESTFREQ"], window + 1)[window] or hertz
    return float(hertz) if isinstance(hertz, Real) and float(hertz) > 0 else None


def provenance_of(units: Any, **known: Any) -> Provenance:
    header, array = units[0].header, next((u for u in units if u.name == "AIPS AN"), None)
    scale = array and array.header.get("TIMSYS", array.header.get("TIMESYS"))
    return Provenance(
        telescope=str(header.get("TELESCOP", "")).strip(),
        site_m=array and _site(array),
        time_scale="TAI" if scale in ("IAT", "TAI") else "UTC",
        **known,
    )


@dataclass(frozen=True)
class _Reader:
    groups: Groups
    selection: Selection
    rows: RowFilter
    flags: FlagTable | None
    windows: list[int]
    channels: list[int]
    stations: Stations
    scans: Scans

    def _wanted(self, block: Array, field: int) -> Array:
        block = block[self.groups.index(block, "SOURCE") == field]
        if self.selection.scans:
            block = block[np.isin(self.scans.numbers(field, block), self.selection.scans)]
        if self.rows:
            block = block[self.rows.keeps(self.groups.antennas(block), self.groups.mjd(block))]
        return block

    def _chosen(self, cube: Array, hands: list[int]) -> Array:
        return cube[:, self.windows][:, :, self.channels][:, :, :, hands]

    def start(self, field: int) -> float | None:
        blocks = (self._wanted(block, field) for block in self.groups.blocks())
        days = next((self.groups.mjd(block) for block in blocks if len(block)), None)
        return None if days is None else float(np.nanmin(days))

    def blocks(
        self, field: int, frequencies: Mapping[int, Array], hands: list[int], dropped: Counter[str]
    ) -> Iterator[Visibilities]:
        groups, labelled = self.groups, np.ptp(list(frequencies.values())) > 0
        for block in filter(len, (self._wanted(block, field) for block in groups.blocks())):
            seconds = [groups.parameter(block, name) for name in ("UU", "VV", "WW")]
            if any(axis is None for axis in seconds):
                raise AiriError(f"{groups.path}: lacks one of the parameters UU, VV and WW")
            numbers, row_setup = np.unique(groups.index(block, "FREQSEL"), return_inverse=True)
            only = next(iter(frequencies.values())) if len(frequencies) == 1 else None
            hertz = np.stack([frequencies[n] if only is None else only for n in numbers])[row_setup]
            uvw = np.transpose(np.array(seconds))[:, None, None] * hertz[..., None]
            cube = self._chosen(groups.cube(block), hands)
            weights = self.selection.hand_weights(
                cube[..., 2] if cube.shape[-1] > 2 else np.ones(1)
            )
            values = np.ascontiguousarray(cube[..., :2]).view(np.result_type(cube, np.complex64))
            flags = self._chosen(self.flags.of(block), hands) if self.flags else False
            pair = groups.antennas(block)
            own = False if pair is None else (pair[0] == pair[1])[:, None, None]
            by_row = self.stations.labels(groups, block) | {"time_s": groups.seconds(block)}
            labels = {name: row[:, None, None] for name, row in by_row.items() if row is not None}
            labels |= {"frequency_hz": hertz} if labelled else {}
            yield usable_samples(uvw, values[..., 0], weights, flags, own, dropped, **labels)

    def field(self, units: Any, number: int, name: str, source: Any) -> Observation:
        groups, path = self.groups, self.groups.path
        setups = rows_of(units, "AIPS FQ", "FRQSEL") or {1: None}
        bands = np.stack([channel_grid(groups, setup, source) for setup in setups.values()], 1)
        centres, widths = bands[:, :, self.windows][..., self.channels]
        require_frequencies(path, centres)
        first, pixels, step = groups.coordinates("STOKES")
        present = [_PRODUCTS.get(n, f"code {n:g}") for n in np.rint(first + pixels * step)]
        hands = hands_among(path, present, self.selection.cross_hands)
        read = partial(self.blocks, number, dict(zip(setups, centres, strict=True)))
        alone = [partial(read, [hand]) for hand in hands.values() if len(hands) == 2]
        chunks, dropped = chunk_reader(path, KIND, partial(read, [*hands.values()]), alone)
        note = (
            f"{path.name}: field {number} ({name}), {centres[0].size} channel(s) in "
            f"{len(self.windows)} window(s){', AIPS FG applied' * bool(self.flags)}"
            f"{note_on_hands([hands])}"
        )
        frame, channels = str(groups.header.get("SPECSYS", "")).strip() or "TOPOCENT", []
        for setup, k in np.ndindex(centres.shape[:2]):
            band = self.windows[k], self.channels, centres[setup, k], widths[setup, k]
            rest = _rest_frequency(groups.header, source, self.windows[k])
            channels += listed_channels(*band, frame=frame, rest_frequency_hz=rest)
        provenance = provenance_of(
            units,
            target=name,
            start_mjd=self.start(number),
            stations_m=tuple(self.stations.positions_m.items()),
            scan_lists=(partial(self.scans, number),),
            **spectral_facts(channels),
        )
        centre = phase_centre(groups, source)
        aim = pointing_centre(units, source, centre)
        pointings = self.stations.dishes.pointings(aim, provenance.telescope)
        facts = (note,), dropped, provenance, pointings, self.stations.names, tuple(hands)
        return Observation(chunks, float(centres.mean()), centre, None, *facts)


def read_uvfits(path: Path, selection: Selection) -> Observation:
    selection.allow_only(path, "field", "windows", "channels", "cross_hands", *RowFilter.CHOICES)
    with open_fits(path, KIND) as units:
        require_groups(path, units)
        _warn_of_calibration(path, units)
        groups, sources = Groups(path, units[0]), rows_of(units, "AIPS SU", "ID. NO.")
        used, start = fields_and_start(groups)
        default_name = str(groups.header.get("OBJECT", "")).strip()
        names = {n: sources[n]["SOURCE"].strip() if n in sources else default_name for n in used}
        stations = {
            n: row["ANNAME"].strip() for n, row in rows_of(units, "AIPS AN", "NOSTA").items()
        }
        reader = _Reader(
            groups,
            selection,
            RowFilter(path, selection, stations, start),
            FlagTable.newest(units, groups, start),
            choose(path, "window", selection.windows, range(groups.length("IF"))),
            choose(path, "channel", selection.channels, range(groups.length("FREQ"))),
            Stations(units),
            Scans(units, groups, start),
        )
        parts = {
            f"{path}, field {n}": reader.field(units, n, names[n], sources.get(n))
            for n in selection.fields_in_scans(path, names, reader.scans)
        }
    return joined(parts)
