"""Jobs to Hydra's launcher and sweeper plug-ins."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from airi_lightning import plugins
from airi_lightning import validation as check
from airi_lightning.cli.hydra.sweeps import Job, Request, is_basic, key_of, quote
from airi_lightning.cli.process import prepare_process
from airi_lightning.evaluation.extra_metrics import higher_is_better

Task = TypeVar("Task")
Result = TypeVar("Result")
Scores = Callable[[list[Job]], Iterable[Mapping[str, float]]]  # Of each run or case.


def _master(request: Request, folder: Path) -> DictConfig:
    quiet = ["hydra/job_logging=none", "hydra.output_subdir=null"]
    quiet = [o for o in quiet if key_of(o) not in map(key_of, request.overrides)]
    return request.master(*quiet, f"hydra.sweep.dir={quote(str(folder))}")


def _drive(
    make: Callable[..., Any],
    master: DictConfig,
    job: Callable[[DictConfig], Any],
    start: Callable[[Any], Result],
) -> Result:
    """Make a launcher or a sweeper around `job`, and `start` it."""
    allowed, callbacks = plugins.allowed_by_user(), Callbacks(master)

    def in_any_process(config: DictConfig) -> Any:
        with warnings.catch_warnings(), plugins.allowing(allowed):
            prepare_process()
            return job(config)

    context = HydraContext(GlobalHydra.instance().config_loader(), callbacks)
    callbacks.on_multirun_start(master)
    result = start(make(hydra_context=context, task_function=in_any_process, config=master))
    callbacks.on_multirun_end(master)
    return result


def launch(
    run: Callable[[Task], Result], tasks: Sequence[Task], request: Request, output: Path
) -> list[Result]:
    """Run the tasks here in turn, or through the launcher that `hydra/launcher=` names."""
    with request.composing():
        master = _master(request, output / "launcher")
        if tasks and not is_basic(master.hydra.launcher):
            choice = list(master.hydra.overrides.task)
            batch = [[*choice, f"++task={index}"] for index in range(len(tasks))]
            returns = _drive(
                Plugins.instance().instantiate_launcher,
                master,
                lambda config: run(tasks[config.task]),
                lambda launcher: launcher.launch(batch, initial_job_idx=0),
            )
            return [each.return_value for each in returns]
    return [run(task) for task in tasks]


def search(scores: Scores, objective: str, request: Request, output: Path) -> None:
    """Let the sweeper plug-in choose overrides, by the mean `objective` that each choice gives."""
    objective = check.TEXT("objective", objective)
    fixed = set(map(key_of, request.fixed_part().task_overrides()))

    def trial(_: DictConfig) -> float:
        overrides = list(HydraConfig.get().overrides.task)
        chosen = tuple(override for override in overrides if key_of(override) not in fixed)
        jobs = request.with_task(overrides).jobs()
        found = scores([replace(job, label=(*chosen, *job.label)) for job in jobs])
        return fmean(each[check.choice(each)("objective", objective)] for each in found)

    with request.composing():
        master = _master(request, output / "search")
        directed = "hydra.sweeper.direction" in map(key_of, request.overrides)
        if "direction" in master.hydra.sweeper and not directed and higher_is_better(objective):
            master.hydra.sweeper.direction = "maximize"  # Optuna's default would seek the worst.
        _drive(
            Plugins.instance().instantiate_sweeper,
            master,
            trial,
            lambda sweeper: sweeper.sweep(arguments=request.task_overrides()),
        )
