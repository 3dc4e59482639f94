"""Means and 95% intervals over the skies, pointings and seeds of a sweep."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import stats

Row = dict[str, Any]

MEASURES = ("snr", "log_snr", "seconds_per_step", "seconds")
_AVERAGED_OVER = ("sky", "pointing", "seed")


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups


def varying(rows: Sequence[Row], keys: Iterable[str]) -> list[str]:
    return [key for key in keys if len({row[key] for row in rows}) > 1]


def is_multiple_swept(rows: Sequence[Row]) -> bool:
    return any(
        varying(group, ["multiple"]) for group in grouped(rows, ["method", "variant"]).values()
    )


def summarise(rows: Sequence[Row], entry_keys: Sequence[str]) -> list[Row]:
    """One row for each setting. `<measure>_95` is the half-width of Student's interval."""
    keys = [key for key in entry_keys if key not in _AVERAGED_OVER]
    summary = []
    for setting, group in grouped(rows, keys).items():
        row = {**dict(zip(keys, setting, strict=True)), "cases": len(group)}
        for measure in MEASURES:
            values = [case[measure] for case in group if case.get(measure) is not None]
            row[measure] = float(np.mean(values)) if values else None
            row[f"{measure}_95"] = None
            if len(values) > 1:
                row[f"{measure}_95"] = float(
                    stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
                )
        summary.append(row)
    return summary
