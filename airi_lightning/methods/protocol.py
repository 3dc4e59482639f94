"""What a method is, and the loop that the iterative ones share."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from airi_lightning import progress
from airi_lightning.inversion.problem import Problem
from airi_lightning.validation import number, positive

OnStep = Callable[[int, Tensor], None]
MULTIPLE, TOLERANCE = positive(1e6), number(0, 1e6)  # Checks of settings that methods share.
_SOUND, _DIVERGED = 2, 10  # An iterate's brightest pixel, over the dirty image's.


@dataclass(frozen=True)
class Solution:
    """What a method returns: its `model` in Jy/pixel, and a `status` such as "converged".

    `details` go into the summary. `products` replaces fields of the `Reconstruction` that a method
    makes in its own way.
    """

    model: Tensor
    iterations: int
    status: str
    details: Mapping[str, Any] = field(default_factory=dict)
    products: Mapping[str, Any] = field(default_factory=dict)


@runtime_checkable
class Progress(Protocol):
    """An `on_step` that also wants to know the most steps to come."""

    def expect(self, steps: int) -> None: ...


class Method(Protocol):
    """Any callable that takes a `Problem` to a `Solution`, and shows its iterates to `on_step`."""

    def __call__(self, problem: Problem, on_step: OnStep | None = None) -> Solution: ...


class Needs(NamedTuple):
    """What a method may declare as its `needs`."""

    plain_data: bool = False  # With the points left in, and one brightness for a whole band.
    samples: bool = False  # It reads the visibilities of one pointing, and not the dirty image.
    last_refit: bool = False  # Points are fitted again after it, since its prior broadens them.
    keeps_misfit: bool = False  # It ends on a bound, so its faint wings are not fitted again too.


def needs_of(method: Method) -> Needs:
    declared = getattr(method, "needs", None)
    return declared if isinstance(declared, Needs) else Needs()


@dataclass
class _Witness:
    """Counts a method's steps and keeps its last sound iterate, for whoever is watching."""

    on_step: OnStep | None
    bound: Tensor
    image: Tensor | None = None
    count: int = 0

    def expect(self, steps: int) -> None:
        progress.begin("solving", steps, then=0.1)
        if isinstance(self.on_step, Progress):
            self.on_step.expect(steps)

    def __call__(self, count: int, x: Tensor) -> None:
        earlier = torch.zeros_like(x) if self.image is None else self.image
        self.image, self.count = torch.where(x.abs().max() <= self.bound, x, earlier), count
        if self.on_step is not None:
            self.on_step(count, x)
        progress.advance()


def run_method(method: Method, problem: Problem, on_step: OnStep | None = None) -> Solution:
    """Call a method. If it is asked to stop, its last sound iterate is marked "interrupted"."""
    witness = _Witness(on_step, _SOUND * problem.dirty.abs().max().float())
    with progress.dispensable():
        progress.begin("solving")
        solution = method(problem, witness)
        progress.current().stage = progress.Stage("finishing")
        return solution
    if witness.image is None:
        raise progress.Interrupted
    progress.current().stage = progress.Stage("finishing")
    return Solution(witness.image, witness.count, "interrupted")


def iterate(
    problem: Problem,
    iterates: Iterator[Tensor],
    limit: int,
    on_step: OnStep | None,
    settled: Callable[[Tensor], bool] | None = None,
    expected: int | None = None,
) -> Solution:
    """Run until `settled`, the limit or the iterates' own end, and stop early on divergence.

    No pixel of a sound model is much brighter than the dirty image's peak. That test stays on
    the device and is read only now and then, so that a GPU never waits for the host.
    `expected` is the likely number of iterates, for a progress bar.
    """
    if isinstance(on_step, Progress):
        on_step.expect(expected or limit)
    peak = problem.dirty.abs().max().float()
    good = x = problem.zeros()
    failed = torch.zeros((), dtype=torch.bool, device=x.device)
    count, status = 0, "converged"
    for count, x in enumerate(islice(iterates, limit), 1):
        brightest = x.abs().max()
        failed |= ~(brightest <= _DIVERGED * peak)
        good = torch.where((brightest <= _SOUND * peak) & ~failed, x, good)
        if (x.is_cpu or count % 25 == 0) and failed:
            break
        if on_step is not None:
            on_step(count, x)
        if settled and settled(x):
            break
        if count == limit:
            status = "iteration limit"
    return Solution(good, count, "diverged") if failed else Solution(x, count, status)
