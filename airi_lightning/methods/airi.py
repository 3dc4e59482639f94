"""AIRI: a denoiser in place of the prior, in three solvers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from airi_lightning.errors import require_positive
from airi_lightning.io.files import PathLike
from airi_lightning.methods.data_step import DataProjection, DataStep
from airi_lightning.methods.protocol import OnStep, Solution, iterate
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.physics.problem import Problem
from airi_lightning.solvers.forward_backward import STEP, forward_backward, with_random_flips
from airi_lightning.solvers.splitting import Denoise, Stage, annealing, plug_and_play_admm
from airi_lightning.solvers.stopping import SettledMean

CG_STEPS = 6
AVERAGED = 4  # The last iterates differ by their flips, so their mean is a small ensemble.


def _loaded(denoiser: PathLike | Denoise) -> tuple[Denoise, dict[str, Any]]:
    loaded = denoiser if callable(denoiser) else load_denoiser(denoiser)
    return loaded, {"weights_sha256": getattr(loaded, "sha256", None)}


def _stages(problem: Problem, count: int, multiple: float) -> list[Stage]:
    """The schedule with its noise in Jy/pixel."""
    sigma = multiple * problem.nu
    brightness = float(problem.dirty.abs().max()) / problem.lipschitz
    stages = annealing(count, 0.02 * brightness / sigma if problem.start is None else 0)
    return [Stage(stage.step, stage.noise * sigma) for stage in stages]


def _start(problem: Problem) -> Tensor:
    return problem.zeros() if problem.start is None else problem.start


def _averaged_from(iterates: Iterator[Tensor], first: int) -> Iterator[Tensor]:
    """The iterates, and from number `first` on their running mean."""
    mean = None
    for count, x in enumerate(iterates, 1):
        mean = x if mean is None or count <= first else mean.lerp(x, 1 / (count - first + 1))
        yield mean


@dataclass(frozen=True, kw_only=True)
class Airi:
    """The fast solver: plug-and-play ADMM, with a fixed schedule of `iterations` denoiser calls.

    `denoiser` is a shipped name, a file, or a function of (image, sigma). `multiple` scales σ.
    """

    denoiser: PathLike | Denoise = "compact"
    iterations: int = 32
    multiple: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(iterations=self.iterations, multiple=self.multiple)

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = _loaded(self.denoiser)
        iterates = plug_and_play_admm(
            DataStep(problem, _start(problem), CG_STEPS, problem.sparsity),
            with_random_flips(denoise, self.seed),
            _start(problem),
            _stages(problem, self.iterations, self.multiple),
        )
        first = self.iterations + 1 - max(1, min(AVERAGED, self.iterations // 8))
        solution = iterate(problem, _averaged_from(iterates, first), self.iterations, on_step)
        status = "diverged" if solution.status == "diverged" else "completed"
        return replace(solution, status=status, details=details)


@dataclass(frozen=True, kw_only=True)
class AiriForwardBackward:
    """The paper's Algorithm 3: x ← D(x − γ∇f(x)) at σ = `multiple`·ν, with random flips.

    It starts from the fast solver's result with the same denoiser, or from zero as in the paper.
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

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution:
        denoise, details = _loaded(self.denoiser)
        fast = Airi(denoiser=denoise, multiple=self.multiple, seed=self.seed)
        start = problem.zeros() if self.from_zero else fast(problem).model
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
        stages = _stages(problem, Airi.iterations, self.multiple)
        data_step = DataStep(problem, _start(problem), CG_STEPS, problem.sparsity)
        project, calls = DataProjection(data_step), iter(range(self.iterations))

        def constrain(v: Tensor, step: float) -> Tensor:
            """The bound is out of reach while the denoiser still works at a coarse level."""
            return data_step(v, step) if next(calls) < len(stages) else project(v, step)

        iterates = plug_and_play_admm(
            constrain,
            with_random_flips(denoise, self.seed),
            _start(problem),
            stages + [stages[-1]] * self.iterations,
        )
        still = SettledMean(self.tolerance, window=8)

        def settled(x: Tensor) -> bool:
            return still(x) and project.is_met(x)

        solution = iterate(problem, iterates, self.iterations, on_step, settled)
        return replace(solution, details=details)
