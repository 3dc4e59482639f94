"""A sweep's folder as rows of a table."""

from pathlib import Path
from typing import NamedTuple

from airi_lightning.errors import AiriError, DiskFull
from airi_lightning.evaluation.extra_metrics import Metrics, as_metrics
from airi_lightning.evaluation.plans import Plan
from airi_lightning.evaluation.store import ResultStore, require_new_columns
from airi_lightning.evaluation.summary import ARM, Row
from airi_lightning.evaluation.trials import describe
from airi_lightning.io.files import PathLike, existing


class Results(NamedTuple):
    """`gaps` has a line for each trial that failed or is missing, `flaws` for each lacking metric.

    `comparable` is `rows` without the sizes of files, over which means are taken as over skies.
    """

    rows: list[Row]
    comparable: list[Row]
    case_keys: list[str]
    metrics: list[str]
    gaps: list[str]
    flaws: list[str]


def collect(folder: Path, metrics: Metrics = None) -> Results:
    store, wanted, items = ResultStore(folder), as_metrics(metrics), Plan(folder).items()
    require_new_columns(wanted)
    if not items:
        raise AiriError(f"{folder}: holds no results of `airi evaluate`")
    keys = dict.fromkeys(key for item in items for key in item["entry"] if key not in ARM)
    found = Results([], [], list(keys), [], [], [])
    file_sizes = {item["entry"]["size"] for item in items if item.get("origin", {}).get("sky")}
    # A method keeps its place however the sweep was run.
    for item in sorted(items, key=lambda item: str(item["entry"]["method"])):
        key, name, record = item["key"], describe(item["entry"]), {}
        try:
            record = store.read(key) or {"error": "not run"}
            record = store.measure(key, record, wanted)
        except DiskFull:
            raise
        except AiriError as error:
            record |= {"error": str(error), "metric_errors": [str(error)]}
        if "scores" not in record:
            found.gaps.append(f"{name}: {record['error']}")
            continue
        found.flaws.extend(f"{name}: {error}" for error in record.get("metric_errors", ()))
        measured = [*(record["scores"].keys() & {"beam_snr"}), *record.get("metrics", ())]
        found.metrics.extend(metric for metric in measured if metric not in found.metrics)
        files = {f"{k}_fits": record.get("images", {}).get(k) for k in ("model", "residual")}
        row = {**item["entry"], **record["scores"], **files}
        row |= {"weights_sha256": record["config"].get("weights_sha256"), "key": key}
        found.rows.append(row)
        mixed = len(file_sizes) > 1 and item.get("origin", {}).get("sky")
        found.comparable.append(row | {"size": None} if mixed else row)
    return found


def read_results(folder: PathLike, metrics: Metrics = None) -> list[Row]:
    """A dictionary for each finished case of `airi evaluate`, ready for `pandas.DataFrame`.

    `metrics` are measured on the stored images, and kept. Files are relative to `folder`.
    """
    results = collect(existing(folder), metrics)
    if results.flaws:
        raise AiriError(results.flaws[0])
    return results.rows
