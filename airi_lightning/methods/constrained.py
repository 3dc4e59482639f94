"""cAIRI: a denoiser under the constraint that the residual is as large as the noise."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, count, islice

from torch import Tensor

from airi_lightning.inversion.problem import Problem
from airi_lightning.io.files import PathLike
from airi_lightning.methods.airi import SHARED, with_hash
from airi_lightning.methods.protocol import TOLERANCE, Needs, OnStep, Solution, iterate
from airi_lightning.methods.support import fast
from airi_lightning.methods.support.bound import BoundSearch
from airi_lightning.solvers.metric_admm import Denoise
from airi_lightning.solvers.stopping import relative_change
from airi_lightning.validation import ITERATIONS, checked

_FLIPS, _AT_REST = 8, 0.02
_AFFORDABLE = 1e-4  # Of the sky's energy in the data. To give up more limits an image to 40 dB.


def _is_loose(problem: Problem, x: Tensor) -> bool:
    """Whether the bound lets in images that explain the data far worse than x does."""
    left = problem.misfit(x) ** 2
    return problem.epsilon**2 - left > _AFFORDABLE * (problem.energy - left)


@dataclass(frozen=True, kw_only=True)
class ConstrainedAiri:
    """cAIRI: SARA's constraint ‖Φx − y‖ ≤ ε, with the denoiser as the prior.

    It ends on the bound, unless the sky is so faint that much of it would be lost on the way
    there. Then it ends inside, where `Airi` does.
    """

    needs = Needs(last_refit=True, keeps_misfit=True)

    denoiser: PathLike | Denoise = "guided"
    iterations: int = 600
    multiple: float = 1.0
    tolerance: float = 5e-3
    seed: int = 0

    def __post_init__(self) -> None:
        checked(self, **SHARED, iterations=ITERATIONS, tolerance=TOLERANCE)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = with_hash(self.denoiser)
        solver = fast.start(problem, denoise, None, self.multiple, self.seed)
        stages = solver.schedule.length(solver.peak)
        search = BoundSearch(problem, patience=1, period=1, jitter=0.25)

        loose = False

        def on_the_bound() -> Iterator[Tensor]:
            while True:
                solver.data_weight = search.weight
                yield (x := solver.advance(1))
                search.update(x)

        def iterates() -> Iterator[Tensor]:
            nonlocal loose
            yield from fast.falling(solver, stages)
            if loose := _is_loose(problem, solver.x):
                rest, window = fast.onwards(solver, problem), fast.AVERAGED
            else:  # Over one round of flips, which would otherwise jitter the misfit.
                rest, window = on_the_bound(), _FLIPS
            yield from islice(fast.averaged(chain([solver.x], rest), 1, window), 1, None)

        recent: deque[Tensor] = deque(maxlen=2)

        def settled(x: Tensor) -> bool:
            recent.append(x)
            change = relative_change(x, recent[0])
            if loose or next(counted) < stages + _FLIPS or change >= self.tolerance:
                return False
            # At its limit the weight may still bring the image to the bound, but slowly.
            return search.is_on_bound(x) or (
                change < _AT_REST * self.tolerance and search.is_over(x)
            )

        counted = count(1)
        solution = iterate(problem, iterates(), self.iterations, on_step, settled)
        if loose and solution.status != "diverged":
            solution = replace(solution, model=solver.polished(solution.model))
        status = search.status(solution.model, solution.status)
        return replace(solution, status=status, details=details)
