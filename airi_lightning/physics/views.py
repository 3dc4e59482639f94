"""Each pointing's part of the image, and passes over the samples of all pointings and bands.

A sample sees the sky at its own frequency. That is interpolated between `Planes`: for each
pointing, the sky as it sees it at each of a few frequencies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.physics.gridding import Gridder, overfills
from airi_lightning.physics.points import Points
from airi_lightning.physics.spectra import Array, shares
from airi_lightning.physics.wide_field import FINE, WideFieldOperator
from airi_lightning.records import ImageGrid, Observation, Pointing, Visibilities

Planes = list[Tensor]
Complex = NDArray[np.complexfloating]


@dataclass(frozen=True)
class View:
    """The `window` of the `whole` image that a pointing sees."""

    pointing: Pointing
    whole: ImageGrid
    window: tuple[slice, slice]

    @property
    def grid(self) -> ImageGrid:
        rows, columns = (side.stop - side.start for side in self.window)
        return ImageGrid((rows, columns), self.whole.cell_rad)

    @property
    def _direction(self) -> Array:
        middle = [[side.start + (side.stop - side.start) // 2 for side in self.window]]
        return Points(np.array(middle, float), np.ones(1)).directions(self.whole)[0]

    def local(self, uvw: Array) -> Array:
        """The baselines on the plane that touches the sky at the window's middle."""
        east, north, depth = self._direction
        if not (east or north):
            return uvw
        return uvw @ np.array([[1, 0, 0], [0, 1, 0], np.array([-east, -north, 1]) / (1 + depth)])

    def phasors(self, uvw: Array) -> Complex | float:
        """The visibilities of a point at the window's middle."""
        return np.exp(2j * np.pi * (uvw @ self._direction)) if self._direction.any() else 1.0


def by_pointing(chunk: Visibilities) -> Iterator[tuple[int, slice | NDArray[np.bool_]]]:
    """Each pointing's number, and its rows."""
    if chunk.pointing is None:
        yield 0, slice(None)
        return
    present = np.flatnonzero(np.bincount(chunk.pointing)).tolist()
    for number in present:
        yield number, slice(None) if len(present) == 1 else chunk.pointing == number


def log_frequencies(chunk: Visibilities, reference_hz: float) -> Array:
    if chunk.frequency_hz is None:
        return np.zeros(len(chunk))
    return np.log(chunk.frequency_hz / reference_hz, dtype=np.float64)


def _by_node(nodes: Array, t: Array) -> Iterator[tuple[int, slice | NDArray[np.intp], Array]]:
    """Each node's number, the rows that take a share of it, and those shares."""
    for k, share in enumerate(shares(nodes, t)):
        rows = slice(None) if share.all() else np.flatnonzero(share)
        if len(share := share[rows]):
            yield k, rows, share


class Batch(NamedTuple):
    """Samples of one pointing."""

    number: int
    samples: Visibilities
    weights: Array


@dataclass(frozen=True)
class JointGridder:
    """`gridder` has the samples, their weights, and how to treat the w term."""

    gridder: Gridder
    views: tuple[View, ...]
    nodes: Array

    def _batches(self) -> Iterator[Batch]:
        pending: dict[int, list[Visibilities]] = {}

        def batch(number: int) -> Batch:
            parts = pending.pop(number)
            weights = np.hstack([*map(self.gridder.weights, parts)])
            return Batch(number, Visibilities.concatenate(parts), weights)

        for chunk in self.gridder.observation.chunks():
            present = dict(by_pointing(chunk))
            yield from map(batch, [number for number in pending if number not in present])
            for number, rows in present.items():
                if overfills(pending.get(number, []), own := chunk[rows], self.views[number].grid):
                    yield batch(number)
                pending.setdefault(number, []).append(own)
        yield from map(batch, list(pending))

    def _t(self, samples: Visibilities) -> Array:
        return log_frequencies(samples, self.gridder.observation.frequency_hz)

    def _operators(
        self, view: View, samples: Visibilities
    ) -> list[tuple[int, slice | NDArray[np.intp], Array, WideFieldOperator]]:
        uvw, w_term = view.local(samples.uvw_wavelengths), self.gridder.w_term
        accuracy = self.gridder.accuracy if w_term else FINE
        return [
            (k, rows, share, WideFieldOperator(uvw[rows], view.grid, accuracy, w_term))
            for k, rows, share in _by_node(self.nodes, self._t(samples))
        ]

    def seen(self, number: int, samples: Visibilities, planes: Planes) -> Complex:
        """The visibilities of the planes, for samples of this pointing."""
        view, values = self.views[number], np.zeros(len(samples), complex)
        for k, rows, share, operator in self._operators(view, samples):
            if (plane := planes[number][k]).any():
                values[rows] += share * operator.forward(plane.detach().cpu().numpy())
        return values * view.phasors(samples.uvw_wavelengths)

    def gridded(self, values: Callable[[int, Visibilities], Complex]) -> tuple[Planes, float]:
        """The weighted back-projection of each pointing's values, and Σ w·|values|²."""
        planes = [np.zeros((len(self.nodes), *view.grid.shape)) for view in self.views]
        energy = 0.0
        for number, samples, weights in self._batches():
            view, found = self.views[number], values(number, samples)
            energy += float(weights @ np.square(np.abs(found), dtype=np.float64))
            weighted = weights * found * np.conj(view.phasors(samples.uvw_wavelengths))
            for k, rows, share, operator in self._operators(view, samples):
                planes[number][k] += operator.adjoint(share * weighted[rows])
        return [torch.from_numpy(plane).to(self.gridder.device) for plane in planes], energy

    def dirty(self) -> tuple[Planes, float]:
        return self.gridded(lambda _, samples: samples.values_jy)

    def kernels(self, nodes: Array) -> list[Tensor]:
        """For each pointing, the flat-sky PSF of each node's share of the weights."""
        shapes = ((len(nodes), 2 * v.grid.shape[0], 2 * v.grid.shape[1]) for v in self.views)
        kernels = [torch.zeros(s, dtype=torch.float64, device=self.gridder.device) for s in shapes]
        for number, samples, weights in self._batches():
            view = self.views[number]
            uvw = view.local(samples.uvw_wavelengths)
            for k, rows, share in _by_node(nodes, self._t(samples)):
                # The weights travel as the values, since a share of them may be negative.
                part = Visibilities(uvw[rows], share * weights[rows] + 0j, share)
                kernels[number][k] += replace(
                    self.gridder,
                    observation=Observation.from_visibilities(part, 0.0),
                    grid=view.grid,
                    weights=lambda chunk: chunk.values_jy.real.astype(np.float64),
                ).kernel()
        return kernels
