"""What the visibility readers share: Stokes parameters, and dropping bad samples."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.io.files import reading
from airi_lightning.samples.records import CHUNK, Channel, Chunks, Visibilities
from airi_lightning.samples.stokes import FEEDS

Array = NDArray[Any]
Blocks = Callable[[Counter[str]], Iterator[Visibilities]]
NO_FREQUENCY = "records no frequency; give it with --frequency"
_STOKES_I = [("I",), ("RR", "LL"), ("XX", "YY"), ("RR",), ("LL",), ("XX",), ("YY",)]


class NothingLeft(AiriError):
    """No sample is usable. Other files or fields may still have some."""


def hands_among(path: Path, present: Sequence[str], cross: bool) -> dict[str, int]:
    """The positions of Stokes I, of the two hands whose mean it is, or else of one of them.

    With `cross`, of the parallel hands and then the cross hands.
    """
    for wanted in FEEDS.values() if cross else _STOKES_I:
        if all(name in present for name in wanted):
            return {name: present.index(name) for name in wanted}
    lack = "lacks the four correlations that polarisation needs"
    lack = lack if cross else "has neither Stokes I nor a parallel hand"
    raise AiriError(f"{path}: {lack}, and holds only {', '.join(present)}")


def shared_correlations(each: Sequence[Iterable[str]]) -> tuple[str, ...]:
    """Those of every file or window, or none if they differ."""
    kinds = sorted({tuple(names) for names in each})
    if len(kinds) > 1 and len(kinds[0]) == 4:
        raise AiriError("the polarisation of linear and circular feeds cannot be read together")
    return kinds[0] if len(kinds) == 1 else ()


def stokes_i_alone(chunk: Visibilities) -> Visibilities:
    return replace(chunk, polarised_jy=None)


def note_on_hands(hands: Sequence[Mapping[str, int]]) -> str:
    alone = sorted({name for each in hands if len(each) == 1 for name in each} - {"I"})
    if not alone:
        return ""
    return f"; only {' or '.join(alone)} is there, and is taken as Stokes I of an unpolarised sky"


def _band_edges(frequencies_hz: Array, widths_hz: Array) -> tuple[float, float]:
    half = np.abs(widths_hz) / 2
    return float(np.min(frequencies_hz - half)), float(np.max(frequencies_hz + half))


def listed_channels(
    window: int, numbers: Sequence[int], frequencies_hz: Array, widths_hz: Array, **shared: Any
) -> list[Channel]:
    rows = zip(numbers, frequencies_hz.tolist(), np.abs(widths_hz).tolist(), strict=True)
    return [Channel(window, *row, **shared) for row in rows]


def spectral_facts(channels: Sequence[Channel]) -> dict[str, Any]:
    """What a `Provenance` says of these channels."""
    if not channels:
        return {}
    frequencies, widths = np.array([(c.frequency_hz, c.width_hz) for c in channels]).T
    return {
        "channels": tuple(channels),
        "band_hz": _band_edges(frequencies, widths),
        "spectral_frame": channels[0].frame,
        "rest_frequency_hz": channels[0].rest_frequency_hz,
    }


def require_frequencies(path: Path, frequencies_hz: Array) -> None:
    if not (np.isfinite(frequencies_hz) & (frequencies_hz > 0)).all():
        raise AiriError(f"{path}: has a channel whose frequency is not a positive number")


def _across(combine: np.ufunc, values: Array) -> Array:
    """Reduce the last axis slice by slice, which for so short an axis is many times faster."""
    return reduce(combine, np.moveaxis(values, -1, 0))


def _polarised(hands: Array, cross_usable: Array) -> Array:
    """By the IAU's convention, XY = U + iV and RL = Q + iU."""
    columns = [hands[..., 0] - hands[..., 1]]
    if hands.shape[-1] == 4:
        one, other = (np.where(cross_usable, hands[..., n], np.nan) for n in (2, 3))
        columns += [one + other, (one - other) * -1j]
    return (np.stack(columns, -1) * 0.5).astype(np.complex64, copy=False)


def usable_samples(
    uvw_wavelengths: Array,
    hands: Array,
    weights: Array,
    flags: Array | bool,
    autocorrelation: Array | bool,
    dropped: Counter[str],
    **labels: Array | None,
) -> Visibilities:
    """The usable samples of (..., hands) arrays. A weight is 1/variance of one real part.

    The hands are in the order of `hands_among`, and are averaged without their weights, which
    would leak Q or V into I. `labels` are optional columns, and broadcast over the samples.
    """
    keep = np.ones(hands.shape[:-1], bool)
    # Weights that a row's channels share are worked on once.
    weights = np.broadcast_to(weights, np.broadcast_shapes(np.shape(weights), hands.shape[-1:]))
    flags = np.broadcast_to(flags, hands.shape)
    polarised = None
    if hands.shape[-1] > 1:
        usable = np.isfinite(hands[..., 2:]) & (weights[..., 2:] > 0) & ~flags[..., 2:]
        usable &= hands[..., 2:] != 0
        with np.errstate(invalid="ignore", over="ignore"):
            polarised = _polarised(hands, np.asarray(usable.all(-1)))
    hands, weights, flags = hands[..., :2], weights[..., :2], flags[..., :2]
    finite = _across(np.logical_and, np.isfinite(hands))
    finite &= _across(np.logical_and, np.isfinite(weights))
    placed = _across(np.logical_and, np.isfinite(uvw_wavelengths))
    for reason, bad in (
        ("autocorrelations", autocorrelation),
        ("flagged", _across(np.logical_or, flags)),
        ("without positive weight", _across(np.logical_or, weights <= 0)),
        ("not finite", ~(finite & placed)),
        ("with no baseline", _across(np.logical_and, uvw_wavelengths == 0)),
        # Noise leaves no value at exactly 0, but an interrupted correlator or calibration does.
        ("exactly zero", _across(np.logical_or, hands == 0)),
    ):
        dropped += Counter({reason: int(np.count_nonzero(keep & bad))})
        keep &= np.logical_not(bad)
    places = None if keep.all() else np.flatnonzero(keep)

    def kept(column: Array, *tail: int) -> Array:
        """Taking from flat rows is several times faster than a mask over several axes."""
        shape = *keep.shape, *tail
        whole = column if np.shape(column) == shape else np.broadcast_to(column, shape).copy()
        rows = np.ascontiguousarray(whole).reshape(-1, *tail)
        return rows if places is None else rows.take(places, 0)

    count = hands.shape[-1]
    with np.errstate(all="ignore"):
        values = _across(np.add, hands) / count
        noise = np.sqrt(_across(np.add, 2 / weights.astype(np.float64))) / count
    polarised = labels.pop("polarised_jy", polarised)
    columns = {name: kept(column) for name, column in labels.items() if column is not None}
    if polarised is not None:
        columns["polarised_jy"] = kept(polarised, polarised.shape[-1])
    uvw = kept(np.asarray(uvw_wavelengths, np.float64), 3)
    return Visibilities(uvw, kept(values), kept(noise), **columns)


def _without_ones(blocks: Blocks, dropped: Counter[str]) -> Iterator[Visibilities]:
    """1 + 0i is what fills a new column in CASA."""
    for block in blocks(dropped):
        ones = block.values_jy == 1
        dropped += Counter({"exactly 1": int(np.count_nonzero(ones))})
        yield block[~ones] if ones.any() else block


def _regrouped(blocks: Iterator[Visibilities]) -> Iterator[Visibilities]:
    pending: list[Visibilities] = []
    for block in filter(len, blocks):
        pending.append(block)
        if sum(map(len, pending)) >= CHUNK * 3 // 4:
            yield Visibilities.concatenate(pending)
            pending = []
    if pending:
        yield Visibilities.concatenate(pending)


@dataclass
class _Reading:
    path: Path
    kind: str
    sources: list[Blocks]
    dropped: Counter[str]

    def __call__(self) -> Iterator[Visibilities]:
        tallies: list[Counter[str]] = []
        for source in self.sources:
            tallies.append(Counter())
            total = 0
            with reading(self.path, self.kind):
                for chunk in _regrouped(source(tallies[-1])):
                    total += len(chunk)
                    yield chunk
            if total:
                break
        self.dropped.clear()
        self.dropped.update(tallies[-1 if total else 0])
        if not total:
            raise NothingLeft(
                f"{self.path}: everything is flagged or unusable "
                f"({counted(self.dropped) or 'it holds no samples'})"
            )
        if len(tallies) > 2:
            message = f"{self.path}: no sample has both hands, so one hand is taken as Stokes I"
            warnings.warn(message, AiriWarning, stacklevel=2)
        self.sources = [source]


def _unpolarised(blocks: Blocks, dropped: Counter[str]) -> Iterator[Visibilities]:
    for block in blocks(dropped):
        yield replace(block, polarised_jy=np.zeros((len(block), 1), np.complex64))


def chunk_reader(
    path: Path, kind: str, blocks: Blocks, single_hands: Sequence[Blocks] = ()
) -> tuple[Chunks, Counter[str]]:
    """An observation's `chunks` and `dropped`, from a function that yields blocks of any size.

    `single_hands` are tried if it yields nothing, as when one receiver was never there. That
    hand then stands for both. Samples that are all exactly 1 are a noiseless point, and stay.
    """
    alone = [partial(_unpolarised, each) for each in single_hands]
    chunks = _Reading(path, kind, [partial(_without_ones, blocks), blocks, *alone], Counter())
    return chunks, chunks.dropped


def counted(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
