"""`airi figures`."""

import argparse
import re
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from itertools import chain
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from airi_lightning.cli.process import complain
from airi_lightning.errors import AiriError
from airi_lightning.evaluation import costs, figures, galleries
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.plans import Plan
from airi_lightning.evaluation.report import FIGURE_FOLDER, write_report
from airi_lightning.evaluation.results import Results, collect
from airi_lightning.evaluation.store import ResultStore
from airi_lightning.evaluation.summary import ARM, Row, summarise
from airi_lightning.io.files import existing
from airi_lightning.io.output.writing import filling
from airi_lightning.methods import AiriForwardBackward, UsaraForwardBackward
from airi_lightning.methods.protocol import Method
from airi_lightning.training.patches import Skies
from airi_lightning.training.transforms import exponentiate

Named = Iterator[tuple[str, Figure]]

_SAMPLES, _EXPONENT = 5, 1e3
_TIMED, _TIMED_PROXIMAL = 8, 300  # Iterations. A proximal step is slow until its start is warm.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", type=Path, nargs="+", help="output folders of `airi evaluate`")
    add("--database", help="show samples of this database, in place of procedural skies")
    add("--denoiser", default="stable-l1", help="the one whose time is measured")
    add("--device", default="auto", help="on which the times are measured")


def _samples(database: str | None) -> Figure:
    skies, rng = Skies(database=database), np.random.default_rng(0)
    drawn = (skies.tile("train", rng) for _ in range(8 * _SAMPLES))
    tiles = sorted({tile.tobytes(): tile for tile in drawn}.values(), key=np.std)[-_SAMPLES:]
    figure = Figure(figsize=(2.3 * len(tiles) + 1.4, 7), layout="constrained")
    grid = figure.subplots(3, len(tiles), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for (before, after, in_log), tile in zip(grid.T, tiles, strict=True):
        sky = exponentiate(tile, _EXPONENT)
        linear = before.imshow(tile, "inferno", vmin=0, vmax=1, origin="lower")
        after.imshow(sky, "inferno", vmin=0, vmax=1, origin="lower")
        log = galleries.show_sky(in_log, sky)
    names = ("before", f"after, with a = {_EXPONENT:g}", "after, in log scale")
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(name)
    figure.colorbar(linear, ax=grid[:2], aspect=30, label="share of the true peak")
    galleries.sky_bar(figure, log, grid[2])
    figure.suptitle(f"{'Database' if database else 'Procedural'} tiles and their exponentiation")
    return figure


def _observed_cases(folder: Path) -> list[Case]:
    """The sweep's first observation at each of its ΔT, of a procedural sky of the same size."""
    items = [item for item in Plan(folder).items() if not item["entry"]["tau"]]
    if not items:
        return []
    settings = {each.name: items[0]["entry"][each.name] for each in fields(Case)}
    array = items[0].get("origin", {}).get("array") or settings["array"]
    settings |= {"sky": "procedural-0", "array": array}
    first = Case(**settings)
    return [replace(first, hours=hours) for hours in sorted({i["entry"]["hours"] for i in items})]


def _of_observations(cases: Sequence[Case], denoiser: str, device: str) -> Named:
    methods: dict[str, Method] = {
        "uSARA (Algorithms 1 and 2)": UsaraForwardBackward(iterations=_TIMED_PROXIMAL),
        f"AIRI ({Path(denoiser).name})": AiriForwardBackward(
            denoiser=denoiser, iterations=_TIMED, from_zero=True
        ),
    }
    splits: dict[str, dict[float, costs.Split]] = {label: {} for label in methods}
    tracks = {}
    for case in cases:
        problem = case.problem(device)
        chunks = problem.measurement.whole.observation.chunks()
        tracks[case.hours] = np.concatenate([chunk.uvw_wavelengths[:, :2] for chunk in chunks])
        for label, method in methods.items():
            splits[label][case.hours] = costs.time_split(problem, method)
    yield "coverages", figures.coverages(tracks)
    yield "time-split", costs.time_bars(splits, f"{case.size}² pixels, on {problem.dirty.device}")


def _of_results(store: ResultStore, results: Results) -> Named:
    summary = summarise(results.comparable, [*ARM, *results.case_keys], results.metrics)
    for name, figure in figures.curves(summary, results.case_keys, results.metrics):
        yield f"curves-{name}", figure
    taken: set[str] = set()
    for along, rows in galleries.gallery_rows(results.rows, results.case_keys):
        images = {row["key"]: store.images(store.read(row["key"]) or {}) for row in rows}
        sky = _file_name(rows[0], taken)
        for name, figure in galleries.Gallery(rows, along, images).figures():
            yield f"{sky}-{name}", figure


def _file_name(row: Row, taken: set[str]) -> str:
    name = re.sub(r"[^\w-]", "_", row["sky"], flags=re.ASCII)[:60]
    while name.lower() in taken:
        name += "_"
    taken.add(name.lower())
    return name


def run(arguments: argparse.Namespace) -> None:
    sweeps = {folder: collect(existing(folder)) for folder in arguments.results}
    for folder, results in sweeps.items():
        if not results.rows:
            raise AiriError(f"{folder}: no case has finished")
    samples = _samples(arguments.database)
    for folder, results in sweeps.items():
        cases, target = _observed_cases(folder), folder / FIGURE_FOLDER
        observed = _of_observations(cases, arguments.denoiser, arguments.device) if cases else ()
        named = chain([("database", samples)], observed, _of_results(ResultStore(folder), results))
        with filling(target, stale=["*.png", "*.pdf"]) as staging:
            for name, figure in named:
                for suffix in ("png", "pdf"):
                    figures.save(figure, staging / f"{name}.{suffix}")
        for gap in write_report(folder):
            complain(gap, "warning")
        print(f"Wrote {target}, and linked it in {folder / 'report.html'}")
