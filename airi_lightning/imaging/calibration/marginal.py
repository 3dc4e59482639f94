"""A, for an image whose every change the gains follow.

With few antennas the gains can mimic much of any change of the image. Fitting each in turn then
takes hundreds of rounds, where a step under this operator moves both at once.
"""

from torch import Tensor

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.calibration.gain_fit import GainFit
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.operators.gridding import Complex, HeldSamples
from airi_lightning.operators.protocols import BroadModes


class Marginal:
    """`weights` are those that the gains are fitted under, and `unit` makes them the image's.

    `left` is the residual that goes with it: whatever the gains have yet to take up is gone.
    """

    def __init__(
        self,
        measured: Measurement,
        fourier: HeldSamples,
        gains: GainFit,
        sky: Complex,
        weights: Array,
        unit: float,
    ) -> None:
        (values, gain), self.measured, self._fourier = gains.calibrated(), measured, fourier
        self._links = {term: gains.links[term] for term in gains.model.active if term.is_plain}
        self._sky, self._weights, self._unit = sky, weights * gain, unit
        self.left = values - sky
        for term, links in self._links.items():
            step = term.chains.answer(term.chains.factorised(gains.equations(term, sky, weights)))
            self.left -= sky * term.part * links.seen(step)

    def __call__(self, x: Tensor) -> Tensor:
        response = self.measured.response
        change = self._fourier.forward(response.spread(x))
        pulls = 2 * self._weights * self._sky.conj() * change
        for term, links in self._links.items():
            gradient = links.gathered(pulls.real if term.part == 1 else pulls.imag)
            step = term.chains.answer(term.credence * gradient)
            change -= self._sky * term.part * links.seen(step)
        planes = self._fourier.adjoint(self._unit * self._weights * change)
        return response.gather(planes).to(x.dtype)

    @property
    def approximation(self) -> "Marginal":
        return self

    @property
    def circulant(self) -> Tensor:
        return self.measured.flat.circulant

    @property
    def broad_modes(self) -> BroadModes | None:
        return self.measured.flat.broad_modes
