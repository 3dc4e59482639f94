"""AIRI: a denoiser in place of the prior, in three solvers."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from airi_lightning.errors import require_positive
from airi_lightning.io.files import PathLike
from airi_lightning.methods.bound import BoundSearch
from airi_lightning.methods.data_step import DataStep
from airi_lightning.methods.protocol import OnStep, Solution, iterate
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.physics.problem import Problem
from airi_lightning.solvers import splitting
from airi_lightning.solvers.forward_backward import STEP, forward_backward, with_random_flips
from airi_lightning.solvers.splitting import Denoise, Stage, annealing, plug_and_play_admm
from airi_lightning.solvers.stopping import SettledMean

CG_STEPS = 6
# Gaps in the coverage defeat the preconditioner, and a half-solved step leaves flux in empty sky.
SPARSE_CG_ROUNDS = 4
SPARSE_STEP = 6
AVERAGED = 4  # The last iterates differ by their flips, so their mean is a small ensemble.


def _loaded(denoiser: PathLike | Denoise) -> tuple[Denoise, dict[str, Any]]:
    loaded = denoiser if callable(denoiser) else load_denoiser(denoiser)
    return loaded, {"weights_sha256": getattr(loaded, "sha256", None)}


def _schedule(
    problem: Problem, multiple: float, count: int | None = None
) -> tuple[Tensor, DataStep, list[Stage]]:
    """The start, a data step that has had its first call, and stages with σ in Jy/pixel."""
    start = problem.zeros() if problem.start is None else problem.start
    data_step = DataStep(problem, start, CG_STEPS, SPARSE_CG_ROUNDS if problem.sparsity else 1)
    step, sigma = splitting.FIRST_STEP, multiple * problem.nu
    if problem.sparsity:  # Across wide gaps in the coverage, a very long step is solved poorly.
        step = min(max(SPARSE_STEP * problem.lipschitz, 300), step)
    peak = float((data_step(start, step) - start).max())
    stages = [Stage(c, noise * sigma) for c, noise in annealing(peak / sigma, count, step)]
    return start, data_step, stages


def _averaged_from(iterates: Iterator[Tensor], first: int) -> Iterator[Tensor]:
    """The iterates, and from number `first` on their running mean."""
    mean = None
    for count, x in enumerate(iterates, 1):
        mean = x if mean is None or count <= first else mean.lerp(x, 1 / (count - first + 1))
        yield mean


@dataclass(frozen=True, kw_only=True)
class Airi:
    """The fast solver: plug-and-play ADMM, on a fixed schedule of `iterations` denoiser calls.

    By default their number follows from the dynamic range: about 30, and never more than 100.
    `denoiser` is a shipped name, a file, or a function of (image, sigma). `multiple` scales σ.
    """

    denoiser: PathLike | Denoise = "compact"
    iterations: int | None = None
    multiple: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(iterations=self.iterations, multiple=self.multiple)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = _loaded(self.denoiser)
        start, data_step, stages = _schedule(problem, self.multiple, self.iterations)
        iterates = plug_and_play_admm(
            data_step,
            with_random_flips(denoise, self.seed),
            start,
            stages,
            problem.sparsity / problem.lipschitz,
        )
        first = len(stages) + 1 - max(1, min(AVERAGED, len(stages) // 6))
        solution = iterate(problem, _averaged_from(iterates, first), len(stages), on_step)
        status = "diverged" if solution.status == "diverged" else "completed"
        return replace(solution, status=status, details=details)


@dataclass(frozen=True, kw_only=True)
class AiriForwardBackward:
    """The paper's Algorithm 3: x ← D(x − γ∇f(x)) at σ = `multiple`·ν, with random flips.

    It starts from the default fast solver's result, or from zero as in the paper.
    `tolerance` bounds the drift per iteration; 0 runs every iteration.
    """

    denoiser: PathLike | Denoise = "stable"
    iterations: int = 6000
    multiple: float = 1.0
    tolerance: float = 5e-6
    from_zero: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(iterations=self.iterations, multiple=self.multiple)

    def _starter(self) -> Airi:
        return Airi(multiple=self.multiple, seed=self.seed)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = _loaded(self.denoiser)
        start = problem.zeros() if self.from_zero else self._starter()(problem).model
        flipped, sigma = with_random_flips(denoise, self.seed), self.multiple * problem.nu
        at_start = (problem.sparsity - problem.residual(start)).float()
        iterates = forward_backward(
            lambda x: problem.normal(x - start) + at_start,
            lambda z: flipped(z, sigma),
            start,
            STEP / problem.lipschitz,
        )
        solution = iterate(problem, iterates, self.iterations, on_step, SettledMean(self.tolerance))
        return replace(solution, details=details)


@dataclass(frozen=True, kw_only=True)
class ConstrainedAiri:
    """cAIRI: SARA's constraint ‖Φx − y‖ ≤ ε, with the denoiser as the prior."""

    denoiser: PathLike | Denoise = "compact"
    iterations: int = 600
    multiple: float = 1.0
    tolerance: float = 2e-4
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(iterations=self.iterations, multiple=self.multiple)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = _loaded(self.denoiser)
        start, data_step, stages = _schedule(problem, self.multiple)
        search = BoundSearch(problem, patience=len(stages), period=2)
        iterates = plug_and_play_admm(
            lambda v, step: data_step(v, step * search.weight),
            with_random_flips(denoise, self.seed),
            start,
            stages + [stages[-1]] * self.iterations,
            problem.sparsity / problem.lipschitz,
        )
        recent: deque[Tensor] = deque(maxlen=8)

        def averaged() -> Iterator[Tensor]:
            """Over one round of flips, which would otherwise jitter the misfit."""
            for x in iterates:
                recent.append(x)
                mean = torch.stack(list(recent)).mean(0)
                search.update(x)
                yield mean

        still = SettledMean(self.tolerance, window=8)
        solution = iterate(
            problem, averaged(), self.iterations, on_step, lambda x: still(x) and search.is_over(x)
        )
        status = search.status(solution.model, solution.status)
        return replace(solution, status=status, details=details)
