"""AIRI: a denoiser in place of the prior, in two solvers."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import Any

from torch import Tensor

from airi_lightning.inversion.problem import Problem
from airi_lightning.io.files import PathLike
from airi_lightning.methods.protocol import MULTIPLE, TOLERANCE, Needs, OnStep, Solution, iterate
from airi_lightning.methods.support import fast
from airi_lightning.methods.support.lagged import lagged
from airi_lightning.networks.denoiser import Shelf
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.solvers.forward_backward import (
    FLUX_WEIGHT,
    INERTIA,
    STEP,
    forward_backward,
    relaxation,
    with_random_flips,
)
from airi_lightning.solvers.metric_admm import Denoise
from airi_lightning.solvers.schedule import Schedule
from airi_lightning.solvers.stopping import SettledMean
from airi_lightning.validation import BOOLEAN, ITERATIONS, SEED, checked, instance, number, optional

_DENOISER = instance(str | os.PathLike | Callable, "a name, a path or a function of (image, sigma)")
SHARED = {"denoiser": _DENOISER, "multiple": MULTIPLE, "seed": SEED}


def with_hash(denoiser: PathLike | Denoise) -> tuple[Denoise, dict[str, Any]]:
    loaded = denoiser if callable(denoiser) else load_denoiser(denoiser)
    details = {"weights_sha256": getattr(loaded, "sha256", None)}
    return loaded.for_iterating() if isinstance(loaded, Shelf) else loaded, details


@dataclass(frozen=True, kw_only=True)
class Airi:
    """The fast solver: plug-and-play ADMM in a metric that follows the image.

    It lowers σ to the noise level, and goes on until the residual is noise or has stopped
    improving; `iterations` fixes the number of denoiser calls instead. `denoiser` is a shipped
    name, a file, or a function of (image, sigma). `multiple` scales σ. `schedule` replaces the
    numbers that the denoiser was trained with, or the default ones: all, or those that it names.
    """

    needs = Needs(last_refit=True)

    denoiser: PathLike | Denoise = "guided"
    iterations: int | None = None
    multiple: float = 1.0
    seed: int = 0
    schedule: Schedule | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        schedule = optional(instance(Schedule | Mapping, "a Schedule, or a mapping of its fields"))
        if isinstance(self.schedule, Mapping):
            Schedule().changed(self.schedule)
        checked(self, **SHARED, iterations=optional(ITERATIONS), schedule=schedule)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = with_hash(self.denoiser)
        solver = fast.start(problem, denoise, self.schedule, self.multiple, self.seed)
        if self.iterations:
            stages = self.iterations - min(fast.AVERAGED - 1, self.iterations // 6)
            rest: Iterator[Tensor] = map(solver.advance, repeat(1))
        else:
            stages, rest = solver.schedule.length(solver.peak), fast.onwards(solver, problem)
        iterates = fast.averaged(chain(fast.falling(solver, stages), rest), stages)
        limit = self.iterations or stages + fast.MOST_ONWARDS
        expected = self.iterations or stages + fast.AVERAGED - 1
        solution = iterate(problem, iterates, limit, on_step, expected=expected)
        if solution.status != "diverged":
            status = "completed" if self.iterations else solution.status
            solution = replace(solution, model=solver.polished(solution.model), status=status)
        return replace(solution, details=details)


@dataclass(frozen=True, kw_only=True)
class AiriForwardBackward:
    """The paper's Algorithm 3: x ← D(x − γ∇f(x)) at σ = `multiple`·ν, with random flips.

    It starts from the default fast solver's result, or from zero as in the paper.
    `inertia` reaches the same image in far fewer iterations; 0 is the plain iteration.
    `tolerance` bounds the drift per plain iteration; 0 runs every iteration.
    """

    denoiser: PathLike | Denoise = "stable"
    iterations: int = 6000
    multiple: float = 1.0
    tolerance: float = 5e-6
    from_zero: bool = False
    inertia: float = INERTIA
    seed: int = 0

    def __post_init__(self) -> None:
        checked(self, **SHARED, iterations=ITERATIONS, tolerance=TOLERANCE, from_zero=BOOLEAN)
        checked(self, inertia=number(0, 0.99))

    @property
    def needs(self) -> Needs:
        return Needs(last_refit=not self.from_zero)  # The paper's image stays the iteration's own.

    def _starter(self) -> Airi:
        return Airi(multiple=self.multiple, seed=self.seed)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = with_hash(self.denoiser)
        start = problem.zeros() if self.from_zero else self._starter()(problem).model
        flipped, sigma = with_random_flips(denoise, self.seed), self.multiple * problem.nu
        unseen = fast.scales_of(problem).blindness + fast.dimness_of(problem)
        flux_weight = FLUX_WEIGHT * unseen * problem.dirty_noise
        left = problem.residual(start)
        normal = lagged(replace(problem, dirty=left))
        at_start = (flux_weight - left).float()
        iterates = forward_backward(
            lambda x: normal(x - start) + at_start,
            lambda z: problem.masked(flipped(z, sigma)),
            start,
            STEP / problem.lipschitz,
            self.inertia,
        )
        settled = SettledMean(self.tolerance * relaxation(self.inertia) / (1 - self.inertia))
        solution = iterate(problem, iterates, self.iterations, on_step, settled)
        return replace(solution, details=details)
