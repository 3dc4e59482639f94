"""Dirty images, made on the fly from exponentiated skies under random pointings."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, fft

from airi_lightning import validation as check
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.io.antennas import read_antennas
from airi_lightning.methods.unet import coverage_profile, network_input
from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.simulation.observing import nyquist_cell, uvw_tracks
from airi_lightning.training.patches import MAX_PATCH, Pair, Skies


@lru_cache(maxsize=256)
def _pointing(array: str, size: int, hours: float, index: int) -> tuple[NormalOperator, int]:
    """A NUFFT for each sample would be too slow, so pointings come from a bank of kernels."""
    rng, antennas = np.random.default_rng((index, round(hours * 100))), read_antennas(array)
    latitude = math.degrees(math.asin(antennas[0, 2] / np.linalg.norm(antennas[0])))
    dec = float(np.clip(latitude + math.copysign(1, latitude) * rng.uniform(-25, 50), -89, 89))
    uvw = uvw_tracks(antennas, hours, dec, rng.uniform(-2, 2)).reshape(-1, 3)
    doubled = ImageGrid((2 * size, 2 * size), nyquist_cell(uvw))
    kernel = HostFourier(uvw, doubled, w_term=False).adjoint(np.full(len(uvw), 1 / len(uvw)))
    return NormalOperator(torch.from_numpy(kernel).float()), len(uvw)


class ObservedSky(NamedTuple):
    """`sky` is in Jy/pixel and `dirty` in Jy/beam. `psf` has twice their side, and a peak of 1."""

    sky: Tensor
    dirty: Tensor
    psf: Tensor


@dataclass(frozen=True)
class Observer:
    """Makes `size`² observations that last one of `hours`, at one of `pointings` each."""

    skies: Skies
    array: Annotated[str, check.PATH] = "meerkat"
    hours: Annotated[tuple[float, ...], check.several(check.positive(24))] = (4.0,)
    pointings: Annotated[int, check.integer()] = 8
    isnr_db: Annotated[float, check.number(-100, 300)] = 30.0
    size: Annotated[int, check.integer(8, MAX_PATCH)] = 512

    def __post_init__(self) -> None:
        check.annotated(self)

    def _observe(
        self, split: str, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, NormalOperator]:
        hours, index = float(rng.choice(self.hours)), int(rng.integers(self.pointings))
        operator, count = _pointing(self.array, self.size, hours, index)
        sky = torch.from_numpy(self.skies.draw(split, self.size, rng))
        dirty = operator(sky)
        # The back-projected noise has covariance τ²A/2m, and τ² is a share of xᵀAx.
        variance = (sky * dirty).sum().clamp_min(0) * 10 ** (-self.isnr_db / 10) / (2 * count)
        white = fft.rfft2(torch.from_numpy(rng.standard_normal(sky.shape, np.float32)))
        noise = fft.irfft2(white * (variance * operator.circulant).sqrt(), sky.shape)
        return sky, dirty + noise, operator

    def whole(self, split: str, rng: np.random.Generator) -> ObservedSky:
        sky, dirty, operator = self._observe(split, rng)
        return ObservedSky(sky[None], dirty[None], operator.kernel[None])


@dataclass(frozen=True)
class DirtyImages(Observer):
    """A `patch` of each observation, as the UNet takes it."""

    patch: Annotated[int, check.integer()] = 96
    flattening: Annotated[float | None, check.optional(check.positive())] = None

    def describe(self) -> dict[str, Any]:
        """What the weights file records, so that imaging can tell unlike data."""
        bank = [(hours, k) for hours in self.hours for k in range(min(self.pointings, 4))]
        profiles = [coverage_profile(_pointing(self.array, self.size, *p)[0]) for p in bank]
        profile = [np.min(profiles, 0).tolist(), np.max(profiles, 0).tolist()]
        kept = {key: getattr(self, key) for key in ("isnr_db", "size", "flattening")}
        return {**kept, "hours": list(self.hours), "profile": profile}

    def __call__(self, split: str, rng: np.random.Generator) -> Pair:
        sky, dirty, operator = self._observe(split, rng)
        dirty = network_input(dirty, operator, self.flattening)
        # Patches go where the emission is, since most of a sky is empty.
        chance = (sky.flatten().double().numpy() + 1e-4) ** 0.5
        centre = np.array(divmod(rng.choice(len(chance), p=chance / chance.sum()), self.size))
        top, left = np.clip(centre - self.patch // 2, 0, max(self.size - self.patch, 0))
        window = (None, slice(top, top + self.patch), slice(left, left + self.patch))
        return Pair(dirty[window], sky[window], 0)
