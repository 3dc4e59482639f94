"""Fitting neighbouring components to a sample of the data, by Levenberg–Marquardt."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airi_lightning.geometry.directions import direction_at
from airi_lightning.imaging.out_of_field.search import Array, Unexplained
from airi_lightning.operators.direct_sums import fringes
from airi_lightning.sky.components import WIDTH_FACTOR, Component

# A component's parameters. Its shape is a matrix of squared widths, over (east, north).
_FLUX, _POSITION, _SHAPE, _INDEX, _CURVATURE = [0], [1, 2], [3, 4, 5], [6], [7]
_COUNT = 8
_NEEDED = 25.0  # The χ² by which a flux, a shape or a spectral term must improve the fit.
_LEAST_SPAN = {_INDEX[0]: 0.001, _CURVATURE[0]: 0.05}  # Of ln ν.
_MOST_SPECTRAL_SWING = 10.0  # In ln S across the band, which keeps a poor fit finite.
_INDEPENDENT_FRINGES = 16.0
_BROAD = 4.0  # A full width, in fringes of the longest baseline.
_HUMPED, _FAR_BETTER = -5.0, 0.8  # A spectrum's curvature, and a factor on χ².
_DOMINANT = 4.0  # A broad source's power, with the rest, over that of the rest alone.
_STEPS = 15


def _axes_of(shape: Array) -> tuple[Array, Array]:
    squares, axes = np.linalg.eigh([[shape[0], shape[1]], [shape[1], shape[2]]])
    return squares.clip(0), axes


def _shape_of(squares: Array, axes: Array) -> Array:
    return ((axes * squares) @ axes.T).ravel()[[0, 1, 3]]


class _Model:
    """One component's visibilities near its start. Angles are in the longest baseline's fringes."""

    def __init__(self, start: Component, sample: Unexplained) -> None:
        uvw, self._point = sample.about(start.direction)
        self._start, self._unit = start, 1 / sample.lengths[-1]
        u, v, _ = uvw.T * self._unit
        hz = sample.data.frequency_hz
        x = np.zeros(len(u)) if hz is None else np.log(hz / start.reference_hz, dtype=np.float64)
        shape = -WIDTH_FACTOR * np.array([u * u, 2 * u * v, v * v])
        self._turns, self._exponents = np.array([u, v]), np.vstack([shape, x, x * x])
        self._span, self.free = np.ptp(x), np.ones(_COUNT, bool)
        for parameter, least in _LEAST_SPAN.items():
            self.free[parameter] = self._span > least
        # With only the band's ends, a curvature and an index would each make the other needless.
        self.free[_CURVATURE] &= (np.abs(x - x.min() - self._span / 2) < 0.4 * self._span).any()

    def first(self) -> Array:
        start = self._start
        sine, cosine = math.sin(start.angle_rad), math.cos(start.angle_rad)
        squares = (np.array([start.major_rad, start.minor_rad]) / self._unit) ** 2
        shape = _shape_of(squares, np.array([[sine, cosine], [cosine, -sine]]))
        return np.array([start.flux_jy, 0, 0, *shape, start.spectral_index, start.curvature])

    def feasible(self, parameters: Array) -> Array:
        parameters = np.where(self.free, parameters, 0)
        parameters[_SHAPE] = _shape_of(*_axes_of(parameters[_SHAPE]))
        most = _MOST_SPECTRAL_SWING / max(self._span, 1e-9) ** np.array([1, 2])
        parameters[_INDEX + _CURVATURE] = parameters[_INDEX + _CURVATURE].clip(-most, most)
        return parameters

    def per_jansky(self, parameters: Array) -> NDArray[np.complex128]:
        exponent = parameters[_SHAPE + _INDEX + _CURVATURE] @ self._exponents
        return self._point * fringes(parameters[_POSITION] @ self._turns, exponent)

    def derivatives(self, flux: float, per_jansky: NDArray) -> list[NDArray]:
        values = flux * per_jansky
        return [per_jansky, *(self._turns * (2j * np.pi * values)), *(self._exponents * values)]

    def component(self, parameters: Array) -> Component:
        squares, axes = _axes_of(parameters[_SHAPE])
        minor, major = np.sqrt(squares) * self._unit
        return Component(
            direction_at(self._start.direction, *parameters[_POSITION] * self._unit),
            parameters[_FLUX].item(),
            self._start.reference_hz,
            parameters[_INDEX].item(),
            parameters[_CURVATURE].item(),
            major,
            minor,
            math.remainder(math.atan2(*axes[:, 1]), math.pi) if major else 0.0,
        )


def _minimised(
    models: list[_Model], parameters: Array, target: NDArray, root: Array
) -> tuple[Array, Array]:
    """The parameters, a row for each model, and their covariance. `root` is of the weights."""

    def tried(parameters: Array) -> tuple[list[NDArray], Array]:
        units = [root * m.per_jansky(row) for m, row in zip(models, parameters, strict=True)]
        return units, (root * target - parameters[:, 0] @ np.array(units)).view(np.float64)

    free, damping = np.concatenate([model.free for model in models]), 1e-6
    units, left = tried(parameters)
    for _ in range(_STEPS):
        given = zip(models, parameters[:, 0], units, strict=True)
        rows = [row for model, flux, unit in given for row in model.derivatives(flux, unit)]
        jacobian = np.array([rows[i] for i in np.flatnonzero(free)]).view(np.float64)
        normal, gradient, cost = jacobian @ jacobian.T, jacobian @ left, left @ left
        diagonal, gain = np.diag(np.diag(normal) + np.finfo(float).tiny), 0.0
        while gain <= 0 and damping < 1e3:
            step = np.zeros(free.shape)
            step[free] = np.linalg.solve(normal + damping * diagonal, gradient)
            moved = zip(models, parameters + step.reshape(-1, _COUNT), strict=True)
            trial = np.array([model.feasible(row) for model, row in moved])
            new_units, new_left = tried(trial)
            gain = float(cost - new_left @ new_left)
            damping = damping / 10 if gain > 0 else max(30 * damping, 1e-2)
        if gain > 0:
            parameters, units, left = trial, new_units, new_left
        variance = np.average(left**2, weights=np.repeat(root**2, 2))
        if gain < variance:
            break
    covariance = np.zeros((free.size, free.size))
    covariance[np.ix_(free, free)] = variance * np.linalg.inv(normal + 1e-10 * diagonal)
    return parameters, covariance


def _is_needed(parameters: Array, covariance: Array, model: int, which: list[int]) -> bool:
    """A broad source's flux and shape trade against each other, so each is judged at the other."""
    is_broad = _axes_of(parameters[model, _SHAPE])[0].max() > _BROAD**2
    held = [k for k in _FLUX + _SHAPE if k not in which and is_broad]
    where, values = np.add(which + held, model * _COUNT), parameters[model, which]
    precision = np.linalg.pinv(covariance[np.ix_(where, where)])[: len(which), : len(which)]
    return bool(values @ precision @ values > _NEEDED)


def _root_weights(starts: Sequence[Component], sample: Unexplained, field_rad: float) -> Array:
    """Samples within a fringe of the field repeat what is left of it, and short ones are many."""
    across = sample.lengths * field_rad / _INDEPENDENT_FRINGES
    return np.sqrt(sample.without(*starts).weights) * across / np.hypot(across, 1)


def _dominates(one: Component, found: Sequence[Component], sample: Unexplained) -> bool:
    """Whether it is most of what its baselines hold, though the fit trusts short ones little."""
    rest = sample.without(*found)
    before = rest.without(one, sign=-1).left
    seen = rest.weights * np.abs(before - rest.left) ** 2
    kept, whole = (seen @ np.abs(values) ** 2 for values in (rest.left, before))
    return bool(seen.sum() > _DOMINANT * _NEEDED and _DOMINANT * kept < whole)


def fitted(starts: Sequence[Component], sample: Unexplained, field_rad: float) -> list[Component]:
    """`sample` still holds these components. What the data do not call for is left out."""
    models = [_Model(start, sample) for start in starts]
    root = _root_weights(starts, sample, field_rad)
    parameters = np.array([model.first() for model in models])
    parameters, covariance = _minimised(models, parameters, sample.left, root)
    for index, model in enumerate(models):
        for which in (_SHAPE, _INDEX, _CURVATURE):
            model.free[which] &= _is_needed(parameters, covariance, index, which)
        model.free[_INDEX] |= model.free[_CURVATURE]
        parameters[index] = model.feasible(parameters[index])
    parameters, covariance = _minimised(models, parameters, sample.left, root)
    found = list(map(_Model.component, models, parameters))
    return [
        one
        for index, one in enumerate(found)
        if one.flux_jy * starts[index].flux_jy > 0
        and (_is_needed(parameters, covariance, index, _FLUX) or _dominates(one, found, sample))
    ]


def is_far_better(new: Unexplained, old: Unexplained) -> bool:
    after, before = (np.abs(each.left) ** 2 @ new.weights for each in (new, old))
    return bool(after < _FAR_BETTER * before)


def split(source: Component, sample: Unexplained, field_rad: float) -> list[Component]:
    """In two, if a sidelobe of the dish makes its spectrum a hump that no one curvature fits."""
    index, curvature = source.spectral_index, source.curvature
    if curvature > _HUMPED or abs(index) > -curvature / 2:
        return [source]
    top, width, narrower = -index / (2 * curvature), (-2 * curvature) ** -0.5, 1.5 * curvature
    models = [_Model(source, sample) for _ in range(2)]
    parameters = np.array([model.first() for model in models])
    for model, row, x in zip(models, parameters, (top - width / 2, top + width / 2), strict=True):
        model.free[_SHAPE] = source.major_rad > 0
        row[_FLUX] *= 0.6 * math.exp(narrower * x**2 - curvature * top**2)
        row[_INDEX + _CURVATURE] = -2 * narrower * x, narrower
    root = _root_weights([source], sample, field_rad)
    parameters, _ = _minimised(models, parameters, sample.left, root)
    halves = list(map(_Model.component, models, parameters))
    is_better = is_far_better(sample.without(*halves), sample.without(source))
    return halves if is_better and (parameters[:, _FLUX] > 0).all() else [source]
