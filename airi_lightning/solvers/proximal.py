"""The proximal operator of positivity plus the SARA prior."""

import torch
from torch import Tensor

from airi_lightning.solvers.stopping import relative_change
from airi_lightning.solvers.wavelets import SaraDictionary


def log_prior_weights(bands: Tensor, floor: float) -> Tensor:
    """W = ρ/(ρ + |Ψ†x|): the weighted ℓ1 norm that touches ρ·Σ log(ρ + |Ψ†x|) from above."""
    return bands.abs().add_(floor).reciprocal_().mul_(floor)


class SaraProximal:
    """argmin over x ≥ 0 of ½‖x − z‖² + ‖bound ⊙ Ψ†x‖₁, by Algorithm 2 (dual forward-backward).

    Each call starts from the last call's dual variable.
    """

    def __init__(self, like: Tensor, tolerance: float = 1e-5, iterations: int = 200) -> None:
        self.dictionary = SaraDictionary(like.shape)
        self.tolerance, self.iterations = tolerance, iterations
        self.dual = torch.zeros_like(self.dictionary.analyse(like))
        self._synthesis = torch.zeros_like(like)

    def __call__(self, z: Tensor, bound: Tensor) -> Tensor:
        x, lower = (z - self._synthesis).relu_(), -bound
        for _ in range(self.iterations):
            self.dual.add_(self.dictionary.analyse(x)).clamp_(lower, bound)
            self._synthesis = self.dictionary.synthesise(self.dual)
            previous, x = x, (z - self._synthesis).relu_()
            if self.iterations > 1 and relative_change(x, previous) < self.tolerance:
                break
        return x


def sara_denoise(
    noisy: Tensor, threshold: float, floor: float, reweightings: int = 10, tolerance: float = 1e-4
) -> Tensor:
    """Algorithm 1 with Φ = I and γ = 1: the proximal operator, reweighted until it settles."""
    proximal = SaraProximal(noisy, tolerance)
    x = proximal(noisy, noisy.new_tensor(threshold))
    for _ in range(reweightings):
        weights = log_prior_weights(proximal.dictionary.analyse(x), floor)
        previous, x = x, proximal(noisy, threshold * weights)
        if relative_change(x, previous) < 6e-6:
            break
    return x
