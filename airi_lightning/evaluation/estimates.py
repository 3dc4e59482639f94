"""What a sweep will roughly cost, without running any of it."""

from collections.abc import Iterable
from typing import Any

from airi_lightning.evaluation.cases import Case
from airi_lightning.methods import METHODS

# Seconds of one CPU core at 512² with the shipped networks, and the iterations that they are for.
_COSTS = {
    "airi": (3, 22),
    "airi-fb": (70, 400),
    "cairi": (4, 30),
    "usara": (12, 400),
    "usara-fb": (70, 3500),
    "sara": (12, 400),
    "unet": (1, 1),
    "wsclean": (20, 30_000),
}
_BY_KIND = {METHODS[name]: cost for name, cost in _COSTS.items()}
_DENOISING_S, _SET_UP_S_PER_SAMPLE = 2, 4e-6


def method_seconds(method: Any, case: Case, pixels: int) -> float | None:
    """None for a method of the user's."""
    if type(method) not in _BY_KIND:
        return None
    published = not getattr(method, "accelerated", True)
    seconds, usual = _COSTS["usara-fb"] if published else _BY_KIND[type(method)]
    share = min((getattr(method, "iterations", None) or usual) / usual, 1)
    return (_DENOISING_S if case.tau else seconds * share) * pixels / 512**2


def set_up_seconds(cases: Iterable[Case]) -> float:
    def samples(case: Case) -> float:
        baselines = len(case.positions) * (len(case.positions) - 1) / 2
        return baselines * case.hours * case.samples_per_hour * case.channels * case.mosaic

    return _SET_UP_S_PER_SAMPLE * sum(samples(case) for case in cases if not case.tau)


def duration(seconds: float) -> str:
    unit, length = ("hours", 3600) if seconds > 5400 else ("minutes", 60)
    return f"{float(f'{max(seconds / length, 0.1):.2g}'):,g} core-{unit}"
