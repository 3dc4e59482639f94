"""Means and paired differences over the skies, pointings and seeds of a sweep."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import permutations
from typing import Any

import numpy as np
from scipy import stats

Row = dict[str, Any]

MEASURES = ("snr", "log_snr", "seconds_per_step", "seconds")
ARM = ("method", "variant", "multiple")  # What is compared with what.
_RIVAL = ("reference", "reference_variant", "reference_multiple")
_AVERAGED_OVER = ("sky", "pointing", "seed")


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row.get(key) for key in keys)].append(row)
    return groups


def varying(rows: Sequence[Row], keys: Iterable[str]) -> list[str]:
    return [key for key in keys if len({row.get(key) for row in rows}) > 1]


def is_multiple_swept(rows: Sequence[Row]) -> bool:
    return any(
        varying(group, ["multiple"]) for group in grouped(rows, ["method", "variant"]).values()
    )


def _mean_and_interval(measure: str, values: Sequence[float]) -> Row:
    """`<measure>_95` is the half-width of Student's interval."""
    count = len(values)
    spread = float(stats.t.ppf(0.975, count - 1) * stats.sem(values)) if count > 1 else None
    return {measure: float(np.mean(values)) if count else None, f"{measure}_95": spread}


def summarise(
    rows: Sequence[Row], entry_keys: Sequence[str], metrics: Sequence[str] = ()
) -> list[Row]:
    """One row for each setting."""
    keys = [key for key in entry_keys if key not in _AVERAGED_OVER]
    summary = []
    for setting, group in grouped(rows, keys).items():
        row = {**dict(zip(keys, setting, strict=True)), "cases": len(group)}
        for measure in (*MEASURES, *metrics):
            values = [case[measure] for case in group if case.get(measure) is not None]
            row |= _mean_and_interval(measure, values)
        summary.append(row)
    return summary


def _difference(pairs: Sequence[tuple[Row, Row]], measures: Sequence[str]) -> Row:
    row: Row = {"cases": len(pairs)}
    for measure in measures:
        both = [(ours.get(measure), theirs.get(measure)) for ours, theirs in pairs]
        row |= _mean_and_interval(measure, [a - b for a, b in both if None not in (a, b)])  # type: ignore[operator]
    return row


def paired(rows: Sequence[Row], case_keys: Sequence[str], metrics: Sequence[str] = ()) -> list[Row]:
    """Each method less each other, case by case, so that what a sky does to both cancels."""
    keys = [key for key in case_keys if key not in _AVERAGED_OVER]
    table = []
    for setting, group in grouped(rows, keys).items():
        arms = {arm: grouped(each, case_keys) for arm, each in grouped(group, ARM).items()}
        for ours, theirs in permutations(arms, 2):
            shared = [case for case in arms[ours] if case in arms[theirs]]
            pairs = [(arms[ours][case][0], arms[theirs][case][0]) for case in shared]
            if pairs:
                names = (*ARM, *_RIVAL, *keys)
                row = dict(zip(names, (*ours, *theirs, *setting), strict=True))
                table.append(row | _difference(pairs, ["snr", "log_snr", *metrics]))
    return table


def against(
    differences: Sequence[Row], summary: Sequence[Row], reference: str, case_keys: Sequence[str]
) -> list[Row]:
    """The differences from one method, taken in each setting where its own SNR is best."""
    keys = [key for key in case_keys if key not in _AVERAGED_OVER]
    own = grouped((row for row in summary if row["method"] == reference), keys)
    best = [max(group, key=lambda row: row["snr"] or 0) for group in own.values()]
    chosen = grouped(best, [*ARM, *keys])
    return [row for row in differences if tuple(row[key] for key in (*_RIVAL, *keys)) in chosen]
