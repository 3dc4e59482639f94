"""Bright sources beyond the image are found and subtracted, so that their sidelobes go too.

One search comes before the first fit, for sources that would derail it. Another works on what that
fit leaves, where the image's own sky neither hides a source nor biases its flux.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from airi_lightning import progress
from airi_lightning.errors import AiriError
from airi_lightning.imaging.first_fit import FirstFit
from airi_lightning.imaging.outlier_fit import fitted
from airi_lightning.imaging.outlier_search import Search, Unexplained, inside, sample_of
from airi_lightning.io.rephasing import path_difference
from airi_lightning.physics.caching import cached
from airi_lightning.physics.components import Component, component_visibilities
from airi_lightning.physics.problem import Problem
from airi_lightning.records import ImageGrid, Observation, PhaseCentre, Visibilities

MOST_OUTLIERS = 64
_QUICK, _THOROUGH = 192, 512  # Pixels a side of the search images.
_MOST_SEARCHES, _MOST_FITS = 8, 4
_NEIGHBOURHOOD = 10.0  # In fringes of the longest baseline. Closer components are fitted together.
_MOST_TOGETHER = 6
_WIDEST = 1 / 8  # Of the image's side. Wider emission needs a wider image.
_HARMLESS = 0.5  # Sidelobes in the image, over its noise.


class _Outliers:
    """Components, and the sample without them."""

    def __init__(self, sample: Unexplained, field: ImageGrid, known: Sequence[Component]) -> None:
        self.found, self._field = list(known), field
        self._sample, self._side = sample.without(*known), max(field.shape) * field.cell_rad

    def _is_outlying(self, component: Component) -> bool:
        east, north, _ = path_difference(self._sample.centre, component.direction)
        compact = component.major_rad < _WIDEST * self._side
        return compact and not inside(self._field, east, north)

    def _neighbours(self, component: Component) -> list[Component]:
        def gap(other: Component) -> float:
            apart = np.linalg.norm(path_difference(component.direction, other.direction))
            return float(apart) - 2 * (component.major_rad + other.major_rad)

        reach = _NEIGHBOURHOOD / self._sample.lengths[-1]
        nearest = sorted(self.found, key=gap)[:_MOST_TOGETHER]
        return [other for other in nearest if gap(other) < reach]

    def _refit(self, old: list[Component], *added: Component) -> None:
        holding = self._sample.without(*old, sign=-1)
        new = list(filter(self._is_outlying, fitted([*old, *added], holding, self._side)))
        if not added or len(new) > len(old):
            self.found = [other for other in self.found if other not in old] + new
            self._sample = holding.without(*new)

    def refine(self) -> None:
        for component in sorted(self.found, key=lambda component: -component.flux_jy):
            if component in self.found:  # Or else it has been fitted with a neighbour.
                self._refit(self._neighbours(component))

    def extend(self, pixels: int) -> None:
        """Each source that is taken away lowers the sidelobes that hid fainter ones."""
        for _ in range(_MOST_SEARCHES):
            search, before = Search(self._sample, self._field, pixels), len(self.found)
            for peak in search.peaks():
                if len(self.found) >= MOST_OUTLIERS:
                    break
                guess = search.followed(self._sample, peak)
                if guess and self._is_outlying(guess):
                    self._refit(self._neighbours(guess), guess)
            if len(self.found) == before:
                return
            self.refine()


def _less(
    components: Sequence[Component], centre: PhaseCentre, chunk: Visibilities
) -> Visibilities:
    model = component_visibilities(components, chunk.uvw_wavelengths, chunk.frequency_hz, centre)
    return replace(chunk, values_jy=(chunk.values_jy - model).astype(chunk.values_jy.dtype))


def subtracted(observation: Observation, components: Sequence[Component]) -> Observation:
    subtract = partial(_less, components, observation.phase_centre)
    return cached(observation.mapped(subtract)) if components else observation


def _is_unexplained(problem: Problem) -> bool:
    """Whether the first fit left more than the weights allow for. A far source looks like noise."""
    return problem.measurement.noise.effective != 1


def _sidelobes(problem: Problem, old: Sequence[Component], new: Sequence[Component]) -> float:
    """The rms by which the image would change, if `new` were subtracted in place of `old`."""
    if old == new:
        return 0.0
    change = [*new, *(replace(component, flux_jy=-component.flux_jy) for component in old)]
    measured = problem.measurement
    centre = measured.observation.phase_centre
    planes, _ = measured.gridder.left_by(
        values=lambda _, c: component_visibilities(
            change, c.uvw_wavelengths, c.frequency_hz, centre
        )
    )
    return float(measured.response.gather(planes).square().mean().sqrt())


def fit_without_outliers(
    observation: Observation,
    grid: ImageGrid,
    fit: Callable[[Observation], FirstFit],
    wanted: bool | None = None,
) -> Problem:
    """The problem that `fit` makes of the data, less the `outliers` that it then lists.

    Unless they are `wanted`, the search is thorough only where something is left to explain.
    """
    is_mosaic = len(observation.pointings) > 1
    if wanted and is_mosaic:
        raise AiriError("a mosaic's outliers cannot be subtracted, as each pointing sees its own")
    if wanted is False or is_mosaic:
        return fit(observation).problem
    progress.begin("looking beyond the image")
    data = sample_of(observation)
    values = data.values_jy.astype(np.complex128)
    if not (np.isfinite(values).all() and values.any() and (data.noise_jy > 0).all()):
        return fit(observation).problem  # Which says what is wrong.
    sample = Unexplained(data, values, observation.phase_centre, observation.frequency_hz or 1.0)
    outliers = _Outliers(sample, grid, ())
    outliers.extend(_QUICK)
    for fits in range(1, _MOST_FITS + 1):
        found = outliers.found
        first = fit(subtracted(observation, found))
        problem = first.problem
        if fits == _MOST_FITS:
            break
        progress.begin("looking beyond the image")
        within = problem.measurement.predict(data, first.model, problem.measurement.points)
        outliers = _Outliers(replace(sample, left=values - within), grid, found)
        outliers.refine()
        outliers.extend(_THOROUGH if wanted or found or _is_unexplained(problem) else _QUICK)
        if _sidelobes(problem, found, outliers.found) <= _HARMLESS * problem.dirty_noise:
            break
    listed = tuple(sorted(found, key=lambda one: -one.flux_jy))
    return replace(problem, measurement=replace(problem.measurement, outliers=listed))
