"""The paper's curves and coverages, and paired differences. Intervals are of 95%."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from airi_lightning.evaluation.summary import MEASURES, Row, grouped, is_multiple_swept, varying
from airi_lightning.io.output.ownership import CREATOR

_TITLES = {
    "snr": "SNR (dB)",
    "log_snr": "logSNR (dB)",
    "beam_snr": "SNR at a common beam (dB)",
    "seconds_per_step": "time per step (s)",
    "seconds": "total time (s)",
    "hours": "ΔT (h)",
    "multiple": "σ or γλ, as a multiple of the heuristic ν",
    "isnr_db": "input SNR (dB)",
}
_MOST_DIFFERENCES = 60


def literal(text: str) -> str:
    """Matplotlib reads `$` as mathematics, and hides a label that starts with `_`."""
    return " " + text.replace("$", r"\$")


def save(figure: Figure, path: Path) -> None:
    """As PNG or PDF, stamped as ours."""
    stamp = {"Software" if path.suffix == ".png" else "Creator": CREATOR}
    figure.savefig(path, dpi=100 if path.suffix == ".png" else 200, metadata=stamp)


def coverages(tracks: Mapping[float, NDArray[np.float64]]) -> Figure:
    """A panel for each ΔT's (u, v) in wavelengths, coloured by the count of samples."""
    figure = Figure(figsize=(3 * len(tracks) + 1.4, 3.7), layout="constrained")
    panels = figure.subplots(1, len(tracks), sharey=True, squeeze=False)[0]
    reach = 1.02 * max(np.abs(uv).max() for uv in tracks.values())
    edges = np.linspace(-reach, reach, 401)
    counts = [np.histogram2d(uv[:, 1], uv[:, 0], edges)[0] for uv in tracks.values()]
    counts = [count + count[::-1, ::-1] for count in counts]
    scale, edge = LogNorm(1, max(2, *(count.max() for count in counts))), reach / 1e3
    for axes, hours, count in zip(panels, tracks, counts, strict=True):
        shown = axes.imshow(count, norm=scale, origin="lower", extent=(-edge, edge, -edge, edge))
        axes.set(title=f"ΔT = {hours:g} h", xlabel="u (kλ)")
    panels[0].set_ylabel("v (kλ)")
    figure.colorbar(shown, ax=panels, label="samples in a cell")
    return figure


def _name(row: Row, keys: Sequence[str]) -> str:
    shown = {key: row[key] for key in keys if row.get(key) is not None}
    settings = [f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in shown.items()]
    return literal(" ".join(filter(None, [str(row["method"]), row["variant"], *settings])))


def _plot(axes: Axes, rows: Sequence[Row], along: str, measure: str, apart: Sequence[str]) -> None:
    for index, curve in enumerate(grouped(rows, ["method", "variant", *apart]).values()):
        style = {"label": _name(curve[0], apart), "color": f"C{index}"}
        curve = [row for row in curve if row[measure] is not None]
        if curve and curve[0][along] is None:  # A method without that setting is a level to beat.
            axes.axhline(curve[0][measure], linestyle="--", **style)  # type: ignore[arg-type]
            continue
        curve.sort(key=lambda row: row[along])
        x, y = (np.array([row[key] for row in curve], float) for key in (along, measure))
        # The interval of two cases is over six times their gap, and would flatten every curve.
        spread = np.array([(row[f"{measure}_95"] or 0) * (row["cases"] > 2) for row in curve])
        line = ("o-", "s:", "^-.")[index // 10 % 3]  # The colours repeat after ten.
        axes.plot(x, y, line, markersize=4, **style)  # type: ignore[arg-type]
        low = np.maximum(y - spread, y / 10) if "seconds" in measure else y - spread
        axes.fill_between(x, low, y + spread, color=style["color"], alpha=0.12, linewidth=0)
    if along != "isnr_db":
        axes.set_xscale("log", base=2)
    ticks = sorted({row[along] for row in rows if row[along] is not None})
    ticks = ticks[:: 1 + len(ticks) // 12]
    axes.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
    axes.set(xlabel=_TITLES[along], ylabel=_TITLES.get(measure, literal(measure)))
    axes.set_yscale("log" if measure in MEASURES[2:] else "linear")
    axes.grid(alpha=0.3)


def _figure(
    rows: Sequence[Row], along: str, measures: Sequence[str], apart: Sequence[str]
) -> Figure:
    columns = 3 if len(measures) % 2 else 2
    lines = -(-len(measures) // columns)
    figure = Figure(figsize=(11, 4 * lines + 0.6), layout="constrained")
    for index, measure in enumerate(measures, 1):
        _plot(figure.add_subplot(lines, columns, index), rows, along, measure, apart)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def curves(
    summary: Sequence[Row], case_keys: Sequence[str], metrics: Sequence[str] = ()
) -> Iterator[tuple[str, Figure]]:
    """Named figures for whatever the sweep varied: the multiple of ν, ΔT or the input SNR."""
    swept = varying(summary, [key for key in case_keys if key in summary[0]])
    scores = [*MEASURES[:2], *metrics]
    if is_multiple_swept(summary):
        for (hours,), rows in grouped(summary, ["hours"]).items():
            if any(row["multiple"] for row in rows):
                figure = _figure(rows, "multiple", scores, [k for k in swept if k != "hours"])
                figure.suptitle("Denoising" if rows[0]["tau"] else f"ΔT = {hours:g} h")
                yield f"multiple-{hours:g}h", figure
        return
    for along in ("isnr_db", "hours"):
        if along in swept and not any(row["tau"] for row in summary):
            apart = [key for key in swept if key != along]
            yield along, _figure(summary, along, [*scores, *MEASURES[2:]], apart)
            return


def differences(rows: Sequence[Row], apart: Sequence[str], measures: Sequence[str]) -> Figure:
    """A line for each method and setting, a panel for each measure."""
    shown = rows[:_MOST_DIFFERENCES]
    figure = Figure(figsize=(11, 1.3 + 0.26 * len(shown)), layout="constrained")
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    colours = {name: f"C{k}" for k, name in enumerate(dict.fromkeys(r["method"] for r in shown))}
    for axes, measure in zip(panels, measures, strict=True):
        for line, row in enumerate(shown):
            if row[measure] is not None:
                spread, colour = row[f"{measure}_95"], colours[row["method"]]
                axes.errorbar(row[measure], line, xerr=spread, fmt="o", color=colour, markersize=4)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_xlabel(_TITLES.get(measure, literal(measure)))
        axes.grid(alpha=0.3)
    panels[0].set_yticks(range(len(shown)), [_name(row, ["multiple", *apart]) for row in shown])
    panels[0].invert_yaxis()
    part = f": the first {len(shown)} of {len(rows)}" if len(rows) > len(shown) else ""
    figure.suptitle(literal(f"Paired differences from {rows[0]['reference']}{part}"))
    return figure
