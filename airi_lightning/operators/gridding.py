"""Passes over the samples of every pointing and frequency, a batch at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.geometry.grids import Array, Box, ImageGrid
from airi_lightning.operators.direct_sums import fringes
from airi_lightning.operators.host_fourier import FINE, HostFourier
from airi_lightning.operators.planned_fourier import PlannedFourier, is_worth_a_plan
from airi_lightning.operators.response import Planes, View
from airi_lightning.samples.bands import by_node, log_frequencies
from airi_lightning.samples.records import CHUNK, Observation, Visibilities
from airi_lightning.samples.weighting import Weights

Complex = NDArray[np.complexfloating]
Values = Callable[[int, Visibilities], Complex]  # Of a view's number and its samples.

ROUGH = 1e-3  # Enough for a residual, or for a change that is small beside the sky.
_SAMPLES_PER_PIXEL, _SMALL_BATCH = 0.4, 1.2e6  # A batch costs a set of FFTs, but saves memory.
_FLAT = 1e-10  # Errors are largest at an image's edge, where `kernels` have the PSF's peak.


def by_pointing(chunk: Visibilities, count: int | None = None) -> Iterator[tuple[int, Any]]:
    """Each pointing's number and rows. Where their `count` is 1, every row is the first's."""
    if count == 1 or chunk.pointing is None:
        yield 0, slice(None)
        return
    present = np.flatnonzero(np.bincount(chunk.pointing)).tolist()
    for number in present:
        yield number, slice(None) if len(present) == 1 else chunk.pointing == number


def _measured(_: int, samples: Visibilities) -> Complex:
    return samples.values_jy


class _Term(NamedTuple):
    """The `rows` of a batch that take a `share` of a node's plane."""

    node: int
    rows: Any
    share: Array | float
    fourier: Any  # A `HostFourier`, or a `PlannedFourier`.


def _forward(terms: list[_Term], planes: Tensor, count: int) -> Complex:
    images = planes.detach().cpu().numpy()
    if len(images) == 1:  # Without a copy, since batches are large.
        return terms[0].fourier.forward(images[0])
    values = np.zeros(count, complex)
    for node, rows, share, fourier in terms:
        values[rows] += share * fourier.forward(images[node])
    return values


def _add_adjoint(
    terms: list[_Term], values: Complex, images: Array, box: Box | None = None
) -> None:
    for node, rows, share, fourier in terms:
        images[node] += fourier.adjoint(values if len(images) == 1 else share * values[rows], box)


@dataclass(frozen=True)
class Gridder:
    """Φ and Re{Φ†W} between the samples and the planes of `views` at `nodes`.

    `weights` sum to 1 over the observation, which puts every back-projection in Jy/beam.
    `accuracy` is that with the w term. A flat sky costs little, and is always gridded finely.
    """

    observation: Observation
    weights: Weights
    views: tuple[View, ...]
    nodes: Array
    w_term: bool
    device: torch.device
    accuracy: float = FINE

    @property
    def grid(self) -> ImageGrid:
        return self.views[0].whole

    def _blank(self) -> list[Array]:
        return [np.zeros((len(self.nodes), *view.grid.shape)) for view in self.views]

    def _batches(self, size: int = 1) -> Iterator[tuple[int, Visibilities, Array]]:
        """A view's number, samples and their weights, for images of `size` times its pixels."""
        pending: dict[int, list[Visibilities]] = {}

        def batch(number: int) -> tuple[int, Visibilities, Array]:
            parts = pending.pop(number)
            return number, Visibilities.concatenate(parts), np.hstack([*map(self.weights, parts)])

        for chunk in self.observation.chunks():
            present = dict(by_pointing(chunk, len(self.views)))
            yield from map(batch, [number for number in pending if number not in present])
            for number, rows in present.items():
                own, pixels = chunk[rows], size * math.prod(self.views[number].grid.shape)
                room = max(_SAMPLES_PER_PIXEL * pixels, _SMALL_BATCH) - len(own)
                if number in pending and sum(map(len, pending[number])) > room:
                    yield batch(number)
                pending.setdefault(number, []).append(own)
        yield from map(batch, list(pending))

    def _terms(
        self, view: View, samples: Visibilities, fourier: Callable[[Array], Any] | None = None
    ) -> list[_Term]:
        """`fourier` makes Φ for some baselines, if that is not the gridder's own."""
        uvw, accuracy = view.local(samples.uvw_wavelengths), self.accuracy if self.w_term else _FLAT
        fourier = fourier or (lambda own: HostFourier(own, view.grid, accuracy, self.w_term))
        if len(self.nodes) == 1:
            return [_Term(0, slice(None), 1.0, fourier(uvw))]
        t = log_frequencies(samples, self.observation.frequency_hz)
        return [
            _Term(node, rows, share, fourier(uvw[rows]))
            for node, rows, share in by_node(self.nodes, t)
        ]

    def seen(self, number: int, samples: Visibilities, model: Planes) -> Complex:
        """Φ·`model`, for samples of one view."""
        view = self.views[number]
        values = _forward(self._terms(view, samples), model[number], len(samples))
        phasors = view.phasors(samples.uvw_wavelengths)
        return values if phasors is None else values * phasors

    def left_by(
        self, model: Planes | None = None, values: Values | None = _measured, rough: bool = False
    ) -> tuple[Planes, float]:
        """Re{Φ†W·r} in double precision and Σ w·|r|², for r = `values` − Φ·`model`.

        A `rough` pass subtracts as accurately, but grids r to a thousandth of itself.
        """
        images, energy = self._blank(), 0.0
        for number, samples, weights in self._batches():
            terms = self._terms(view := self.views[number], samples)
            left: Any = values(number, samples) if values else 0
            if (phasors := view.phasors(samples.uvw_wavelengths)) is not None:
                left = left * phasors.conj()
            if model is not None:
                left = left - _forward(terms, model[number], len(samples))
            if rough:
                terms = [term._replace(fourier=term.fourier.coarsened(ROUGH)) for term in terms]
            weighted = np.empty(len(left), np.complex64 if terms[0].fourier.single else complex)
            for part in (slice(start, start + CHUNK) for start in range(0, len(left), CHUNK)):
                weighted[part] = product = weights[part] * left[part]
                energy += np.vdot(left[part], product).real
            del samples, weights, left, phasors
            _add_adjoint(terms, weighted, images[number])
            del terms, weighted  # Before the next batch is joined.
        return [torch.from_numpy(image).to(self.device) for image in images], float(energy)

    def normal(self, model: Planes) -> Planes:
        """Re{Φ†WΦ}·`model`."""
        return [planes.neg_() for planes in self.left_by(model, None)[0]]

    def noise(self, rng: np.random.Generator) -> Planes:
        """A draw of the back-projected noise, if the visibilities' `noise_jy` is right."""

        def draw(_: int, data: Visibilities) -> Complex:
            return rng.standard_normal(2 * len(data)).view(complex) * data.noise_jy / math.sqrt(2)

        return self.left_by(values=draw)[0]

    def kernels(self, factor: Weights | None = None) -> Planes:
        """The flat-sky PSFs on grids twice the views' size, with weights times `factor`.

        They are symmetric, so only the rows up to the middle one are gridded.
        """
        shapes = [(view.grid.shape[0] + 1, 2 * view.grid.shape[1]) for view in self.views]
        south, cell = [np.zeros((len(self.nodes), *shape)) for shape in shapes], self.grid.cell_rad
        for number, samples, weights in self._batches(2):
            view, rows = self.views[number], shapes[number][0]
            turns = (rows - 1 - rows // 2) * cell * view.local(samples.uvw_wavelengths)[:, 1]
            values = fringes(turns, np.zeros(1))
            values *= weights * factor(samples) if factor else weights
            half = ImageGrid(shapes[number], cell)
            flat = partial(HostFourier, pixels=half, accuracy=_FLAT, w_term=False)
            terms = self._terms(view, samples, flat)
            del samples, weights, turns
            _add_adjoint(terms, values, south[number])
        halves = (torch.from_numpy(half).to(self.device) for half in south)
        return [torch.cat([half, half[:, 1:-1].flip(1, 2).roll(1, 2)], 1) for half in halves]


def _held(grid: ImageGrid, accuracy: float, w_term: bool, uvw: Array) -> Any:
    if not w_term and is_worth_a_plan(len(uvw), grid):
        return PlannedFourier(uvw, grid, accuracy)
    return HostFourier(uvw, grid, accuracy, w_term)


class HeldSamples:
    """Φ and Re{Φ†} for samples that stay in memory, and are transformed again and again."""

    def __init__(self, gridder: Gridder, samples: Visibilities, accuracy: float) -> None:
        self._gridder, self._count, self._parts = gridder, len(samples), []
        for number, rows in by_pointing(samples, len(gridder.views)):
            view, own = gridder.views[number], samples[rows]
            terms = gridder._terms(view, own, partial(_held, view.grid, accuracy, gridder.w_term))
            phasors = view.phasors(own.uvw_wavelengths)
            self._parts.append((number, rows, len(own), terms, 1 if phasors is None else phasors))

    def forward(self, model: Planes) -> Complex:
        values = np.zeros(self._count, complex)
        for number, rows, count, terms, phasors in self._parts:
            values[rows] = _forward(terms, model[number], count) * phasors
        return values

    def adjoint(self, values: Complex, box: Box | None = None) -> Planes:
        """Given a `box` of the one view, the pixels beyond it may be left at 0."""
        images = self._gridder._blank()
        for number, rows, _, terms, phasors in self._parts:
            _add_adjoint(terms, values[rows] * np.conj(phasors), images[number], box)
        return [torch.from_numpy(image).to(self._gridder.device) for image in images]
