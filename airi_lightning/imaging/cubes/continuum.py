"""Subtracting the continuum from the visibilities, in two steps.

First goes an image of the line-free channels, since the fringe of a source off the centre winds
across the band as no polynomial does. Then goes a polynomial for each row and window, which takes
what that image missed: errors of calibration, flux beyond its edge, and a spectrum's slope.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from airi_lightning.errors import AiriError
from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.cubes.planes import Plane, PlaneImager
from airi_lightning.imaging.cubes.spectral_axes import windows_of
from airi_lightning.imaging.cubes.splitting import as_one_plane
from airi_lightning.imaging.products.stored_skies import by_stokes, stored_sky
from airi_lightning.instrument.gains import nearest
from airi_lightning.samples.records import Channel, Observation, Visibilities
from airi_lightning.samples.rows import row_by_row, row_starts
from airi_lightning.samples.selection import spans
from airi_lightning.samples.stokes import COLUMNS, north_of, turned
from airi_lightning.sky.model import Sky

Mask = NDArray[np.bool_]
Ranges = Mapping[int | None, Sequence[int]]  # Channels by window, or under None for every window.

_LEAST_LEFT = 0.1  # Of a line-free sample's variance, so that no few rows outweigh the rest.
_NO_FIT = "in rows with too few line-free channels"
_EXACT = 1 - 1e-6  # A sample with this much say in its own fit would be left as 0.


def line_free(ranges: Ranges, channels: Sequence[Channel]) -> list[Channel]:
    """Every window needs some."""
    for window, numbers in ranges.items():
        present = {c.number for c in channels if window in (None, c.window)}
        where = "" if window is None else f" in window {window}"
        if missing := set(numbers) - present:
            have = f"which has {spans(present)}" if present else "which is not imaged"
            have = f"and the data have {spans(present)}" if window is None else have
            raise AiriError(f"--continuum: there is no channel {spans(missing)}{where}, {have}")
    free = []
    for own in windows_of(channels):
        wanted = {*ranges.get(None, ()), *ranges.get(own[0].window, ())}
        if not (found := [channel for channel in own if channel.number in wanted]):
            raise AiriError(
                f"--continuum: names no channel of window {own[0].window}; "
                f"add some, as {own[0].window}:{own[0].number}, or leave it out with --windows"
            )
        free += found
    return free


@np.errstate(invalid="ignore")
def _fitted(
    values: NDArray[Any], x: Array, weights: Array, free: Mask, begins: Mask, order: int | None
) -> tuple[NDArray[Any], Array]:
    """Each row's polynomial and its variance, which is NaN if the row has too few free samples.

    With no `order`, a slope is fitted where its error stays under the line channels' own noise.
    """
    starts, rows = np.flatnonzero(begins), begins.cumsum() - 1

    def total(terms: NDArray[Any]) -> NDArray[Any]:
        return np.add.reduceat(terms, starts)[rows]

    free = free & np.isfinite(values)
    known, own, count = np.where(free, values, 0), weights * free, total(free.astype(int))
    fit, variance = np.zeros(len(x), complex), np.zeros(len(x))
    basis: list[tuple[Array, Array]] = []
    for degree in range((1 if order is None else order) + 1):
        term = x * basis[-1][0] if basis else np.ones(len(x))
        for earlier, norm in basis:  # Orthogonal under each row's own weights.
            term = term - earlier * total(own * term * earlier) / norm
        basis.append((term, norm := np.where(count > degree, total(own * term**2), np.nan)))
        wanted: Any = True
        if degree and order is None:
            wanted = total(~free * (weights * (variance + term**2 / norm) - 1)) <= 0
        fit += np.where(wanted, term * total(own * term * known) / norm, 0)
        variance += np.where(wanted, term**2 / norm, 0)
    return np.where(free & (variance * weights > _EXACT), 0, fit), variance


def _polarised(skies: Mapping[str, Sky], of: Observation, chunk: Visibilities) -> NDArray[Any]:
    """What they give for the samples' `polarised_jy`."""
    seen = {n: skies[n].at(chunk, of) if n in skies else np.zeros(len(chunk)) for n in "QUV"}
    norths = np.array([north_of(each.centre, of.phase_centre) for each in of.pointings])
    north = norths[0 if chunk.pointing is None else chunk.pointing]
    seen["Q"], seen["U"] = turned(seen["Q"], seen["U"], -north)
    return np.stack([seen[name] for name in COLUMNS[of.correlations]], 1)


@dataclass(frozen=True)
class Continuum:
    """By rising frequency: each channel's window, and whether it is `free` of lines or `imaged`."""

    frequencies_hz: Array
    windows: NDArray[np.intp]
    free: Mask
    imaged: Mask
    channels: tuple[Channel, ...]  # The free ones.
    order: int | None
    dropped: Counter[str] = field(default_factory=Counter)  # By the one pass that subtracts.

    @staticmethod
    def of(
        ranges: Ranges, order: int | None, every: Sequence[Channel], imaged: Sequence[Channel]
    ) -> "Continuum":
        """A sample knows only its frequency, so windows that share one are fitted as one."""
        free = line_free(ranges, every)
        hertz = np.unique([channel.frequency_hz for channel in every])

        def among(channels: Any) -> Mask:
            return np.isin(hertz, [channel.frequency_hz for channel in channels])

        windows, is_free = np.arange(len(hertz)), ~among(set(every) - set(free))
        for own in windows_of(every):
            windows[np.isin(windows, windows[among(own)])] = windows[among(own)][0]
            if (count := int(is_free[among(own)].sum())) <= (order or 0):
                raise AiriError(
                    f"--continuum: window {own[0].window} has {count} line-free channel(s), "
                    f"too few for a fit of order {order or 0}"
                )
        return Continuum(hertz, windows, is_free, among(imaged), tuple(free), order)

    def _places(self, chunk: Visibilities) -> NDArray[np.intp]:
        hertz: Any = chunk.frequency_hz
        return nearest(self.frequencies_hz, hertz)

    def _free_samples(self, chunk: Visibilities) -> Visibilities:
        return chunk[self.free[self._places(chunk)]]

    def image(
        self, observation: Observation, imager: PlaneImager, folder: Path, temporary: Path
    ) -> Plane:
        """The job that images the line-free channels together."""
        samples = row_by_row(observation, self._free_samples)
        if not (plane := as_one_plane(samples, self.channels, imager, folder, temporary)):
            raise AiriError("--continuum: all of those channels are flagged")
        return plane

    def _less(self, skies: Mapping[str, Sky], of: Observation, chunk: Visibilities) -> Visibilities:
        places, weights = self._places(chunk), np.square(chunk.noise_jy, dtype=float) ** -1
        windows, free = self.windows[places], self.free[places]
        begins = row_starts(chunk) | (np.diff(windows, prepend=-1) != 0)
        x = self.frequencies_hz[places] / self.frequencies_hz[windows] - 1
        fitted = partial(_fitted, x=x, weights=weights, free=free, begins=begins, order=self.order)
        left = chunk.values_jy - skies["I"].at(chunk, of)
        fit, variance = fitted(left)
        say = variance * weights  # The fit adds its noise to a line's, and takes from its own.
        factors = np.where(
            free, np.where(say > _EXACT, 1, np.maximum(1 - say, _LEAST_LEFT)), 1 + say
        )
        columns = {"values_jy": left - fit, "noise_jy": np.sqrt(factors / weights)}
        if (polarised := chunk.polarised_jy) is not None:
            polarised = polarised - _polarised(skies, of, chunk) if "Q" in skies else polarised
            columns["polarised_jy"] = np.stack([each - fitted(each)[0] for each in polarised.T], 1)
        typed = {name: new.astype(getattr(chunk, name).dtype) for name, new in columns.items()}
        imaged, is_fitted = self.imaged[places], np.isfinite(variance)
        if lost := int((imaged & ~is_fitted).sum()):
            self.dropped[_NO_FIT] += lost
        return replace(chunk, **typed)[imaged & is_fitted]

    def subtracted(self, observation: Observation, image: Plane) -> Observation:
        """The channels that are to be imaged, less the finished `image` and each row's fit."""
        models = fits.getdata(image.folder / "model.fits")[:, 0].astype(float)
        each = zip("IQUV", by_stokes(image.summary() or {}), models, strict=False)
        skies = {name: stored_sky(image.folder, summary, model) for name, summary, model in each}
        return row_by_row(observation, partial(self._less, skies, observation))
