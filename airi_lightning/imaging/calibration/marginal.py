"""A, for an image whose every change the gains follow.

With few antennas the gains can mimic much of any change of the image. Fitting each in turn then
takes hundreds of rounds, where a step under this operator moves both at once.
"""

from copy import copy

import numpy as np
from torch import Tensor

from airi_lightning.geometry.grids import Array, Box
from airi_lightning.imaging.calibration.gain_fit import AMPLITUDE, GainFit, Term
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.operators.gridding import Complex, HeldSamples
from airi_lightning.operators.protocols import Approximation, BroadModes
from airi_lightning.solvers.windows import embedded


class Marginal:
    """Of the gains' `terms`. `weights` are those that they are fitted under, given the `sky`.

    `unit` makes those weights the image's. `taken` is what the gains have yet to take up of the
    residual, which goes with this operator only once that is gone.
    """

    _box: Box | None

    def __init__(
        self,
        measured: Measurement,
        fourier: HeldSamples,
        gains: GainFit,
        terms: list[Term],
        sky: Complex,
        weights: Array,
        unit: float,
    ) -> None:
        self.measured, self._fourier, self._box = measured, fourier, None
        self._flat: Approximation = measured.flat
        self._links = {term: gains.links[term] for term in terms}
        self._sky, self._weights = np.atleast_2d(sky).mean(0), weights * gains.calibrated()[1]
        self.weights, self.taken = unit * self._weights, np.zeros_like(self._sky)
        for term, links in self._links.items():
            equations = links.equations(*gains.linearised(term, sky, weights))
            step = term.chains.answer(term.chains.factorised(equations))
            self.taken += self._sky * term.part * links.seen(step)

    def __call__(self, x: Tensor) -> Tensor:
        response, box = self.measured.response, self._box
        x = embedded(x, box, self.measured.grid.shape) if box else x
        change = self._fourier.forward(response.spread(x))
        pulls = 2 * self._weights * self._sky.conj() * change
        for term, links in self._links.items():
            gradient = links.gathered(pulls.real if term.part == AMPLITUDE else pulls.imag)
            step = term.chains.answer(term.credence * gradient)
            change -= self._sky * term.part * links.seen(step)
        planes = self._fourier.adjoint(self.weights * change, box)
        return response.gather(planes)[box or ...].to(x.dtype)

    def within(self, box: Box) -> "Marginal":
        part = copy(self)
        part._box, part._flat = box, self._flat.within(box)
        return part

    @property
    def approximation(self) -> "Marginal":
        return self

    @property
    def circulant(self) -> Tensor:
        return self._flat.circulant

    @property
    def broad_modes(self) -> BroadModes | None:
        return self._flat.broad_modes
