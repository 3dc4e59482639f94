"""A folder of results as CSV tables, figures and one self-contained page."""

import base64
import csv
import io
from collections.abc import Sequence
from dataclasses import fields
from html import escape
from pathlib import Path
from typing import Any

from PIL import Image

from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.figures import curves
from airi_lightning.evaluation.paper import paper_scores
from airi_lightning.evaluation.store import ResultStore, describe
from airi_lightning.evaluation.summary import Row, grouped, is_multiple_swept, summarise, varying
from airi_lightning.io.files import existing, filling

_CASE_KEYS = [field.name for field in fields(Case)]
_ENTRY_KEYS = ["method", "variant", "multiple", *_CASE_KEYS]
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
table { display: block; overflow-x: auto; white-space: nowrap }
th, td { padding: .25rem .55rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% } figure { margin: 0 1rem 1rem 0 } .gaps { color: #a40000 }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr)) }
"""


def _collect(store: ResultStore) -> tuple[list[Row], list[str]]:
    """The finished trials, and a line for each that is failed or missing."""
    rows, gaps = [], []
    for item in store.planned():
        try:
            record = store.read(item["key"]) or {"error": "not run"}
        except AiriError as error:
            record = {"error": str(error)}
        if "scores" in record:
            weights = {"weights_sha256": record["config"].get("weights_sha256")}
            rows.append({**item["entry"], **record["scores"], **weights, "key": item["key"]})
        else:
            gaps.append(f"{describe(item['entry'])}: {record['error']}")
    return rows, gaps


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
    if not key.endswith("snr"):
        return f"{value:.3g}"
    spread = row.get(f"{key}_95")
    return f"{value:.2f}" + (f" ± {spread:.2f}" if spread else "")


def _table(rows: Sequence[Row], columns: Sequence[str]) -> str:
    columns = [key for key in columns if any(row.get(key) not in (None, "") for row in rows)]
    names = [
        key.replace("log_snr", "logSNR").replace("snr", "SNR").replace("_", " ") for key in columns
    ]
    lines = ["".join(f"<th>{escape(name)}</th>" for name in names)]
    lines += ["".join(f"<td>{escape(_text(row, key))}</td>" for key in columns) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _embedded(content: bytes, kind: str, caption: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img alt="{escape(caption)}" src="{source}">'


def _panels(store: ResultStore, rows: Sequence[Row]) -> str:
    """For each sky and method, the case nearest the reference problem, at its best multiple."""
    figures = []
    for _, group in sorted(grouped(rows, ["sky", "method", "variant"]).items()):
        row = min(group, key=lambda r: (abs(r["hours"] - 4), r["pointing"], -(r["log_snr"] or 0)))
        if store.panel(row["key"]).exists():
            buffer = io.BytesIO()
            with Image.open(store.panel(row["key"])) as panel:
                panel.save(buffer, "JPEG", quality=88)
            caption = f"{describe(row)}: {_text(row, 'snr')} / {_text(row, 'log_snr')} dB"
            image = _embedded(buffer.getvalue(), "jpeg", caption)
            figures.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    return f'<div class="panels">{"".join(figures)}</div>'


def _results(store: ResultStore, rows: list[Row], staging: Path) -> list[str]:
    """Write the tables and figures, and return the page's sections."""
    summary, swept = summarise(rows, _ENTRY_KEYS), is_multiple_swept(rows)
    for row in summary:
        row["paper"] = paper_scores(row, swept)
    _write_csv(staging / "results.csv", rows)
    _write_csv(staging / "summary.csv", summary)
    settings = ["method", "variant", "multiple", *varying(rows, _CASE_KEYS)]
    sections = [
        "<h2>Scores</h2><p>Means in dB over skies and pointings, with 95% intervals. The paper's "
        "SNR / logSNR are for the sky named, with its own pointings and networks.</p>",
        _table(
            summary, [*settings, "cases", "snr", "log_snr", "paper", "seconds_per_step", "seconds"]
        ),
    ]
    for name, figure in curves(summary, _CASE_KEYS):
        figure.savefig(staging / f"{name}.png", dpi=100)
        sections.append(_embedded((staging / f"{name}.png").read_bytes(), "png", f"curves: {name}"))
    measures = ["snr", "log_snr", "noisy_snr", "noisy_log_snr", "iterations", "seconds", "status"]
    every_case = _table(rows, [*settings, *measures])
    return [*sections, "<h2>Images</h2>", _panels(store, rows), "<h2>Every case</h2>", every_case]


def write_report(folder: Path, output: Path) -> list[str]:
    """Write `report.html` and its tables and figures, and return the gaps that it names."""
    store = ResultStore(existing(folder))
    rows, gaps = _collect(store)
    rows.sort(key=lambda row: row["method"])  # A method keeps its place however the sweep was run.
    if not rows and not gaps:
        raise AiriError(f"{folder}: holds no results of `airi evaluate`")
    title = escape(store.folder.absolute().name)
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        f"<p>{len(rows)} of {len(rows) + len(gaps)} cases finished.</p>",
    ]
    if gaps:
        items = "".join(f"<li>{escape(gap)}</li>" for gap in gaps)
        page.append(f'<h2>Failed or missing</h2><ul class="gaps">{items}</ul>')
    with filling(output) as staging:
        page += _results(store, rows, staging) if rows else []
        (staging / "report.html").write_text("\n".join(page), encoding="utf-8", errors="replace")
    return gaps
