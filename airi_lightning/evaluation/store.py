"""A folder of results, each under the hash of everything that determines it."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray
from PIL import Image

from airi_lightning.errors import AiriError, DiskFull
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.extra_metrics import Metric
from airi_lightning.evaluation.scoring import Bench, Outcome
from airi_lightning.evaluation.trials import Record, Trial
from airi_lightning.imaging.products.outputs import versions
from airi_lightning.io.files import read_json, reading, write_json
from airi_lightning.io.images.fits import read_fits_image, write_fits_image
from airi_lightning.io.images.pictures import write_png
from airi_lightning.io.output.ownership import CREATOR
from airi_lightning.io.output.writing import replacing
from airi_lightning.methods.wsclean import MissingProgram

FORMAT, VERSION = "airi-result", 1
_COLUMNS = {
    *(field.name for field in fields(Case)),
    *("method", "variant", "multiple", "reference", "cases", "paper", "key", "status", "nu"),
    *("warnings", "weights_sha256", "beam_snr"),
    *("snr", "log_snr", "iterations", "seconds", "seconds_per_step", "flux_ratio"),
    *("misfit_over_epsilon", "noisy_snr", "noisy_log_snr", "model_fits", "residual_fits"),
}


def require_new_columns(metrics: Sequence[Metric]) -> None:
    if taken := _COLUMNS & {metric.name for metric in metrics}:
        raise AiriError(f"the results have a column {min(taken)} already; rename that metric")


def _write_image(path: Path, kind: str, outcome: Outcome, bench: Bench) -> None:
    pixels, result = outcome.images[kind], outcome.result
    if result is None:  # Without a telescope there are no coordinates.
        fits.writeto(path, pixels, fits.Header({"ORIGIN": CREATOR}))
        return
    observation = bench.problem.measurement.observation
    unit, beam = ("JY/BEAM", result.beam) if kind == "residual" else ("JY/PIXEL", None)
    where = result.grid, observation.phase_centre, observation.frequency_hz
    write_fits_image(path, pixels, unit, *where, beam)


@dataclass(frozen=True)
class ResultStore:
    folder: Path

    def panel(self, key: str) -> Path:
        return self.folder / "results" / f"{key}.png"

    def _record_file(self, key: str) -> Path:
        return self.panel(key).with_suffix(".json")

    def read_panel(self, key: str) -> Image.Image:
        with reading(self.panel(key), "a picture"), Image.open(self.panel(key)) as panel:
            return panel.convert("RGB")

    def read(self, key: str) -> Record | None:
        path = self._record_file(key)
        if not path.exists():
            return None
        record = read_json(path, FORMAT, VERSION, config=dict)
        scores = record.get("scores")
        if "error" not in record and not (isinstance(scores, dict) and "log_snr" in scores):
            raise AiriError(f"{path}: is damaged: it has neither scores nor an error")
        return record

    def images(self, record: Mapping[str, Any]) -> dict[str, NDArray[np.float32]]:
        if "images" not in record:
            raise AiriError("its images were not kept; run `airi evaluate` again")
        names = record["images"]
        pixels = {name: read_fits_image(self.folder / name).pixels for name in set(names.values())}
        return {kind: pixels[name] for kind, name in names.items()}

    def finished(self, key: str) -> Record | None:
        """The trial's record, if it succeeded and all of its files are whole."""
        try:
            record = self.read(key)
            if record and "scores" in record:
                self.read_panel(key)
                self.images(record)
                return record
        except AiriError:
            pass
        return None

    def _keep(self, key: str, record: Record, outcome: Outcome, bench: Bench) -> Record:
        """Write the record and its images, and replace no file until all are written."""
        case = repr(sorted(bench.case.identity().items())).encode()
        names = {kind: f"results/{key}-{kind}.fits" for kind in ("model", "residual", "estimate")}
        names["truth"] = f"results/truth-{hashlib.sha256(case).hexdigest()[:20]}.fits"  # Shared.
        if np.array_equal(outcome.images["estimate"], outcome.images["model"]):
            names["estimate"] = names["model"]
        record = record | {"scores": outcome.scores, "images": names}
        with ExitStack() as files:  # The record goes in first, and so moves last.
            write_json(files.enter_context(replacing(self._record_file(key))), record)
            write_png(files.enter_context(replacing(self.panel(key))), outcome.panel)
            for name, kind in {name: kind for kind, name in names.items()}.items():
                partial = files.enter_context(replacing(self.folder / name))
                _write_image(partial, kind, outcome, bench)
        return record

    def run(
        self, trial: Trial, bench: Bench, metrics: Sequence[Metric] = (), force: bool = False
    ) -> Record:
        """The trial's record, made now unless it is there.

        A failure is returned, not raised, and is stored unless it would replace a result.
        """
        done = self.finished(trial.key)
        if done and not force:
            return self.measure(trial.key, done, metrics)
        record = {"format": FORMAT, "version": VERSION, "config": trial.config}
        try:
            record |= {"versions": versions(), "noise_seed": trial.case.noise_seed}
            outcome = bench.evaluate(trial.method)
        except DiskFull:
            raise
        except Exception as error:
            known = isinstance(error, AiriError)
            record["error"] = str(error) if known else f"{type(error).__name__}: {error}"
            record["unavailable"] = isinstance(error, MissingProgram)
            if not done:
                write_json(self._record_file(trial.key), record)
            return record
        return self.measure(trial.key, self._keep(trial.key, record, outcome, bench), metrics)

    def measure(self, key: str, record: Record, metrics: Sequence[Metric]) -> Record:
        """Add the metrics that are new or edited, from the stored images.

        The record returned, but not the stored one, lists those that failed in `metric_errors`.
        """
        known = record.get("metrics", {})
        wanted = [metric for metric in metrics if known.get(metric.name) != metric.identity]
        if not wanted or "scores" not in record:
            return record
        images, errors = self.images(record), []
        for metric in wanted:
            record["scores"].pop(metric.name, None)
            known.pop(metric.name, None)
            try:
                record["scores"][metric.name] = metric(images)
                known[metric.name] = metric.identity
            except AiriError as error:
                errors.append(str(error))
        record["metrics"] = known
        write_json(self._record_file(key), record)
        return record | {"metric_errors": errors}
