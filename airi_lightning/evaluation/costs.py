"""Where an iteration of forward-backward spends its time: the gradient, or the prior."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from airi_lightning.evaluation.figures import literal
from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.protocol import Method


class Split(NamedTuple):
    """Seconds an iteration."""

    gradient: float
    prior: float


def _now(after: Tensor) -> float:
    after.flatten()[0].item()  # Waits for the device.
    return time.perf_counter()


class _TimedOperator:
    def __init__(self, operator: Any) -> None:
        self.operator, self.seconds = operator, 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.operator, name)

    def __call__(self, x: Tensor) -> Tensor:
        started = _now(x)
        result = self.operator(x)
        self.seconds += _now(result) - started
        return result


@torch.no_grad()
def time_split(problem: Problem, method: Method) -> Split:
    """Medians over the method's iterations but the first, which pays for its set-up."""
    operator, marks = _TimedOperator(problem.operator), []
    timed = replace(problem, operator=operator)
    method(timed, lambda _, x: marks.append((operator.seconds, _now(x))))
    gradient, whole = np.diff(marks, axis=0).T
    return Split(float(np.median(gradient)), float(np.median(whole - gradient)))


def time_bars(splits: Mapping[str, Mapping[float, Split]], title: str) -> Figure:
    """A panel for each method, with a bar for each ΔT."""
    figure = Figure(figsize=(1.5 + 3.2 * len(splits), 3.6), layout="constrained")
    panels = figure.subplots(1, len(splits), sharey=True, squeeze=False)[0]
    for axes, (label, by_hours) in zip(panels, splits.items(), strict=True):
        names = [f"{hours:g}" for hours in by_hours]
        gradient, prior = 1e3 * np.array(list(by_hours.values())).T
        axes.bar(names, gradient, label="gradient")
        axes.bar(names, prior, bottom=gradient, label="denoiser or proximal step")
        axes.set(title=literal(label), xlabel="ΔT (h)", ylabel="ms an iteration")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle(title)
    return figure
