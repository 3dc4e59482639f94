"""The jobs of `airi evaluate` as trials: methods on cases."""

import inspect
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from airi_lightning import plugins
from airi_lightning import validation as check
from airi_lightning.cli.hydra.sweeps import Job, key_of
from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import Case, list_skies
from airi_lightning.evaluation.trials import Trial
from airi_lightning.instantiation import SPECIAL, arguments_of, instantiate, leaves
from airi_lightning.methods import make_method, takes
from airi_lightning.methods.registry import Kind

MAX_CASES = 100_000


class _Choice(NamedTuple):
    """A job's method, with the settings that apply to it and the names of those that do not."""

    label: str
    kind: Kind
    settings: dict[str, Any]
    foreign: set[str]


def _choice(job: Job) -> _Choice:
    config = job.config["method"]
    if not isinstance(config, Mapping) or "_target_" not in config:
        raise check.refusal("method", "a config with a _target_", config)
    kind = plugins.resolve(config["_target_"])
    if not callable(kind):
        raise AiriError(f"{config['_target_']} is not a method: it cannot be called")
    settings = {key: value for key, value in config.items() if key != "label"}
    if settings.get("multiple") is None and takes(kind, "multiple"):
        settings["multiple"] = job.config["multiple"]
    settings = {key: value for key, value in settings.items() if value is not None}
    foreign = {key for key in settings if not key.startswith("_") and not takes(kind, key)}
    kept = {key: value for key, value in settings.items() if key not in foreign}
    label = config.get("label") or config["_target_"].rpartition(".")[2]
    return _Choice(str(label), kind, kept, foreign)


def _require_applied(jobs: Sequence[Job], choices: Sequence[_Choice], given: set[str]) -> None:
    """A setting goes to the methods that have it, but at least one must."""
    everywhere = set.intersection(*(set(job.config["method"]) for job in jobs))
    for choice in choices:  # What only some jobs have comes from the method's own file.
        for key in sorted(choice.foreign - everywhere - {"multiple"}):
            raise AiriError(f"nothing reads method.{key}: it is no setting of {choice.label}")
    asked = {key for choice in choices for key in choice.foreign}
    asked |= {"multiple"} & given if jobs[0].config["multiple"] is not None else set()
    for key in sorted(asked):
        if not any(takes(choice.kind, key) for choice in choices):
            labels = " or ".join(dict.fromkeys(choice.label for choice in choices))
            raise AiriError(f"nothing reads method.{key}: it is no setting of {labels}")


def _differing(choices: Iterable[_Choice]) -> dict[str, list[str]]:
    """The settings in which they differ, each with its values."""
    flats = [dict(leaves(choice.settings)) for choice in choices]
    keys = {key: None for flat in flats for key in flat}
    values = {key: sorted({str(flat.get(key, "default")) for flat in flats}) for key in keys}
    return {key: each for key, each in values.items() if len(each) > 1}


def _variant(choice: _Choice, job: Job, apart: Collection[str], varying: Mapping[str, Any]) -> str:
    """Every setting that is not the method's default, was swept, or sets it `apart` from a rival.

    One that is `varying` only with the observation, such as a UNet for each ΔT, gives all of its
    values, so that its rows stay one curve.
    """
    swept = {key_of(override).removeprefix("method.") for override in job.label}
    defaults = {k: p.default for k, p in inspect.signature(choice.kind).parameters.items()}
    shown = {
        key: value
        for key, value in leaves(choice.settings)
        if key in apart or key in swept or value != defaults.get(key)
    }
    shown |= {key: "|".join(values) for key, values in varying.items() if key not in apart}
    hidden = ("multiple", *SPECIAL)
    return " ".join(f"{key}={value}" for key, value in shown.items() if key not in hidden)


def _skies(config: Mapping[str, Any]) -> list[str]:
    text = check.optional(check.TEXT)
    count = check.integer(1, MAX_CASES)("procedural_skies", config["procedural_skies"])
    skies = list_skies(text("skies", config["skies"]), text("sky", config["sky"]), count)
    if len({Path(sky).stem for sky in skies}) < len(skies):
        raise AiriError(f"{config['skies']}: two skies differ only in their extension")
    return skies


def _case(observation: Any, sky: str) -> Case:
    if isinstance(observation, Mapping) and "sky" in observation:
        raise AiriError("nothing reads observation.sky; set sky or skies")
    return instantiate(observation, "observation", Case, "a Case", sky=sky)


def trials_of(
    jobs: Sequence[Job], overrides: Sequence[str], stand_ins: Sequence[str] = ()
) -> list[Trial]:
    """`stand_ins` replace every job's skies."""
    choices, given = [_choice(job) for job in jobs], set(map(key_of, overrides))
    _require_applied(jobs, choices, given)
    if "procedural_skies" in given and all(job.config["skies"] for job in jobs):
        raise AiriError("nothing reads procedural_skies unless skies=null")
    skies, total = [], 0
    for job in jobs:
        skies.append(stand_ins or _skies(job.config))
        if (total := total + len(skies[-1])) > MAX_CASES:
            raise AiriError(f"these jobs and skies give more than the limit of {MAX_CASES:,} cases")
    observed = [repr(job.config["observation"]) for job in jobs]
    labelled, rivals = defaultdict(list), defaultdict(list)
    for choice, observation in zip(choices, observed, strict=True):
        labelled[choice.label].append(choice)
        rivals[choice.label, observation].append(choice)
    varying = {label: _differing(group) for label, group in labelled.items()}
    apart = {key: _differing(group) for key, group in rivals.items()}
    cases: dict[tuple[str, str], Case] = {}  # One object for each, so that its sky is read once.
    trials = []
    for job, choice, observation, its_skies in zip(jobs, choices, observed, skies, strict=True):
        method = make_method(choice.kind, arguments_of(choice.settings))
        variant = _variant(choice, job, apart[choice.label, observation], varying[choice.label])
        for sky in its_skies:
            if (observation, sky) not in cases:
                cases[observation, sky] = _case(job.config["observation"], sky)
            case = cases[observation, sky]
            trials.append(Trial(case, method, choice.label, variant, choice.settings))
    return trials
