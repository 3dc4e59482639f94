"""Hydra overrides to a list of plain job configs."""

import argparse
import copy
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice, product
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from airi_lightning.cli.hydra.config_files import (
    reading_own_files,
    require_resolvable,
    require_shallow,
)
from airi_lightning.errors import AiriError

_CONFIGS = "airi_lightning.conf"
MAX_JOBS = 10_000
# Their values are the user's paths or names, which Hydra's grammar would refuse or reinterpret.
TEXT_KEYS = {
    *("output", "database", "skies", "sky", "array", "denoiser", "weights", "initial_weights"),
    *("executable", "project", "group", "entity", "label", "reference"),
}
# They choose the grid. Other overrides may refer to groups that the grid selects.
_CHOOSING = ("experiment", "grid", "recipe")
_ALWAYS_READ = r"hydra[./](launcher|sweeper|searchpath|mode|run\.dir|sweep\.dir)"

Config = dict[str, Any]
Label = tuple[str, ...]
Adjust = Callable[[DictConfig, str | None], None]  # Of a config and its recipe's name.


@dataclass(frozen=True)
class Job:
    """`label` holds the overrides that set it apart from the rest of its sweep.

    `referred_to` has the top-level keys that its interpolations read.
    """

    config: Config
    label: Label
    referred_to: frozenset[str] = frozenset()
    recipe: str | None = None


def add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-m", "--multirun", action="store_true", help="sweep over a,b,c values")
    add("--show", action="store_true", help="print each job's config, and any cost, and stop")
    add("--config-dir", "-cd", type=Path, metavar="DIR", help="your configs, which come first")
    add("--config-name", "-cn", metavar="NAME", help="your own primary config")
    add("--force", action="store_true", help="do again what the output folder holds already")
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")


def print_jobs(jobs: Sequence[Job]) -> None:
    configs, dumper = [job.config for job in jobs], getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    print(yaml.dump_all(configs, Dumper=dumper, allow_unicode=True, sort_keys=False))


def quote(text: str) -> str:
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _is_hydras(override: str) -> bool:
    return bool(re.match(r"hydra[./]", key_of(override)))


def _protected(override: str, multirun: bool) -> str:
    key, _, value = override.partition("=")
    if key.lstrip("+").startswith("method."):  # It applies to the methods that have the setting.
        key = f"++{key.lstrip('+')}"
    name = key_of(override).rpartition(".")[2]
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if name not in TEXT_KEYS or value in ("", "null") or quoted or "_target_" in value:
        return key + override[override.find("=") :] if "=" in override else override
    whole = not multirun or name == "output" or Path(value).expanduser().exists()
    return f"{key}={','.join(map(quote, [value] if whole else value.split(',')))}"


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "provider=hydra.searchpath.* is not available")
            yield
    except RecursionError:
        raise AiriError("bad setting: a config includes or interpolates itself") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UserWarning) as error:
        cause = error.__cause__
        if isinstance(cause, AiriError | OSError):
            raise cause from None
        text = str(error).split("Config search path")[0].split("See https://")[0]
        raise AiriError(f"bad setting: {text}") from error


def _parsed(overrides: Sequence[str]) -> list[Override]:
    for override in overrides:
        require_shallow(override)
    loader = GlobalHydra.instance().config_loader()
    return OverridesParser.create(loader).parse_overrides(list(overrides))


def _require_few(count: int, cause: str) -> None:
    if count > MAX_JOBS:
        raise AiriError(f"{cause[:200]} gives more than a sweep's limit of {MAX_JOBS:,} jobs")


def _values(override: Override) -> list[str]:
    value = override.value()
    # A range is measured before it is listed, which shuffling would do in full.
    listed = value.range() if isinstance(value, RangeSweep) else override.sweep_iterator()
    _require_few(len(list(islice(listed, MAX_JOBS + 1))), str(override.input_line))
    if not (values := list(override.sweep_string_iterator())):
        raise AiriError(f"{override.input_line} gives no value")
    return values


def _combinations(overrides: Sequence[str]) -> list[list[str]]:
    choices = {}
    for override in _parsed(overrides):
        key = override.get_key_element()
        if not override.is_sweep_override():
            whole = f"{key}={override.get_value_element_as_str()}"
            choices[key] = [str(override.input_line) if override.is_delete() else whole]
        elif override.is_discrete_sweep():
            choices[key] = [f"{key}={value}" for value in _values(override)]
        else:
            raise AiriError(f"{override.input_line} needs a sweeper, such as hydra/sweeper=optuna")
    swept = " × ".join(key for key, values in choices.items() if len(values) > 1)
    _require_few(math.prod(map(len, choices.values())), swept)
    return [list(combination) for combination in product(*choices.values())]


def is_basic(plugin: DictConfig) -> bool:
    """Whether a launcher or sweeper is Hydra's default."""
    return not plugin._target_.startswith("hydra_plugins.")


def _chosen_folder(settings: DictConfig) -> str | None:
    """`hydra.run.dir` or `hydra.sweep.dir`, unless it is Hydra's dated default."""
    for node in (settings.sweep, settings.run):
        raw: Any = OmegaConf.to_container(node)
        if not str(raw["dir"]).endswith("/${now:%Y-%m-%d}/${now:%H-%M-%S}"):
            return str(node.dir)
    return None


def _unresolved(config: DictConfig) -> Any:
    return {k: v for k, v in OmegaConf.to_container(config).items() if k != "hydra"}  # type: ignore[union-attr]


def _own_sweep(config: DictConfig) -> list[str]:
    """The overrides that a config's `sweep` list and `hydra.sweeper.params` add."""
    sweeper, own = config.hydra.sweeper, config.get("sweep") or []
    params = (sweeper.params or {}) if is_basic(sweeper) else {}
    if not OmegaConf.is_list(own) and own or not all(isinstance(item, str) for item in own):
        raise AiriError("sweep must be a list of overrides, such as ['seed=0,1']")
    return [*own, *(f"{key}={value}" for key, value in params.items())]


def _jobs(
    config: DictConfig, changes: Mapping[Label, Config], adjust: Adjust
) -> Iterator[tuple[Label, Job]]:
    """A job for each label, from the composed config with that label's values in it."""
    HydraConfig.instance().set_config(config)  # For ${hydra:...}.
    try:
        raw, recipe = _unresolved(config), config.hydra.runtime.choices.get("recipe")
        raw = {key: value for key, value in raw.items() if key not in ("sweep", "grids")}
        shared = OmegaConf.create(raw)  # Every label sets the same keys.
        for label, values in changes.items():
            own = shared if adjust is _unchanged else copy.deepcopy(shared)
            for key, value in values.items():
                OmegaConf.update(own, key, value, merge=False)
            adjust(own, recipe)
            references = re.findall(r"\$\{(?:[\w.]+:)?\.*(\w+)", str(OmegaConf.to_container(own)))
            plain: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
            plain["output"] = plain.get("output") or _chosen_folder(config.hydra)
            yield label, Job(plain, label, frozenset(references), recipe)
    finally:
        HydraConfig.instance().cfg = None


def _plain_values(overrides: Collection[str]) -> dict[str, tuple[str, Any]]:
    """The key and value of each override that only sets a number or a word."""
    loader, found = GlobalHydra.instance().config_loader(), {}
    is_group = cache(lambda key: bool(loader.get_group_options(key)))
    for text, override in zip(overrides, _parsed(list(overrides)), strict=True):
        key, value = override.get_key_element().lstrip("+"), override.value()
        simple = isinstance(value, int | float | str) and "${" not in text
        if simple and re.fullmatch(r"[\w.]+", key) and not is_group(key):
            found[text] = key, value
    return found


def _search_first(folder: Path) -> None:
    """So that no file of the user's is hidden by one of ours."""
    loader: Any = GlobalHydra.instance().config_loader()
    loader.get_search_path().prepend("--config-dir", f"file://{folder}", SearchPathQuery("main"))
    loader.repository.initialize_sources(loader.get_search_path())


def _unchanged(config: DictConfig, recipe: str | None) -> None:
    pass


@dataclass(frozen=True)
class Request:
    """A command's overrides. `adjust` changes each composed config before it is resolved."""

    config_name: str
    overrides: Sequence[str]
    multirun: bool = False
    adjust: Adjust = _unchanged
    folder: Path | None = None

    @staticmethod
    def of(arguments: argparse.Namespace, default_name: str, **settings: Any) -> "Request":
        folder = arguments.config_dir and arguments.config_dir.expanduser().absolute()
        for override in filter(_is_hydras, arguments.overrides):
            require_shallow(override)
        if folder and not folder.is_dir():
            raise AiriError(f"--config-dir {arguments.config_dir}: no such folder")
        name = arguments.config_name or default_name
        return Request(name, arguments.overrides, arguments.multirun, folder=folder, **settings)

    @contextmanager
    def composing(self) -> Iterator[None]:
        with plain_errors():
            if GlobalHydra.instance().is_initialized():  # As in a sweeper's trial.
                yield
                return
            with reading_own_files(), hydra.initialize_config_module(_CONFIGS, version_base="1.3"):
                if self.folder:
                    _search_first(self.folder)
                yield

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        settings = filter(_is_hydras, self.overrides)
        loader = GlobalHydra.instance().config_loader()
        for override in overrides:
            key = key_of(override)
            if override.endswith("=null") and loader.get_group_options(key):
                raise AiriError(f"{key} must be one of {', '.join(loader.get_group_options(key))}")
        config = hydra.compose(self.config_name, [*settings, *overrides], return_hydra_config=True)
        require_resolvable(_unresolved(config))
        return config

    def task_overrides(self, multirun: bool = True) -> list[str]:
        return [_protected(o, multirun) for o in self.overrides if not _is_hydras(o)]

    def master(self, *extra: str) -> DictConfig:
        """The config of the first grid, which names the launcher and the sweeper."""
        choosing = [o for o in self.task_overrides() if key_of(o) in _CHOOSING]
        master = self.compose([*_combinations(choosing)[0], *extra])
        if is_basic(master.hydra.launcher) and is_basic(master.hydra.sweeper):
            for key in map(key_of, filter(_is_hydras, self.overrides)):
                if not re.match(_ALWAYS_READ, key):
                    raise AiriError(f"nothing reads {key} without a launcher or a sweeper")
        return master

    @cached_property
    def is_search(self) -> bool:
        """Whether a sweeper plug-in chooses the jobs."""
        with self.composing():
            return not is_basic(self.master().hydra.sweeper)

    def with_task(self, overrides: Sequence[str]) -> "Request":
        return replace(self, overrides=[*filter(_is_hydras, self.overrides), *overrides])

    def fixed_part(self) -> "Request":
        """Without what a sweeper is to choose."""
        with self.composing():
            given = self.task_overrides()
            pairs = zip(given, _parsed(given), strict=True)
            return self.with_task([text for text, o in pairs if not o.is_sweep_override()])

    def jobs(self) -> list[Job]:
        """A config's own sweep adds overrides, and the user's win."""
        with self.composing():
            master = self.master()
            multirun = self.multirun or master.hydra.mode == RunMode.MULTIRUN
            given = self.task_overrides(multirun or bool(_own_sweep(master)))
            if not (multirun or _own_sweep(master)) and len(_combinations(given)) > 1:
                raise AiriError("a list of values needs -m")
            choosing = [o for o in given if key_of(o) in _CHOOSING]
            sweeps: list[list[str]] = []
            for choice in _combinations(choosing):
                own = _own_sweep(self.compose(choice))
                kept = [_protected(o, True) for o in own if key_of(o) not in map(key_of, given)]
                sweeps += _combinations(choice + kept + [o for o in given if o not in choosing])
                _require_few(len(sweeps), " ".join(choosing))
            return self._composed(sweeps)

    def _composed(self, sweeps: Sequence[Sequence[str]]) -> list[Job]:
        """Composing is slow, so jobs that differ only in plain values share one composition."""
        common = set.intersection(*map(set, sweeps))
        labels = [tuple(o for o in each if o not in common) for each in sweeps]
        plain = _plain_values({o for label in labels for o in label})
        alike = defaultdict(list)
        for label, each in zip(labels, sweeps, strict=True):
            alike[tuple(key_of(o) if o in plain else o for o in each)].append((label, each))
        jobs: dict[Label, Job] = {}
        for group in alike.values():
            config = self.compose(group[0][1])
            changes = {label: dict(plain[o] for o in label if o in plain) for label, _ in group}
            if not re.search(r"\$\{hydra:", str(_unresolved(config))):
                jobs.update(_jobs(config, changes, self.adjust))
                continue
            for label, each in group:  # Hydra's own values differ from job to job.
                jobs.update(_jobs(self.compose(each), {label: {}}, self.adjust))
        return [jobs[label] for label in labels]

    def checked_jobs(self, known: Collection[str], passed_on: Collection[str]) -> list[Job]:
        """Those of a sweep, or of a search's fixed part. A setting that nothing reads is refused.

        `passed_on` keys act only through interpolation.
        """
        jobs = (self.fixed_part() if self.is_search else self).jobs()
        read = {key for job in jobs for key in job.referred_to}
        if lacking := [key for job in jobs for key in known if key not in job.config]:
            raise AiriError(f"the config lacks the setting {lacking[0]}")
        present = {key for job in jobs for key in job.config} - {*known, *passed_on}
        overridden = {re.split("[./]", key_of(o))[0] for o in self.overrides if "=null" not in o}
        if unread := (present | (overridden & set(passed_on))) - read:
            raise AiriError(f"nothing reads the setting {min(unread)}")
        return jobs


def plan(config_name: str, overrides: Sequence[str], multirun: bool) -> list[Job]:
    return Request(config_name, overrides, multirun).jobs()
