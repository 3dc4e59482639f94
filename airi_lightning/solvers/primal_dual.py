"""Reweighted primal-dual splitting for the SARA prior, preconditioned by a whole data step."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from airi_lightning.solvers.proximal import log_prior_weights
from airi_lightning.solvers.wavelets import SaraDictionary

RELAXATION = 1.7  # Any value below 2 converges; this one roughly halves the iterations.


class SaraSplitting:
    """Minimises h(x) + L·`strength`·‖W ⊙ Ψ†x‖₁ over x ≥ 0, where `data_step` is h's prox.

    This is Douglas-Rachford splitting (ADMM), the primal-dual method whose primal step is solved
    in full. One dual variable belongs to the ℓ1 norm and one to positivity. Both, and the data
    step's state, carry over from one reweighting to the next.
    """

    def __init__(
        self,
        data_step: Callable[[Tensor, float], Tensor],
        start: Tensor,
        strength: float,
        step: float,
    ) -> None:
        self.data_step, self.strength, self.step = data_step, strength, step
        self.dictionary = SaraDictionary(start.shape)
        self.x = start
        # Each is its constraint's primal plus scaled dual variable.
        self._bands, self._pixels = self.dictionary.analyse(start), start.clone()
        self.weights = torch.ones_like(self._bands)

    def reweight(self, floor: float) -> None:
        self.weights = log_prior_weights(self.dictionary.analyse(self.x), floor)

    def __iter__(self) -> Iterator[Tensor]:
        """Iterates for the weights as they are now. `strength` may change between them."""
        strength = None
        while True:
            if strength != self.strength:
                strength = self.strength
                upper = self.weights * (self.step * strength)
                lower = -upper
            dual = self._bands.clamp(lower, upper)
            sparse = self._bands - dual
            reflected = self.dictionary.synthesise(torch.sub(sparse, dual, out=dual))
            w = self.data_step((reflected + self._pixels.abs()) / 2, self.step / 2)
            self._bands.add_(self.dictionary.analyse(w).sub_(sparse), alpha=RELAXATION)
            self._pixels.add_(w - self._pixels.relu(), alpha=RELAXATION)
            self.x = self._pixels.relu()
            yield self.x
