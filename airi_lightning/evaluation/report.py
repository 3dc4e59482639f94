"""A folder of results as CSV tables, figures and one self-contained page."""

import base64
import csv
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from matplotlib.figure import Figure

from airi_lightning.errors import AiriError
from airi_lightning.evaluation.extra_metrics import Metrics
from airi_lightning.evaluation.figures import curves, differences, save
from airi_lightning.evaluation.paper import PUBLISHED_USARA, paper_scores
from airi_lightning.evaluation.plans import Plan
from airi_lightning.evaluation.results import Results, collect
from airi_lightning.evaluation.store import ResultStore
from airi_lightning.evaluation.summary import (
    ARM,
    Row,
    against,
    grouped,
    is_multiple_swept,
    paired,
    summarise,
    varying,
)
from airi_lightning.evaluation.trials import describe
from airi_lightning.io.files import PathLike, existing
from airi_lightning.io.output.writing import filling

FILES = ("report.html", "results.csv", "summary.csv", "paired.csv")
FIGURE_FOLDER = "figures"
_FIGURES = ("multiple-*h.png", "hours.png", "isnr_db.png", "differences.png")
_HEADINGS = {
    "snr": "SNR",
    "log_snr": "logSNR",
    "beam_snr": "SNR at a common beam",
    "variant": "settings",
    "noisy_snr": "noisy SNR",
    "noisy_log_snr": "noisy logSNR",
    "seconds_per_step": "seconds per step",
    "reference_variant": "reference's settings",
    "reference_multiple": "reference's multiple",
}


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.6g}"
    # A spreadsheet would run a name that starts like a formula.
    formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if formula else value


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_csv_cell(row.get(key)) for key in columns] for row in rows)


def _text(row: Row, key: str) -> str:
    value = row.get(key)
    if value is None or not isinstance(value, float):
        return "" if value is None else str(value)
    digits = ".2f" if key.endswith("snr") else ".3g"
    spread = None if "seconds" in key else row.get(f"{key}_95")
    return f"{value:{digits}}" + (f" ± {spread:{digits}}" if spread else "")


def _table(rows: Sequence[Row], columns: Sequence[str]) -> dict[str, Any]:
    columns = [key for key in columns if any(row.get(key) not in (None, "") for row in rows)]
    cells = [[_text(row, key) for key in columns] for row in rows]
    return {"headings": [_HEADINGS.get(key, key) for key in columns], "rows": cells}


def _links(files: Mapping[str, Path], page: Path) -> dict[str, str]:
    """The addresses of those of the files that exist, from a page in the folder `page`."""
    found = {name: file for name, file in files.items() if file.is_file()}
    paths = {name: Path(os.path.relpath(file.resolve(), page)) for name, file in found.items()}
    return {name: quote(os.fsencode(path.as_posix())) for name, path in paths.items()}


def _case_links(store: ResultStore, row: Row, page: Path) -> dict[str, str]:
    kept = (store.read(row["key"]) or {}).get("images", {})
    kinds = [kind for kind in ("model", "estimate", "residual", "truth") if kind in kept]
    files = {kind: store.folder / kept[kind] for kind in kinds}
    return _links({"picture": store.panel(row["key"]), **files}, page)


def _embedded(content: bytes, kind: str, caption: str) -> dict[str, str]:
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return {"source": source, "caption": caption}


def _figure(figure: Figure, path: Path) -> dict[str, str]:
    save(figure, path)
    return _embedded(path.read_bytes(), "png", f"figure: {path.stem}")


def _panels(store: ResultStore, results: Results) -> Iterator[dict[str, str]]:
    """For each sky and method, the case nearest the reference problem, at its best multiple."""
    for _, group in sorted(grouped(results.rows, ["sky", "method", "variant"]).items()):
        row = min(group, key=lambda r: (abs(r["hours"] - 4), r["pointing"], -(r["log_snr"] or 0)))
        buffer = io.BytesIO()
        try:
            store.read_panel(row["key"]).save(buffer, "JPEG", quality=88)
        except AiriError as error:
            results.flaws.append(f"{error}; `airi evaluate` makes it again")
            continue
        caption = f"{describe(row)}: {_text(row, 'snr')} / {_text(row, 'log_snr')} dB"
        yield _embedded(buffer.getvalue(), "jpeg", caption)


def choose_reference(labels: Sequence[str], wanted: str | None) -> str:
    """The label that `wanted` names, whatever its case. By default uSARA, or else the first."""
    default = PUBLISHED_USARA if PUBLISHED_USARA in labels else "uSARA"
    found = [label for label in labels if label.lower() == str(wanted or default).lower()]
    if wanted and not found:
        raise AiriError(f"reference must be one of {', '.join(sorted(set(labels)))}, not {wanted}")
    return (found or labels)[0]


def _paired(results: Results, summary: list[Row], reference: str, staging: Path) -> dict[str, Any]:
    table = paired(results.comparable, results.case_keys, results.metrics)
    if not table:
        return {}
    _write_csv(staging / "paired.csv", table)
    shown = against(table, summary, reference, results.case_keys)
    if not shown:
        return {}
    swept, measures = varying(shown, results.case_keys), ["snr", "log_snr", *results.metrics]
    columns = [*ARM, *swept, "reference_variant", "reference_multiple", "cases", *measures]
    section = {"reference": reference, "table": _table(shown, columns)}
    if any(row["cases"] > 1 for row in shown):
        figure = differences(shown, swept, measures)
        section["figure"] = _figure(figure, staging / "differences.png")
    return section


def _sections(
    store: ResultStore, results: Results, reference: str, staging: Path, page: Path
) -> dict[str, Any]:
    """Write the tables and figures, and return what a page in the folder `page` shows."""
    rows, keys, metrics = results.rows, results.case_keys, results.metrics
    summary, swept = summarise(results.comparable, [*ARM, *keys], metrics), is_multiple_swept(rows)
    for row in summary:
        row["paper"] = paper_scores(row, swept)
    _write_csv(staging / "results.csv", rows)
    _write_csv(staging / "summary.csv", summary)
    settings, scores = [*ARM, *varying(rows, keys)], ["snr", "log_snr", *metrics]
    others = ["noisy_snr", "noisy_log_snr", "iterations", "seconds", "status", "warnings"]
    means = [*settings, "cases", *scores, "paper", "seconds_per_step", "seconds"]
    return {
        "summary": _table(summary, means),
        "curves": [_figure(f, staging / f"{n}.png") for n, f in curves(summary, keys, metrics)],
        "paired": _paired(results, summary, reference, staging),
        "figures": {
            png.stem: _links({"PNG": png, "PDF": png.with_suffix(".pdf")}, page)
            for png in sorted((store.folder / FIGURE_FOLDER).glob("*.png"))
        },
        "panels": list(_panels(store, results)),
        "cases": _table(rows, [*settings, *scores, *others]),
        "case_links": [_case_links(store, row, page) for row in rows],
    }


def write_report(
    folder: PathLike,
    output: PathLike | None = None,
    metrics: Metrics = None,
    reference: str | None = None,
) -> list[str]:
    """Write `report.html` with its tables and figures, and return the gaps that it names.

    `metrics` are measured on the stored images. `reference` is the label of the method that the
    others are compared with, case by case.
    """
    store = ResultStore(existing(folder))
    results, plan = collect(store.folder, metrics), Plan(store.folder)
    rows, labels = results.rows, [str(row["method"]) for row in results.rows]
    remembered = plan.reference() if plan.reference() in labels else None
    template = (resources.files("airi_lightning") / "assets" / "report.html").read_text("utf-8")
    with filling(output or folder, stale=[*FILES, *_FIGURES]) as staging:
        chosen = choose_reference(labels, reference or remembered) if rows else ""
        place = Path(output or folder).expanduser().resolve()
        sections = _sections(store, results, chosen, staging, place) if rows else {}
        gaps = [*results.gaps, *results.flaws]
        page = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
            title=store.folder.absolute().name, results=results, gaps=gaps, **sections
        )
        (staging / "report.html").write_text(page, encoding="utf-8", errors="replace")
    return gaps
