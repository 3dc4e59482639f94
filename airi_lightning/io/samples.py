"""What the visibility readers share: the user's selection, Stokes I, and dropping bad samples."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airi_lightning.errors import AiriError, require_positive
from airi_lightning.io.files import reading
from airi_lightning.records import CHUNK, Visibilities

Array = NDArray[Any]


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which part of a file to read. Windows and channels count from 0, in the file's order.

    `field` is a name or the file's own number. `frequency_hz` serves files that record none.
    `wsclean_weights` gives both hands the smaller of their weights, as WSClean does.
    """

    field: str | None = None
    windows: tuple[int, ...] | None = None
    channels: tuple[int, ...] | None = None
    column: str | None = None
    frequency_hz: float | None = None
    wsclean_weights: bool = False

    def __post_init__(self) -> None:
        require_positive(frequency=self.frequency_hz)

    def hand_weights(self, weights: Array) -> Array:
        return weights.min(-1, keepdims=True) if self.wsclean_weights else weights

    def refuse(self, path: Path, *inapplicable: str) -> None:
        for name in (item.name for item in fields(self)):
            if name in inapplicable and getattr(self, name) is not None:
                raise AiriError(f"{path}: this format offers no choice of {name}")

    def choose_field(self, path: Path, names: Mapping[int, str]) -> int:
        listed = ", ".join(f"{number} ({name})" for number, name in names.items())
        if self.field is None:
            if len(names) > 1:
                raise AiriError(f"{path}: holds several fields; choose one with --field: {listed}")
            return next(iter(names))
        matches = [n for n, name in names.items() if name == str(self.field)]
        matches = matches or [n for n in names if str(n) == str(self.field)]
        if len(matches) != 1:
            raise AiriError(f"{path}: {self.field!r} does not name one field of: {listed}")
        return matches[0]


def choose(
    path: Path, what: str, wanted: Sequence[int] | None, present: Iterable[int]
) -> list[int]:
    present = sorted(set(present))
    missing = sorted(set(wanted or ()) - set(present))
    if missing:
        span = (
            f"{present[0]} to {present[-1]}" if len(present) > 8 else ", ".join(map(str, present))
        )
        raise AiriError(f"{path}: has no {what} {missing[0]}; it has {span}")
    return present if wanted is None else sorted(set(wanted))


def parallel_hands(path: Path, codes: Sequence[int], pairs: Sequence[tuple[int, int]]) -> list[int]:
    """The positions of Stokes I (code 1), or of the two hands whose mean it is."""
    for wanted in [(1,), *pairs]:
        if all(code in codes for code in wanted):
            return [list(codes).index(code) for code in wanted]
    raise AiriError(f"{path}: has neither Stokes I nor both parallel hands (codes {list(codes)})")


def stokes_i(
    uvw_wavelengths: Array,
    hands: Array,
    weights: Array,
    flags: Array | bool,
    autocorrelation: Array | bool,
    dropped: Counter[str],
) -> Visibilities:
    """The usable samples of (..., hands) arrays. A weight is 1/variance of one real part.

    The hands are averaged without their weights, which would leak Q or V into I.
    """
    keep = np.ones(hands.shape[:-1], bool)
    uvw = np.broadcast_to(uvw_wavelengths, (*keep.shape, 3))
    weights = np.broadcast_to(weights, hands.shape)
    finite = np.isfinite(hands) & np.isfinite(weights)
    for reason, bad in (
        ("autocorrelations", autocorrelation),
        ("flagged", np.broadcast_to(flags, hands.shape).any(-1)),
        ("without positive weight", (weights <= 0).any(-1)),
        ("not finite", ~finite.all(-1) | ~np.isfinite(uvw.sum(-1))),
    ):
        dropped += Counter({reason: int(np.count_nonzero(keep & bad))})
        keep &= np.logical_not(bad)
    rows = slice(None) if keep.all() else keep
    count = hands.shape[-1]
    variance = (2 / weights[rows].astype(np.float64)).sum(-1) / count**2
    values = hands[rows].mean(-1).ravel()
    return Visibilities(
        uvw[rows].reshape(-1, 3).astype(np.float64), values, np.sqrt(variance).ravel()
    )


def chunk_reader(
    path: Path, kind: str, blocks: Callable[[Counter[str]], Iterator[Visibilities]]
) -> tuple[Callable[[], Iterator[Visibilities]], Counter[str]]:
    """An observation's `chunks` and `dropped`, from a function that yields blocks of any size."""
    dropped: Counter[str] = Counter()

    def chunks() -> Iterator[Visibilities]:
        counts: Counter[str] = Counter()
        pending: list[Visibilities] = []
        total = 0
        with reading(path, kind):
            for block in filter(len, blocks(counts)):
                pending.append(block)
                total += len(block)
                if sum(map(len, pending)) >= CHUNK * 3 // 4:
                    yield Visibilities.concatenate(pending)
                    pending = []
        dropped.clear()
        dropped.update(counts)
        if not total:
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items())
            raise AiriError(
                f"{path}: everything is flagged or unusable ({reasons or 'it holds no samples'})"
            )
        if pending:
            yield Visibilities.concatenate(pending)

    return chunks, dropped
