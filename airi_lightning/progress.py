"""How long work says where it has got to, and how it is cut short without loss.

All of it does nothing unless someone is `watching`, as the command line is.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")


class Interrupted(KeyboardInterrupt):
    """A request to stop, and to keep whatever is worth keeping."""


@dataclass
class Stage:
    """`steps` is the number expected, and `advanced` is when the last was done.

    `then` is how long the later stages usually take, as a multiple of this one.
    """

    name: str
    steps: float | None = None
    then: float | None = None
    done: float = 0
    began: float = field(default_factory=monotonic)
    advanced: float = field(default_factory=monotonic)

    def advance(self, steps: float = 1) -> None:
        self.done, self.advanced = self.done + steps, monotonic()

    def seconds_left(self, now: float) -> float | None:
        """At the pace so far. A stage that outruns its count is given a few more steps."""
        if not (self.steps and self.done):
            return None
        pace = (self.advanced - self.began) / self.done
        steps = self.steps - self.done if self.done < self.steps else 0.1 * self.done
        left = max(pace * steps - (now - self.advanced), pace * (steps - 1), 0)
        return left + (self.then or 0) * (now - self.began + left)


@dataclass
class Watch:
    """What a display reads, from a thread of its own, and where a request to stop is left."""

    stage: Stage = field(default_factory=lambda: Stage("starting"))
    began: float = field(default_factory=monotonic)
    parts: Stage | None = None  # Of a loop around the stages.
    stop_requested: bool = False
    has_result: bool = False
    dispensable_depth: int = 0
    committing: bool = False

    def stop_if_requested(self) -> None:
        """Work that only turns a result into files is left to finish."""
        if self.stop_requested and (self.dispensable_depth or not self.has_result):
            raise Interrupted


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(watch: Watch | None) -> Iterator[None]:
    """`None` hides the block's own stages, for work that is one step of a larger stage."""
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


def current() -> Watch:
    return _watch.get() or Watch()


def begin(name: str, steps: float | None = None, then: float | None = None) -> None:
    """Start a stage, which lasts until the next."""
    current().stage = Stage(name, steps, then)
    current().stop_if_requested()


def advance(steps: float = 1) -> None:
    current().stage.advance(steps)
    current().stop_if_requested()


def parts(items: Iterable[Item], count: int) -> Iterator[Item]:
    """For a loop that goes through the same stages for each item, such as a cube's planes."""
    current().parts = loop = Stage("part", count, then=0)
    for item in items:
        yield item
        loop.advance()
    current().parts = None


@dataclass
class Outcome:
    interrupted: bool = False


@contextmanager
def dispensable() -> Iterator[Outcome]:
    """A request to stop skips the rest of the block, and the caller goes on with what it has.

    A caller that has nothing yet raises `Interrupted` again.
    """
    watch, outcome = current(), Outcome()
    watch.dispensable_depth += 1
    try:
        yield outcome
    except Interrupted:
        outcome.interrupted = True
    finally:
        watch.has_result = True
        watch.dispensable_depth -= 1


@contextmanager
def committing() -> Iterator[None]:
    """For the moment in which files move into place, which not even a second request cuts."""
    watch = current()
    watch.committing = True
    try:
        yield
    finally:
        watch.committing = False
