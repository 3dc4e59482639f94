from collections.abc import Callable, Iterator

from torch import Tensor

import airi_lightning as airi


class Momentum:
    """Forward-backward with inertia, started by the fast solver with the same denoiser."""

    def __init__(
        self, denoiser: str, multiple: float = 1.0, iterations: int = 150, inertia: float = 0.8
    ) -> None:
        self.denoiser, self.multiple = denoiser, multiple
        self.iterations, self.inertia = iterations, inertia

    def __call__(
        self, problem: airi.Problem, on_step: Callable[[int, Tensor], None] | None = None
    ) -> airi.Solution:
        denoise, sigma = airi.load_denoiser(self.denoiser), self.multiple * problem.nu

        def iterates(x: Tensor) -> Iterator[Tensor]:
            previous = x
            while True:
                ahead = x + self.inertia * (x - previous)
                descended = ahead + problem.residual(ahead).float() / problem.lipschitz
                previous, x = x, denoise(descended, sigma)
                yield x

        start = airi.Airi(denoiser=denoise, multiple=self.multiple)(problem).model
        return airi.iterate(problem, iterates(start), self.iterations, on_step)
