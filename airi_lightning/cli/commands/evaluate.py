"""`airi evaluate`."""

import argparse
import math
import textwrap
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from airi_lightning import validation as check
from airi_lightning.cli.hydra import launching, sweeps
from airi_lightning.cli.hydra.trials import trials_of
from airi_lightning.cli.process import complain
from airi_lightning.errors import AiriError
from airi_lightning.evaluation import estimates, paper_skies, report
from airi_lightning.evaluation.cases import NoPaperSkies
from airi_lightning.evaluation.extra_metrics import Metric, as_metrics
from airi_lightning.evaluation.plans import Plan
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.evaluation.store import ResultStore, require_new_columns
from airi_lightning.evaluation.trials import Record, Trial, describe
from airi_lightning.imaging.resources import choose_device
from airi_lightning.instantiation import built
from airi_lightning.io.output.writing import claiming, require_replaceable, require_writable_folder
from airi_lightning.training.tracking import Tracking

add_arguments = sweeps.add_sweep_arguments

_SHARED = ("output", "device", "logger", "metrics", "reference", "objective")
_KEYS = (*_SHARED, "name", "skies", "sky", "procedural_skies", "multiple", "method", "observation")
_PASSED_ON = ("grid", "l1", "l2", "unets")


@dataclass(frozen=True)
class _Runner:
    """What every trial of a sweep shares."""

    store: ResultStore
    device: str
    tracking: Tracking
    metrics: list[Metric]
    force: bool

    def is_due(self, trial: Trial) -> bool:
        return self.force or not self.store.finished(trial.key)

    def __call__(self, trials: Sequence[Trial]) -> dict[str, Record]:
        """Run the trials of one case, which share its set-up, and return those that failed."""
        bench, failed = Bench(trials[0].case, self.device), {}
        for trial in trials:
            record = self.store.run(trial, bench, self.metrics, self.force)
            if scores := record.get("scores"):
                name, panel = describe(trial.entry), self.store.panel(trial.key)
                decibels = f"{scores['snr']:.2f} / {scores['log_snr']:.2f}"
                print(f"{name}: {decibels} dB, {scores['seconds']:.1f} s", flush=True)
                self.tracking.log_result(self.store.folder, name, record, panel)
            else:
                failed[trial.key] = record
        return failed

    def pending(self, trials: Sequence[Trial]) -> list[list[Trial]]:
        """Those that are due, by case."""
        cases = defaultdict(list)
        for trial in filter(self.is_due, {trial.key: trial for trial in trials}.values()):
            cases[trial.case].append(trial)
        return list(cases.values())

    def record(self, trial: Trial) -> Record:
        record = self.store.read(trial.key) or {"error": "not run"}
        return self.store.measure(trial.key, record, self.metrics)


def _runner(jobs: Sequence[sweeps.Job], force: bool) -> _Runner:
    config = jobs[0].config
    for key in _SHARED:
        if any(job.config[key] != config[key] for job in jobs):
            raise AiriError(f"{key} is the same for a whole sweep, and cannot be swept")
    for key in ("l1", "l2"):
        if isinstance(config.get(key), Mapping) and set(config[key]) - {"denoiser"}:
            raise AiriError(f"nothing reads {key}.{min(set(config[key]) - {'denoiser'})}")
    output = Path(str(config["output"] or Path("outputs", str(config["name"]))))
    metrics = as_metrics(built(config["metrics"]))
    require_new_columns(metrics)
    choose_device(check.TEXT("device", config["device"]))
    store, tracking = ResultStore(output.expanduser().absolute()), Tracking.of(config["logger"])
    return _Runner(store, config["device"], tracking, metrics, force)


def _scores(jobs: list[sweeps.Job], runner: _Runner) -> Iterator[dict[str, float]]:
    """Those of the cases of one trial of a search."""
    trials = trials_of(jobs, [override for job in jobs for override in job.label])
    Plan(runner.store.folder).add_apart(trials)
    failures = ChainMap(*map(runner, runner.pending(trials)))
    for trial in trials:
        record = failures.get(trial.key) or runner.record(trial)
        if errors := [record["error"]] if "error" in record else record.get("metric_errors"):
            raise AiriError(f"{describe(trial.entry)}: {errors[0]}")
        yield {k: v for k, v in record["scores"].items() if isinstance(v, int | float)}


def _search(request: sweeps.Request, runner: _Runner, jobs: Sequence[sweeps.Job]) -> int:
    output, config = runner.store.folder, jobs[0].config
    try:
        launching.search(partial(_scores, runner=runner), config["objective"], request, output)
    finally:
        if Plan(output).items():
            Plan(output).add([])
    report.write_report(output, reference=config["reference"])
    return 0


def _sweep(request: sweeps.Request, runner: _Runner, jobs: Sequence[sweeps.Job]) -> int:
    output, trials = runner.store.folder, trials_of(jobs, request.overrides)
    if reference := jobs[0].config["reference"]:
        earlier = [item["entry"]["method"] for item in Plan(output).items()]
        reference = report.choose_reference([*earlier, *(t.label for t in trials)], reference)
    Plan(output).add(trials, reference)
    tasks, unique = runner.pending(trials), {trial.key: trial for trial in trials}
    skies = textwrap.shorten(", ".join(dict.fromkeys(Path(t.case.sky).stem for t in trials)), 80)
    print(f"{sum(map(len, tasks))} of {len(unique)} cases to run, on {skies}", flush=True)
    failures = ChainMap(*launching.launch(runner, tasks, request, output))
    records = [(describe(t.entry), failures.get(k) or runner.record(t)) for k, t in unique.items()]
    # Earlier sweeps into this folder get the new metrics too.
    report.write_report(output, metrics={m.name: m.function for m in runner.metrics})
    failed = all("error" in record for _, record in records)
    for name, record in records:
        for error in [record["error"]] if "error" in record else record.get("metric_errors", ()):
            complain(f"{name}: {error}", "warning" if record.get("unavailable") else "error")
            failed |= not record.get("unavailable")
    return int(failed)


def _print_cost(request: sweeps.Request, jobs: Sequence[sweeps.Job]) -> None:
    """As comments, so that the whole output stays YAML."""
    try:
        trials = trials_of(jobs, request.overrides)
    except NoPaperSkies as error:
        complain(error, "warning")
        count = 1 if jobs[0].config["sky"] else len(paper_skies.SKIES)
        trials = trials_of(jobs, request.overrides, [f"procedural-{k}" for k in range(count)])
    files = {trial.case.sky: trial.case for trial in trials if trial.origin["sky"]}
    shapes = {sky: case.shape for sky, case in files.items()}  # Each file is read once.
    costs = defaultdict(list)
    for trial in trials:
        area = math.prod(shapes.get(trial.case.sky) or trial.case.shape)
        costs[trial.label].append(estimates.method_seconds(trial.method, trial.case, area))
    total = estimates.set_up_seconds({trial.case for trial in trials})
    for label, each in costs.items():
        total += (seconds := sum(filter(None, each)))
        cost = estimates.duration(seconds) if seconds else "of unknown cost"
        print(f"# {' '.join(label.split())}: {len(each):,} cases, {cost}")
    print(f"# {len(trials):,} cases in all: roughly {estimates.duration(total)} on a CPU")


def run(arguments: argparse.Namespace) -> int:
    request = sweeps.Request.of(arguments, "evaluate")
    jobs = request.checked_jobs(_KEYS, _PASSED_ON)
    if arguments.show:
        sweeps.print_jobs(jobs)
        _print_cost(request, jobs)
        return 0
    runner = _runner(jobs, arguments.force)
    output = runner.store.folder
    require_writable_folder(output)
    for name in ("plan.json", *report.FILES):
        require_replaceable(output / name)
    with claiming(output / "results"):  # Not the folder itself, where `airi report` may write.
        status = (_search if request.is_search else _sweep)(request, runner, jobs)
    print(f"Wrote {output / 'report.html'}")
    return status
