"""The paper's curves, with 95% intervals."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airi_lightning.evaluation.summary import MEASURES, Row, grouped, is_multiple_swept, varying

_TITLES = {
    "snr": "SNR (dB)",
    "log_snr": "logSNR (dB)",
    "seconds_per_step": "time per step (s)",
    "seconds": "total time (s)",
    "hours": "ΔT (h)",
    "multiple": "σ or γλ, as a multiple of the heuristic ν",
    "isnr_db": "input SNR (dB)",
}


def _plot(axes: Axes, rows: Sequence[Row], along: str, measure: str, apart: Sequence[str]) -> None:
    for names, curve in grouped(rows, ["method", "variant", *apart]).items():
        curve = sorted((r for r in curve if r[measure] is not None), key=lambda row: row[along])
        x, y = (np.array([row[key] for row in curve], float) for key in (along, measure))
        spread = np.array([row[f"{measure}_95"] or 0 for row in curve])
        settings = [f"{key}={value}" for key, value in zip(apart, names[2:], strict=True)]
        label = " ".join(filter(None, [*names[:2], *settings])).replace("$", r"\$")
        (line,) = axes.plot(x, y, "o-", markersize=4, label=f" {label}")
        low = np.maximum(y - spread, y / 10) if "seconds" in measure else y - spread
        axes.fill_between(x, low, y + spread, color=line.get_color(), alpha=0.12, linewidth=0)
    if along != "isnr_db":
        axes.set_xscale("log", base=2)
    ticks = sorted({row[along] for row in rows})
    axes.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
    axes.set(xlabel=_TITLES[along], ylabel=_TITLES[measure])
    axes.set_yscale("log" if "seconds" in measure else "linear")
    axes.grid(alpha=0.3)


def _figure(
    rows: Sequence[Row], along: str, measures: Sequence[str], apart: Sequence[str]
) -> Figure:
    figure = Figure(figsize=(11, 2 * len(measures) + 0.6), layout="constrained")
    grid = figure.subplots(len(measures) // 2, 2, squeeze=False)
    for axes, measure in zip(grid.flat, measures, strict=True):
        _plot(axes, rows, along, measure, apart)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def curves(summary: Sequence[Row], case_keys: Sequence[str]) -> Iterator[tuple[str, Figure]]:
    """Named figures for whatever the sweep varied: the multiple of ν, ΔT or the input SNR."""
    swept = varying(summary, [key for key in case_keys if key in summary[0]])
    if is_multiple_swept(summary):
        tunable = [row for row in summary if row["multiple"]]
        for (hours,), rows in grouped(tunable, ["hours"]).items():
            figure = _figure(rows, "multiple", MEASURES[:2], [k for k in swept if k != "hours"])
            figure.suptitle("Denoising" if rows[0]["tau"] else f"ΔT = {hours:g} h")
            yield f"multiple-{hours:g}h", figure
        return
    for along in ("isnr_db", "hours"):
        if along in swept and not any(row["tau"] for row in summary):
            yield along, _figure(summary, along, MEASURES, [key for key in swept if key != along])
            return
