"""The handcrafted baselines: positivity and the log of the SARA coefficients, by reweighted ℓ1."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

from torch import Tensor

from airi_lightning.inversion.problem import Problem
from airi_lightning.methods.protocol import MULTIPLE, TOLERANCE, Needs, OnStep, Solution, iterate
from airi_lightning.methods.support.bound import BoundSearch
from airi_lightning.methods.support.lagged import lagged
from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.forward_backward import STEP, forward_backward
from airi_lightning.solvers.preconditioner import one_filter
from airi_lightning.solvers.primal_dual import SaraSplitting
from airi_lightning.solvers.proximal import SaraProximal, log_prior_weights
from airi_lightning.solvers.stopping import relative_change
from airi_lightning.validation import BOOLEAN, ITERATIONS, Check, checked, integer, optional

CG_STEPS = 2
_SHARED: dict[str, Check[Any]] = {
    "floor_multiple": MULTIPLE,
    "iterations": ITERATIONS,
    "tolerance": TOLERANCE,
    "reweightings": integer(0, 10**6),
}


def _splitting(problem: Problem, multiple: float) -> SaraSplitting:
    """Its step sets the speed of convergence, not its end. A brighter sky wants a longer one."""
    dynamic_range = float(problem.dirty.abs().max()) / problem.lipschitz / problem.nu
    step = min(max(10 * dynamic_range**0.5, 10), 600)
    data = DataStep(lagged(problem), problem.dirty, problem.mask, precondition=one_filter)
    calls = count()

    def data_step(v: Tensor, length: float) -> Tensor:
        # Early calls start far from their answer, and their errors would stay in the image.
        return data(v, length / problem.lipschitz, CG_STEPS * (2 if next(calls) < 4 else 1))

    return SaraSplitting(data_step, problem.zeros(), multiple * problem.nu / STEP, step)


def _reweighted(
    splitting: SaraSplitting,
    method: "Usara | Sara",
    floor: float,
    feasible: Callable[[Tensor], bool] = lambda x: True,
) -> Iterator[Tensor]:
    """Solve each weighted problem to the tolerance. Ends when a reweighting changes little."""
    for done in range(method.reweightings + 1):
        before = previous = splitting.x
        if done:
            splitting.reweight(floor)
        for x in splitting:
            yield x
            if relative_change(x, previous) <= method.tolerance and feasible(x):
                break
            previous = x
        if relative_change(splitting.x, before) <= 10 * method.tolerance:
            return


@dataclass(frozen=True, kw_only=True)
class Usara:
    """Minimises f(x) + λρ Σ log(ρ + |Ψ†x|) over x ≥ 0, where λ = `multiple`·ν·L/1.98.

    ρ is `floor_multiple`·ν. With `accelerated=False` it runs `UsaraForwardBackward` with these
    settings, reweighting every `published_period` iterations.
    """

    needs = Needs(last_refit=True)

    multiple: float = 0.25
    floor_multiple: float = 1 / 3
    iterations: int = 6000
    tolerance: float = 1e-4
    reweightings: int = 4
    accelerated: bool = True
    published_period: int = 250

    def __post_init__(self) -> None:
        checked(
            self, **_SHARED, multiple=MULTIPLE, accelerated=BOOLEAN, published_period=ITERATIONS
        )

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        if not self.accelerated:
            same = {key: getattr(self, key) for key in _SHARED.keys() | {"multiple"}}
            same["reweightings"] = None if self.reweightings else 0
            return UsaraForwardBackward(**same, period=self.published_period)(problem, on_step)
        floor = self.floor_multiple * problem.nu
        iterates = _reweighted(_splitting(problem, self.multiple), self, floor)
        return iterate(problem, iterates, self.iterations, on_step)


@dataclass(frozen=True, kw_only=True)
class UsaraForwardBackward:
    """uSARA as published (Terris et al. 2023, Algorithms 1 and 2), on `Usara`'s objective.

    Plain forward-backward from zero, whose proximal step is dual forward-backward. After each
    `period` of iterations it stops, if the last changed the image by under `tolerance`, or else
    reweights: at most `reweightings` times, and by default without limit.
    """

    multiple: float = Usara.multiple
    floor_multiple: float = Usara.floor_multiple
    iterations: int = 6000
    tolerance: float = 5e-6
    reweightings: int | None = None
    period: int = Usara.published_period

    def __post_init__(self) -> None:
        checks = _SHARED | {"reweightings": optional(_SHARED["reweightings"])}
        checked(self, **checks, multiple=MULTIPLE, period=ITERATIONS)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        return iterate(problem, self._iterates(problem), self.iterations, on_step)

    def _iterates(self, problem: Problem) -> Iterator[Tensor]:
        threshold, floor = self.multiple * problem.nu, self.floor_multiple * problem.nu
        x, dirty = problem.zeros(), problem.dirty.float()
        normal = lagged(problem)
        proximal, bound = SaraProximal(x), x.new_tensor(threshold)
        steps = forward_backward(
            lambda x: normal(x) - dirty,
            lambda z: problem.masked(proximal(problem.masked(z), bound)),
            x,
            STEP / problem.lipschitz,
        )
        for done in count():
            for current in islice(steps, self.period):
                previous, x = x, current
                yield x
            if relative_change(x, previous) <= self.tolerance:
                return
            if self.reweightings is None or done < self.reweightings:
                bound = threshold * log_prior_weights(proximal.dictionary.analyse(x), floor)


@dataclass(frozen=True, kw_only=True)
class Sara:
    """Minimises Σ log(ρ + |Ψ†x|) over x ≥ 0 with ‖Φx − y‖ ≤ ε, where ρ = `floor_multiple`·ν."""

    needs = Needs(last_refit=True, keeps_misfit=True)

    floor_multiple: float = 10.0
    iterations: int = 6000
    tolerance: float = 1e-4
    reweightings: int = 4

    def __post_init__(self) -> None:
        checked(self, **_SHARED)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        splitting = _splitting(problem, Usara.multiple)
        strength, search = splitting.strength, BoundSearch(problem, patience=24)

        def iterates() -> Iterator[Tensor]:
            for x in _reweighted(splitting, self, self.floor_multiple * problem.nu, search.is_over):
                search.update(x)
                splitting.strength = strength / search.weight
                yield x

        solution = iterate(problem, iterates(), self.iterations, on_step)
        return replace(solution, status=search.status(solution.model, solution.status))
