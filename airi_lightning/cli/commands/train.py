"""`airi train`."""

import argparse
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from omegaconf import DictConfig, OmegaConf, open_dict
from pytorch_lightning.loggers import Logger

from airi_lightning import plugins
from airi_lightning import validation as check
from airi_lightning.cli.hydra import launching, sweeps
from airi_lightning.cli.process import complain
from airi_lightning.errors import AiriError, AiriWarning, DiskFull
from airi_lightning.instantiation import built, instantiate, targets_in
from airi_lightning.io.files import fingerprint
from airi_lightning.io.output.writing import claiming, require_writable_folder
from airi_lightning.methods import takes
from airi_lightning.networks.shelves import write_shelf
from airi_lightning.networks.weights import read_weights
from airi_lightning.training.fitting import Parts, fit
from airi_lightning.training.network_module import NetworkModule
from airi_lightning.training.processes import is_first_process
from airi_lightning.training.runs import Run, lasting_settings
from airi_lightning.training.tracking import Tracking

add_arguments = sweeps.add_sweep_arguments

_KEYS = (
    *("name", "output", "seed", "sigma", "multiple", "keep_best", "keep_best_mode", "objective"),
    *("model", "data", "trainer", "callbacks", "logger"),
)
_PASSED_ON = ("network", "database")
_RARE_COMPARISON = {"every_n_epochs": 1000}


def _adjust(config: DictConfig, recipe: str | None) -> None:
    config.sigma = check.positive()("sigma", config.get("sigma"))
    config.sigma *= check.positive()("multiple", config.get("multiple"))
    # A built-in recipe's word on a part that the user has replaced.
    callbacks, network = config.get("callbacks"), config.get("network")
    with open_dict(config):
        if callbacks and OmegaConf.select(config, "callbacks.comparison") == _RARE_COMPARISON:
            del callbacks["comparison"]
        own = recipe == "smoke" and isinstance(network, DictConfig) and network.get("_target_")
        if own and network.get("width") == 8 and not takes(plugins.resolve(own), "width"):
            del network["width"]


def _folder_name(label: Sequence[str]) -> str:
    """Readable, and free of the characters that Hydra and shells trip on."""
    plain = "_".join(label).replace("=", "-")
    name = re.sub(r"[^\w.+-]", "", plain, flags=re.ASCII)[:80]
    return name if name == plain else f"{name}-{fingerprint(label)[:8]}"


def _run_of(job: sweeps.Job, output: Path) -> Run:
    return Run(job.config, output / _folder_name(job.label), job.recipe)


def _module(settings: Any) -> NetworkModule:
    settings = dict(check.MAPPING("model", settings))
    for key in ("optimizer", "scheduler"):  # Their first argument comes later.
        if isinstance(settings.get(key), Mapping):
            settings[key] = {"_partial_": True, **settings[key]}
    if isinstance(settings.get("loss"), str) and "." in settings["loss"]:
        settings["loss"] = {"_target_": settings["loss"]}
    wanted = "a DenoiserModule, a UNetModule or a subclass (others train under a plain Trainer)"
    return instantiate(settings, "model", NetworkModule, wanted)


def _parts(config: Mapping[str, Any]) -> Parts:
    pl.seed_everything(check.integer(0, 2**32 - 1)("seed", config["seed"]), verbose=False)
    module = _module(config["model"])
    wanted = "a LightningDataModule (PairDataModule wraps a dataset)"
    data = instantiate(config["data"], "data", pl.LightningDataModule, wanted)
    listed = check.MAPPING("callbacks", config["callbacks"] or {})
    callbacks = [
        instantiate(settings, f"callbacks.{name}", pl.Callback, "a Callback")
        for name, settings in ({"own": listed} if "_target_" in listed else listed).items()
        if settings is not None
    ]
    logger = check.MAPPING("logger", config["logger"])
    own = "_target_" in logger
    chosen = instantiate(logger, "logger", Logger, "a Logger") if own else Tracking.of(logger)
    trainer = check.MAPPING("trainer", config["trainer"])
    arguments = built({key: value for key, value in trainer.items() if key != "_target_"})
    skies = config["data"].get("skies")
    pictures_only = isinstance(skies, Mapping) and skies.get("procedural_share") == 0
    if pictures_only and not (skies.get("database") or skies.get("dataset")):
        message = "no database= was given, so this run trains on procedural skies, not on pictures"
        warnings.warn(message, AiriWarning, stacklevel=1)
    return Parts(module, data, callbacks, chosen, arguments)


def _train(run: Run, group: str, force: bool) -> None:
    # The user named these classes, so the run may read them back from its own files.
    named = [plugins.name_of(plugins.resolve(t)) for t in targets_in(run.config.get("network"))]
    with plugins.allowing(named):
        fit(_parts(run.config), run, group, force)


def _succeeds(run: Run, group: str, force: bool) -> bool:
    try:
        _train(run, group, force)
    except DiskFull:
        raise
    except Exception as error:  # One failed job must not stop the rest of a sweep.
        complain(error)
        return False
    return True


def _scores(jobs: list[sweeps.Job], output: Path, force: bool) -> Iterator[dict[str, float]]:
    """Those of one trial of a search."""
    for run in (_run_of(job, output) for job in jobs):
        _train(run, output.name, force)
        yield (run.stored() or {}).get("scores", {})


def _write_shelves(jobs: Sequence[sweeps.Job], done: Sequence[bool], output: Path) -> None:
    """One for each value of whatever else was swept, if all of its levels were trained."""
    groups = defaultdict(list)
    for job, succeeded in zip(jobs, done, strict=True):
        rest = tuple(o for o in job.label if sweeps.key_of(o) not in ("sigma", "multiple"))
        trained = succeeded and not job.config["trainer"].get("fast_dev_run")
        groups[rest].append((job.config["sigma"], output / _folder_name(job.label), trained))
    if len(groups) == len(jobs) == len({job.config["sigma"] for job in jobs}):
        groups = defaultdict(list, {(): sum(groups.values(), [])})  # Another key sets σ.
    for rest, runs in groups.items():
        levels = {sigma: folder for sigma, folder, _ in runs}
        whole = len(levels) > 1 and all(trained for *_, trained in runs)
        if whole and all("sigma" in read_weights(folder)[0] for folder in levels.values()):
            folder = output / f"shelf-{_folder_name(rest)}" if rest else output
            print(f"Shelf: {write_shelf(folder / 'shelf.json', list(levels.values()))}")


def run(arguments: argparse.Namespace) -> int:
    request = sweeps.Request.of(arguments, "train", adjust=_adjust)
    jobs = request.checked_jobs(_KEYS, _PASSED_ON)
    if arguments.show:
        sweeps.print_jobs(jobs)
        return 0
    first = jobs[0].config
    # No timestamp, so that the same command finds its checkpoint again.
    default = f"{first['name']}-{fingerprint([lasting_settings(job.config) for job in jobs])[:8]}"
    output = Path(str(first["output"] or Path("outputs", "train", default))).expanduser().absolute()
    require_writable_folder(output)
    if request.is_search:
        with claiming(output):
            scores = partial(_scores, output=output, force=arguments.force)
            launching.search(scores, first["objective"], request, output)
        return 0
    runs = [_run_of(job, output) for job in jobs]
    # Each run claims its own folder, in whichever process trains it.
    with claiming(output) if len(runs) > 1 and is_first_process() else nullcontext():
        train = partial(_succeeds, group=output.name, force=arguments.force)
        done = launching.launch(train, runs, request, output)
        if is_first_process():
            _write_shelves(jobs, done, output)
    failed = [run.folder.name for run, succeeded in zip(runs, done, strict=True) if not succeeded]
    if failed and len(runs) > 1:
        raise AiriError(f"{len(failed)} of {len(runs)} runs failed: {', '.join(failed)}")
    return 1 if failed else 0
