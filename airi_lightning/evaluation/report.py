"""A folder of results as CSV tables, figures and one self-contained page."""

import base64
import csv
import io
import os
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from matplotlib.figure import Figure

from airi_lightning.errors import AiriError
from airi_lightning.evaluation.figures import curves, differences, save
from airi_lightning.evaluation.measures import Metrics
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
from airi_lightning.io.writing import filling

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
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
table { display: block; overflow-x: auto; white-space: nowrap }
th, td { padding: .25rem .55rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% } figure { margin: 0 1rem 1rem 0 } .gaps { color: #a40000 }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr)) }
"""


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


def _table(rows: Sequence[Row], columns: Sequence[str], links: Sequence[str] = ()) -> str:
    """`links` is markup for one more cell in each row."""
    columns = [key for key in columns if any(row.get(key) not in (None, "") for row in rows)]
    names = [_HEADINGS.get(key, key) for key in columns]
    lines = ["".join(f"<th>{escape(name)}</th>" for name in names)]
    lines += ["".join(f"<td>{escape(_text(row, key))}</td>" for key in columns) for row in rows]
    if links:
        cells = ["<th>images</th>", *(f"<td>{link}</td>" for link in links)]
        lines = [line + cell for line, cell in zip(lines, cells, strict=True)]
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _links(files: Mapping[str, Path], page: Path) -> str:
    """To those of the files that exist, from a page in the folder `page`."""
    found = {name: file for name, file in files.items() if file.is_file()}
    paths = {name: Path(os.path.relpath(file.resolve(), page)) for name, file in found.items()}
    addresses = {name: quote(os.fsencode(path.as_posix())) for name, path in paths.items()}
    return " ".join(f'<a href="{address}">{name}</a>' for name, address in addresses.items())


def _case_links(store: ResultStore, row: Row, page: Path) -> str:
    kept = (store.read(row["key"]) or {}).get("images", {})
    kinds = [kind for kind in ("model", "estimate", "residual", "truth") if kind in kept]
    files = {kind: store.folder / kept[kind] for kind in kinds}
    return _links({"picture": store.panel(row["key"]), **files}, page)


def _figure_links(store: ResultStore, page: Path) -> list[str]:
    items = [
        f"<li>{escape(png.stem)}: {_links({'PNG': png, 'PDF': png.with_suffix('.pdf')}, page)}</li>"
        for png in sorted((store.folder / FIGURE_FOLDER).glob("*.png"))
    ]
    heading = "<h2>Figures</h2><p>As <code>airi figures</code> last drew them.</p>"
    return [heading, f"<ul>{''.join(items)}</ul>"] if items else []


def _embedded(content: bytes, kind: str, caption: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img alt="{escape(caption)}" src="{source}">'


def _figure(figure: Figure, path: Path) -> str:
    save(figure, path)
    return _embedded(path.read_bytes(), "png", f"figure: {path.stem}")


def _panels(store: ResultStore, results: Results) -> str:
    """For each sky and method, the case nearest the reference problem, at its best multiple."""
    figures = []
    for _, group in sorted(grouped(results.rows, ["sky", "method", "variant"]).items()):
        row = min(group, key=lambda r: (abs(r["hours"] - 4), r["pointing"], -(r["log_snr"] or 0)))
        buffer = io.BytesIO()
        try:
            store.read_panel(row["key"]).save(buffer, "JPEG", quality=88)
        except AiriError as error:
            results.flaws.append(f"{error}; `airi evaluate` makes it again")
            continue
        caption = f"{describe(row)}: {_text(row, 'snr')} / {_text(row, 'log_snr')} dB"
        image = _embedded(buffer.getvalue(), "jpeg", caption)
        figures.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    return f'<div class="panels">{"".join(figures)}</div>'


def choose_reference(labels: Sequence[str], wanted: str | None) -> str:
    """The label that `wanted` names, whatever its case. By default uSARA, or else the first."""
    default = PUBLISHED_USARA if PUBLISHED_USARA in labels else "uSARA"
    found = [label for label in labels if label.lower() == str(wanted or default).lower()]
    if wanted and not found:
        raise AiriError(f"reference must be one of {', '.join(sorted(set(labels)))}, not {wanted}")
    return (found or labels)[0]


def _paired(results: Results, summary: list[Row], reference: str, staging: Path) -> list[str]:
    table = paired(results.comparable, results.case_keys, results.metrics)
    if not table:
        return []
    _write_csv(staging / "paired.csv", table)
    shown = against(table, summary, reference, results.case_keys)
    if not shown:
        return []
    swept, measures = varying(shown, results.case_keys), ["snr", "log_snr", *results.metrics]
    columns = [*ARM, *swept, "reference_variant", "reference_multiple", "cases", *measures]
    sections = [
        f"<h2>Against {escape(reference)}</h2><p>Each method less {escape(reference)} at its best "
        "SNR, on the same sky, pointing and noise: means with 95% intervals. An interval that "
        "leaves out 0 shows a difference between the methods. paired.csv has every pair.</p>",
        _table(shown, columns),
    ]
    if any(row["cases"] > 1 for row in shown):
        figure = differences(shown, swept, measures)
        sections.append(_figure(figure, staging / "differences.png"))
    return sections


def _sections(
    store: ResultStore, results: Results, reference: str, staging: Path, page: Path
) -> list[str]:
    """Write the tables and figures, and return the sections of a page in the folder `page`."""
    rows, keys, metrics = results.rows, results.case_keys, results.metrics
    summary, swept = summarise(results.comparable, [*ARM, *keys], metrics), is_multiple_swept(rows)
    for row in summary:
        row["paper"] = paper_scores(row, swept)
    _write_csv(staging / "results.csv", rows)
    _write_csv(staging / "summary.csv", summary)
    settings, scores = [*ARM, *varying(rows, keys)], ["snr", "log_snr", *metrics]
    others = ["noisy_snr", "noisy_log_snr", "iterations", "seconds", "status", "warnings"]
    return [
        "<h2>Scores</h2><p>Means over skies and pointings, with 95% intervals that mostly show how "
        "the skies differ. The paper's SNR / logSNR, in dB, are for the sky named, with its own "
        "pointings and networks.</p>",
        _table(summary, [*settings, "cases", *scores, "paper", "seconds_per_step", "seconds"]),
        *(_figure(f, staging / f"{name}.png") for name, f in curves(summary, keys, metrics)),
        *_paired(results, summary, reference, staging),
        *_figure_links(store, page),
        "<h2>Images</h2>",
        _panels(store, results),
        "<h2>Every case</h2>",
        _table(rows, [*settings, *scores, *others], [_case_links(store, r, page) for r in rows]),
    ]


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
    title = escape(store.folder.absolute().name)
    with filling(output or folder, stale=[*FILES, *_FIGURES]) as staging:
        chosen = choose_reference(labels, reference or remembered) if rows else ""
        place = Path(output or folder).expanduser().resolve()
        sections = _sections(store, results, chosen, staging, place) if rows else []
        gaps = [*results.gaps, *results.flaws]
        items = "".join(f"<li>{escape(gap)}</li>" for gap in gaps)
        page = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
            f"<p>{len(rows)} of {len(rows) + len(results.gaps)} cases finished.</p>",
            f'<h2>Failed or missing</h2><ul class="gaps">{items}</ul>' if gaps else "",
            *sections,
        ]
        (staging / "report.html").write_text("\n".join(page), encoding="utf-8", errors="replace")
    return gaps
