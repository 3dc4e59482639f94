"""Hydra overrides to a list of plain job configs, and those jobs to a Hydra launcher."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from airi_lightning.errors import AiriError

CONFIG_MODULE = "airi_lightning.conf"
# Their values are the user's paths or names, which Hydra's grammar would refuse or reinterpret.
TEXT_KEYS = {
    *("output", "database", "skies", "sky", "array", "denoiser", "weights", "initial_weights"),
    *("executable", "project", "group"),
}

Config = dict[str, Any]
Task = TypeVar("Task")


@dataclass(frozen=True)
class Job:
    """`label` holds the overrides that set this job apart from the rest of its sweep."""

    config: Config
    label: tuple[str, ...]


def add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over a,b,c values")
    parser.add_argument("--show", action="store_true", help="print each job's config and stop")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")


def print_jobs(jobs: Sequence[Job]) -> None:
    import yaml

    print(yaml.safe_dump_all([job.config for job in jobs], allow_unicode=True, sort_keys=False))


def _quote(text: str) -> str:
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _protected(override: str, multirun: bool) -> str:
    key, _, value = override.partition("=")
    name = _key(override).rpartition(".")[2]
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if name not in TEXT_KEYS or value in ("", "null") or quoted:
        return override
    whole = not multirun or name == "output" or Path(value).expanduser().exists()
    return f"{key}={','.join(map(_quote, [value] if whole else value.split(',')))}"


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = error.__cause__ or error
        if isinstance(cause, AiriError | OSError):
            raise cause from None
        text = str(error).split("Config search path")[0].split("See https://")[0]
        raise AiriError(f"bad setting: {text}") from error


def instantiate(config: Config, **extra: Any) -> Any:
    """Build `_target_` from plain values. Hydra's own `instantiate` would resolve `${` again."""
    settings = {key: value for key, value in config.items() if key != "_target_"}
    with _plain_errors():
        target = hydra.utils.get_object(config["_target_"])
    try:
        return target(**settings, **extra)
    except TypeError as error:
        raise AiriError(f"bad setting for {target.__name__}: {error}") from error


def _combinations(overrides: Sequence[str]) -> list[list[str]]:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return BasicSweeper.split_arguments(parsed, None)[0]


def plan(
    config_name: str,
    overrides: Sequence[str],
    multirun: bool,
    adjust: Callable[[DictConfig], None] = lambda config: None,
) -> list[Job]:
    """Every job of a sweep. A config's own `sweep` list adds overrides that the user's replace."""
    given = [_protected(o, multirun) for o in overrides if not _key(o).startswith("hydra")]
    with _plain_errors(), hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        if not multirun and len(_combinations(given)) > 1:
            raise AiriError("a list of values needs -m")
        # Only the keys that choose the grid: others may refer to groups that the grid selects.
        choosing = [o for o in given if _key(o) in ("experiment", "grid", "recipe")]
        sweeps: list[list[str]] = []
        for choice in _combinations(choosing):
            own = hydra.compose(config_name, choice).sweep
            kept = [o for o in own if _key(o) not in map(_key, given)]
            sweeps += _combinations(choice + kept + [o for o in given if o not in choosing])
        jobs = []
        for combination in sweeps:
            config = hydra.compose(config_name, combination)
            adjust(config)
            plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            label = tuple(o for o in combination if not all(o in other for other in sweeps))
            jobs.append(Job({k: v for k, v in plain.items() if k not in ("sweep", "grids")}, label))
    return jobs


def launch(
    run: Callable[[Task], None], tasks: Sequence[Task], overrides: Sequence[str], output: Path
) -> None:
    """Run the tasks here in turn, or through the launcher that `hydra/launcher=` names."""
    settings = [override for override in overrides if _key(override).startswith("hydra")]
    if not tasks or not any(_key(override) == "hydra/launcher" for override in settings):
        for task in tasks:
            run(task)
        return
    with _plain_errors(), hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        hydra.compose("launch", settings, return_hydra_config=True)

    @hydra.main(f"pkg://{CONFIG_MODULE}", "launch", version_base="1.3")
    def job(config: DictConfig) -> None:
        run(tasks[config.task])

    folder = _quote(str(output.absolute() / "launcher"))
    command = sys.argv
    sys.argv = [command[0], "-m", f"hydra.sweep.dir={folder}", *settings]
    sys.argv.append(f"task=range({len(tasks)})")
    try:
        job()
    finally:
        sys.argv = command
