"""The jobs of `airi evaluate` as trials: methods on cases."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from airi_lightning import plugins
from airi_lightning import validation as check
from airi_lightning.cli.building import arguments_of, instantiate
from airi_lightning.cli.sweeps import Job, key_of
from airi_lightning.errors import AiriError
from airi_lightning.evaluation.cases import Case, list_skies
from airi_lightning.evaluation.trials import Trial
from airi_lightning.methods import make_method, takes
from airi_lightning.methods.registry import Kind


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


def _flat(settings: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, Mapping)
        flat |= _flat(value, f"{path}{key}.") if nested else {f"{path}{key}": value}
    return flat


def _variant(choice: _Choice, job: Job, rivals: Sequence[_Choice]) -> str:
    """The settings that were swept, and any other in which methods of one label differ."""
    own, others = _flat(choice.settings), [_flat(rival.settings) for rival in rivals]
    swept = [override.replace("'", "").partition("=") for override in job.label]

    def is_swept(key: str, value: Any) -> bool:
        """By its own key, or by one that it is interpolated from, such as `l1.denoiser`."""
        return any(
            key_of(name) == f"method.{key}"
            or (text == str(value) and key_of(name).split(".")[0] in job.referred_to - {"multiple"})
            for name, _, text in swept
        )

    return " ".join(
        f"{key}={value}"
        for key, value in own.items()
        if key != "multiple" and (is_swept(key, value) or any(o.get(key) != value for o in others))
    )


def _cases(config: Mapping[str, Any]) -> list[Case]:
    text = check.optional(check.TEXT)
    count = check.integer(1, 10**6)("procedural_skies", config["procedural_skies"])
    skies = list_skies(text("skies", config["skies"]), text("sky", config["sky"]), count)
    if len({Path(sky).stem for sky in skies}) < len(skies):
        raise AiriError(f"{config['skies']}: two skies differ only in their extension")
    observation = config["observation"]
    if isinstance(observation, Mapping) and "sky" in observation:
        raise AiriError("nothing reads observation.sky; set sky or skies")
    return [instantiate(observation, "observation", Case, "a Case", sky=sky) for sky in skies]


def trials_of(jobs: Sequence[Job], overrides: Sequence[str]) -> list[Trial]:
    choices = [_choice(job) for job in jobs]
    _require_applied(jobs, choices, set(map(key_of, overrides)))
    shared: dict[Case, Case] = {}  # One object for each case, so that its sky is read once.
    trials = []
    for job, choice in zip(jobs, choices, strict=True):
        method = make_method(choice.kind, arguments_of(choice.settings))
        # A setting that follows the observation, such as a UNet for each ΔT, makes no variant.
        rivals = [
            other
            for its_job, other in zip(jobs, choices, strict=True)
            if other.label == choice.label
            and its_job.config["observation"] == job.config["observation"]
        ]
        variant = _variant(choice, job, rivals)
        for case in _cases(job.config):
            case = shared.setdefault(case, case)
            trials.append(Trial(case, method, choice.label, variant, choice.settings))
    return trials
