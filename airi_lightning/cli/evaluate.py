"""`airi evaluate`."""

import argparse
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from airi_lightning.cli import sweeps
from airi_lightning.cli.process import complain, prepare_process
from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import Case, list_skies
from airi_lightning.evaluation.report import write_report
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.evaluation.store import ResultStore, Trial, describe
from airi_lightning.io.files import require_writable_folder
from airi_lightning.training.tracking import log_result, wandb_arguments

add_arguments = sweeps.add_sweep_arguments


@dataclass(frozen=True)
class _Task:
    """Every trial of one case, so that under any launcher they share its set-up."""

    trials: list[Trial]
    store: ResultStore
    config: sweeps.Config


def _trials(job: sweeps.Job) -> list[Trial]:
    config = job.config
    settings = {key: value for key, value in config["method"].items() if value is not None}
    label = settings.pop("label")
    method = sweeps.instantiate(settings)
    swept = (o for o in job.label if o.lstrip("+").startswith("method.") and "multiple=" not in o)
    variant = " ".join(override.split(".", 1)[1].replace("'", "") for override in swept)
    skies = list_skies(config["skies"], config["sky"], config["procedural_skies"])
    names = [Path(sky).stem for sky in skies]
    if len(set(names)) < len(names):
        raise AiriError(f"{config['skies']}: two skies differ only in their extension")
    cases = (sweeps.instantiate(config["observation"], sky=sky) for sky in skies)
    return [Trial(case, method, label, variant) for case in cases]


def _run_task(task: _Task) -> None:
    prepare_process()
    store, bench = task.store, Bench(task.trials[0].case, task.config["device"])
    for trial in task.trials:
        record, name = store.run(trial, bench), describe(trial.entry)
        if scores := record.get("scores"):
            numbers = f"{scores['snr']:.2f} / {scores['log_snr']:.2f} dB, {scores['seconds']:.1f} s"
            print(f"{name}: {numbers}", flush=True)
            tracking = wandb_arguments(task.config["logger"], store.folder, name, store.folder.name)
            if tracking["mode"] != "disabled":
                log_result(tracking, record, store.panel(trial.key))


def run(arguments: argparse.Namespace) -> int:
    jobs = sweeps.plan("evaluate", arguments.overrides, arguments.multirun)
    if arguments.show:
        sweeps.print_jobs(jobs)
        return 0
    config = jobs[0].config
    output = Path(config["output"] or Path("outputs", config["name"])).expanduser().absolute()
    require_writable_folder(output)
    # One Case object for each case, so that its sky is read once.
    cases: dict[Case, Case] = {}
    trials = [
        replace(t, case=cases.setdefault(t.case, t.case)) for job in jobs for t in _trials(job)
    ]
    store, unique = ResultStore(output), {trial.key: trial for trial in trials}
    store.plan(trials)
    pending = defaultdict(list)
    for key, trial in unique.items():
        if not store.is_done(key):
            pending[trial.case].append(trial)
    print(f"{sum(map(len, pending.values()))} of {len(unique)} cases to run", flush=True)
    tasks = [_Task(group, store, config) for group in pending.values()]
    sweeps.launch(_run_task, tasks, arguments.overrides, output)
    write_report(output, output)
    records = {key: store.read(key) or {"error": "not run"} for key in unique}
    failed = [key for key, record in records.items() if "error" in record]
    for key in failed:
        kind = "warning" if records[key].get("unavailable") else "error"
        complain(f"{describe(unique[key].entry)}: {records[key]['error']}", kind)
    print(f"Wrote {output / 'report.html'}")
    return int(len(failed) == len(unique) or any(not records[k].get("unavailable") for k in failed))
