"""Bright sources beyond the image are found and subtracted, so that their sidelobes go too.

One search comes before the first fit, for sources that would derail it. Another works on what that
fit leaves, where the image's own sky neither hides a source nor biases its flux.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from airi_lightning import progress
from airi_lightning.geometry.directions import PhaseCentre, path_difference
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.imaging.fitting.first_fit import FirstFit
from airi_lightning.imaging.out_of_field.component_fit import fitted, is_far_better, split
from airi_lightning.imaging.out_of_field.search import Search, Unexplained, inside, sample_of
from airi_lightning.inversion.problem import Problem
from airi_lightning.operators.gridding import by_pointing
from airi_lightning.samples.caching import cached
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.sky.components import Component, component_visibilities

MOST_OUTLIERS = 64
_QUICK, _THOROUGH = 192, 512  # Pixels a side of the search images.
_MOST_SEARCHES, _MOST_FITS = 8, 4
_NEIGHBOURHOOD = 10.0  # In fringes of the longest baseline. Closer components are fitted together.
_MOST_TOGETHER = 6
# Of the image's side, or else of the gap to its edge. More of a wider source lies in the image.
_WIDEST, _WIDEST_AFAR = 1 / 8, 2.0
_HARMLESS = 0.5  # Sidelobes in the image, over its noise.


class _Outliers:
    """Components, and the sample without them."""

    def __init__(self, sample: Unexplained, field: ImageGrid, known: Sequence[Component]) -> None:
        self.found, self._field = list(known), field
        self.sample, self._side = sample.without(*known), max(field.shape) * field.cell_rad

    def _is_outlying(self, component: Component) -> bool:
        east, north, _ = path_difference(self.sample.centre, component.direction)
        is_compact = component.major_rad < _WIDEST * self._side
        clearance = 0.0 if is_compact else component.major_rad / _WIDEST_AFAR
        return not inside(self._field, east, north, -clearance)

    def _neighbours(self, component: Component) -> list[Component]:
        def gap(other: Component) -> float:
            apart = np.linalg.norm(path_difference(component.direction, other.direction))
            return float(apart) - 2 * (component.major_rad + other.major_rad)

        reach = _NEIGHBOURHOOD / self.sample.lengths[-1]
        nearest = sorted(self.found, key=gap)[:_MOST_TOGETHER]
        return [other for other in nearest if gap(other) < reach]

    def _refit(self, old: list[Component], *added: Component) -> None:
        holding = self.sample.without(*old, sign=-1)
        new = list(filter(self._is_outlying, fitted([*old, *added], holding, self._side)))
        if len(old) == len(new) == 1 and not added:
            new = split(new[0], holding, self._side)
        if len(old) > 1 and is_far_better(self.sample, holding.without(*new)):
            return  # Each of a source's parts can seem needless beside the others.
        if not added or len(new) > len(old):
            self.found = [other for other in self.found if other not in old] + new
            self.sample = holding.without(*new)

    def add(self, guess: Component) -> None:
        self._refit(self._neighbours(guess), guess)

    def refine(self) -> None:
        for component in sorted(self.found, key=lambda component: -abs(component.flux_jy)):
            if component in self.found:  # Or else it has been fitted with a neighbour.
                self._refit(self._neighbours(component))

    def _signed(self, sign: int) -> Unexplained:
        return self.sample if sign > 0 else replace(self.sample, left=-self.sample.left)

    def extend(self, pixels: int) -> None:
        self._extend(pixels, 1)
        if pixels == _THOROUGH:  # As where a source was subtracted twice.
            self._extend(_QUICK, -1)

    def _extend(self, pixels: int, sign: int) -> None:
        """Each source that is taken away lowers the sidelobes that hid fainter ones."""
        for _ in range(_MOST_SEARCHES if pixels else 0):
            search, before = Search(self._signed(sign), self._field, pixels), len(self.found)
            for peak in search.peaks():
                if len(self.found) >= MOST_OUTLIERS:
                    break
                guess = search.followed(self._signed(sign), peak)
                if guess and self._is_outlying(guess):
                    self.add(replace(guess, flux_jy=sign * guess.flux_jy))
            if len(self.found) == before:
                return
            self.refine()


def _searched(
    sample: Unexplained, field: ImageGrid, known: Sequence[Component], pixels: int
) -> list[Component]:
    """The `known` components refined, and any new ones that a search of so many pixels finds."""
    if (numbers := sample.data.pointing) is None:
        outliers = _Outliers(sample, field, known)
        outliers.refine()
        outliers.extend(pixels)
        return outliers.found
    # A mosaic's pointings look for sources together, and then each fits the flux that it sees.
    each, left = {}, sample.left.copy()
    for number in np.unique(numbers).tolist():
        rows, own = numbers == number, [c for c in known if c.pointing == number]
        each[number] = _Outliers(
            replace(sample, data=sample.data[rows], left=left[rows]), field, own
        )
        each[number].refine()
        left[rows] = each[number].sample.left
    together = _Outliers(replace(sample, left=left), field, ())
    together.extend(pixels)
    for outliers, component in product(each.values(), together.found):
        outliers.add(component)
    return [replace(c, pointing=number) for number, own in each.items() for c in own.found]


def outlying(components: Sequence[Component], centre: PhaseCentre, chunk: Visibilities) -> NDArray:
    values = np.zeros(len(chunk), complex)
    for number, rows in by_pointing(chunk):
        hertz = None if chunk.frequency_hz is None else chunk.frequency_hz[rows]
        uvw = chunk.uvw_wavelengths[rows]
        values[rows] = component_visibilities(components, uvw, hertz, centre, number)
    return values


def _less(
    components: Sequence[Component], centre: PhaseCentre, chunk: Visibilities
) -> Visibilities:
    left = chunk.values_jy - outlying(components, centre, chunk)
    return replace(chunk, values_jy=left.astype(chunk.values_jy.dtype))


def subtracted(observation: Observation, components: Sequence[Component]) -> Observation:
    subtract = partial(_less, components, observation.phase_centre)
    return cached(observation.mapped(subtract)) if components else observation


def _unexplained(data: Visibilities, of: Observation) -> Unexplained:
    values = data.values_jy.astype(np.complex128)
    return Unexplained(data, values, of.phase_centre, of.frequency_hz or 1.0)


def refitted(known: Sequence[Component], left: Observation, field: ImageGrid) -> list[Component]:
    """To samples from which the image's own sky has been taken."""
    return _searched(_unexplained(sample_of(left), left), field, known, 0)


def _is_unexplained(problem: Problem) -> bool:
    """A far source looks like noise, so only weights that the data bear out can rule it out."""
    return problem.measurement.noise.effective != 1


def _sidelobes(problem: Problem, old: Sequence[Component], new: Sequence[Component]) -> float:
    """The rms by which the image would change, if `new` were subtracted in place of `old`."""
    if old == new:
        return 0.0
    change = [*new, *(replace(component, flux_jy=-component.flux_jy) for component in old)]
    measured = problem.measurement
    centre = measured.observation.phase_centre
    planes, _ = measured.gridder.left_by(values=lambda _, chunk: outlying(change, centre, chunk))
    return float(measured.response.gather(planes).square().mean().sqrt())


def fit_without_outliers(
    observation: Observation,
    grid: ImageGrid,
    fit: Callable[[Observation], FirstFit],
    wanted: bool | None = None,
) -> FirstFit:
    """The `fit` of the data, less the `outliers` that its measurement then lists.

    Unless they are `wanted`, the search is thorough only where something is left to explain.
    """
    if wanted is False:
        return fit(observation)
    progress.begin("looking beyond the image")
    sample = _unexplained(data := sample_of(observation), observation)
    values = sample.left
    if not (np.isfinite(values).all() and values.any() and (data.noise_jy > 0).all()):
        return fit(observation)  # Which says what is wrong.
    latest = _searched(sample, grid, (), _QUICK)
    for fits in range(1, _MOST_FITS + 1):
        first = fit(subtracted(observation, found := latest))
        problem = first.problem
        if fits == _MOST_FITS:
            break
        progress.begin("looking beyond the image")
        within = problem.measurement.predict(data, first.model, problem.measurement.points)
        pixels = _THOROUGH if wanted or found or _is_unexplained(problem) else _QUICK
        latest = _searched(replace(sample, left=values - within), grid, found, pixels)
        if _sidelobes(problem, found, latest) <= _HARMLESS * problem.dirty_noise:
            break
    listed = tuple(sorted(found, key=lambda one: -abs(one.flux_jy)))
    measured = replace(problem.measurement, outliers=listed)
    return first._replace(problem=replace(problem, measurement=measured))
