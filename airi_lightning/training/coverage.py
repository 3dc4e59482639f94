"""Small skies seen through made-up interferometers, for training a denoiser inside its solver.

Each array is random, so the denoiser learns the solver's correlated noise and no one telescope.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.operators.convolution import NormalOperator
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.simulation.scenes import SCENES, scene
from airi_lightning.simulation.skies import Canvas, log_uniform, procedural_sky
from airi_lightning.training.patches import NoisyPatches, Pair, Skies

# Shares of the samples, and the range of the dirty image's peak over its noise in each.
_BRIGHTNESS = {(6.0, 100.0): 0.12, (100.0, 1e3): 0.13, (1e3, 5e4): 0.69, (5e4, 5e5): 0.06}
# Likewise the longest baseline, as a share of the longest that the pixels can represent.
_DENSE_REACH = {(0.85, 1.0): 0.62, (0.55, 0.85): 0.33, (0.3, 0.55): 0.05}
_SPARSE_REACH = {(0.8, 1.0): 0.22, (0.55, 0.8): 0.55, (0.15, 0.55): 0.23}
_MISCALIBRATED_SHARE = 0.15
# A whole image resolves the array's core. Its L over a patch's, and over the patch's `local_norm`,
# are 1.6 to 2.1 and 12 to 15 for MeerKAT at 512².
LEAST_NORM, _CORE_GAIN = 1.7, (8.0, 20.0)
_PEAK_OVER_NU = (3e3, 3e4)  # The paper's skies have 3e3 to 1e4, and it lowers σ by up to 5.7.


class ObservedPatch(NamedTuple):
    """A sky, its PSF on a grid twice the size, and its dirty image, whose noise is about 1."""

    clean: Tensor
    kernel: Tensor
    dirty: Tensor


class Sight(NamedTuple):
    """An `ObservedPatch` whose brightness is still to be chosen."""

    sky: Tensor
    kernel: Tensor
    signal: Tensor
    noise: Tensor

    def scaled(self, factor: float) -> ObservedPatch:
        return ObservedPatch(factor * self.sky, self.kernel, factor * self.signal + self.noise)


class SolverSample(NamedTuple):
    """White-noise patches, which keep the network a denoiser, and one observed patch."""

    patches: Pair
    observed: ObservedPatch


class Tracks(NamedTuple):
    """u + iv in cycles a pixel, (baselines, times), and each baseline's two antennas."""

    uv: NDArray[np.complex128]
    first: NDArray[np.intp]
    second: NDArray[np.intp]


def _from_ranges(shares: dict[tuple[float, float], float], rng: np.random.Generator) -> float:
    return log_uniform(rng, *list(shares)[rng.choice(len(shares), p=list(shares.values()))])


def _antennas(dense: bool, rng: np.random.Generator) -> NDArray[np.complex128]:
    """A core with outliers, a loose scatter, or straight arms, which give strong lobes."""
    count = int(rng.integers(24, 68) if dense else log_uniform(rng, 6, 32))
    angle = 2 * np.pi * rng.random(count)
    if rng.random() < (0.75 if dense else 0.05):
        core = log_uniform(rng, 0.03, 0.22) * rng.rayleigh(size=count)
        outer = rng.uniform(0.35, 1, count) ** 2
        radius = np.where(rng.random(count) < rng.uniform(0.3, 0.85), core, outer)
    elif count > 12 and rng.random() < 0.5:
        arms = int(rng.integers(2, 6))
        place, arm = np.divmod(np.arange(count), arms)
        radius = ((place + 1) / (place[-1] + 1)) ** rng.uniform(1.2, 2.4)
        turn = np.pi / 2 if arms == 2 else 2 * np.pi / arms
        angle = turn * (arm + rng.normal(0, 0.08, arms)[arm]) + rng.choice([0, 2]) * radius
    else:
        radius = rng.uniform(0.1, 1, count) ** rng.uniform(0.6, 2)
    return radius * np.exp(1j * angle)


def random_tracks(size: int, dense: bool, rng: np.random.Generator) -> Tracks:
    antennas = _antennas(dense, rng)
    first, second = np.triu_indices(len(antennas), 1)
    arc = log_uniform(rng, 0.04, 0.4) if rng.random() < 0.3 else log_uniform(rng, 0.4, 2.6)
    if len(antennas) < 13:
        arc = rng.uniform(1, 2.8)
    turns = np.exp(1j * arc * np.linspace(0, 1, 4 + int(arc * size / (3 if dense else 1.5))))
    uv = (antennas[first] - antennas[second])[:, None] * turns
    uv = uv.real + 1j * rng.uniform(0.35, 1) ** 0.7 * uv.imag
    reach = _from_ranges(_DENSE_REACH if dense else _SPARSE_REACH, rng)
    uv *= np.exp(2j * np.pi * rng.random()) * reach / 2 / np.abs(uv).max()
    # A patch's Fourier cells are wider than a whole image's. Dropping long baselines at random
    # leaves it the same share of empty cells.
    share = log_uniform(rng, 0.2, 1) if len(antennas) > 16 else 1.0
    kept = rng.random(len(uv)) < np.maximum(share, 1 - 8 * np.abs(uv[:, 0]))
    return Tracks(uv[kept], first[kept], second[kept])


def observe(sky: NDArray[np.float32], tracks: Tracks, rng: np.random.Generator) -> Sight:
    """With antennas of unequal noise, and at times with drifting gains that the noise includes."""
    antennas, times = tracks.second.max() + 1, tracks.uv.shape[1]
    uvw = np.stack([tracks.uv.real, tracks.uv.imag, 0 * tracks.uv.real], -1).reshape(-1, 3)
    sensitivity = np.exp(rng.choice([0, 0.5]) * rng.standard_normal(antennas))
    weights = np.repeat(sensitivity[tracks.first] * sensitivity[tracks.second], times)
    weights /= weights.sum()
    size = len(sky)
    operator = HostFourier(uvw, ImageGrid((size, size), 1.0), w_term=False)
    values = operator.forward(sky)
    noise = rng.standard_normal(2 * len(uvw)).view(complex) / np.sqrt(weights)
    if rng.random() < _MISCALIBRATED_SHARE:
        drift = rng.standard_normal((antennas, 2 * times)).view(complex).cumsum(1)
        errors = values * (drift[tracks.first] + drift[tracks.second].conj()).ravel()
        errors *= np.sqrt((weights @ np.abs(noise) ** 2) / (weights @ np.abs(errors) ** 2 + 1e-30))
        share = rng.uniform(0.05, 0.4)
        noise = np.sqrt(1 - share**2) * noise + share * errors
    signal = operator.adjoint(weights * values)
    # The noise level is known only so well.
    noise = operator.adjoint(weights * noise) * rng.uniform(0.92, 1.06)
    kernel = HostFourier(uvw, ImageGrid((2 * size, 2 * size), 1.0), w_term=False).adjoint(weights)
    return Sight(*(torch.from_numpy(a.astype(np.float32)) for a in (sky, kernel, signal, noise)))


@dataclass(frozen=True)
class ObservedPatches:
    """`dense_share` of the arrays have many antennas and few gaps."""

    skies: Skies
    size: int
    dense_share: float = 0.5

    def _sky(self, split: str, dense: bool, rng: np.random.Generator) -> NDArray[np.float32]:
        """A dense array mostly gets part of a larger sky; a sparse one, whole sources."""
        kind = rng.random()
        if kind < (0.7 if dense else 0.25):
            sky = self.skies.draw(split, self.size, rng)
            if not dense or rng.random() < 0.15:
                length, width = rng.uniform(0.35, 0.8) * rng.uniform(0.6, 1, 2)
                radius = Canvas(self.size, rng).radius(rng.normal(0, 0.1, 2), length, width, 0)
                sky = sky * np.exp(-(radius ** rng.uniform(2, 6)))
        elif kind < (0.73 if dense else 0.37):
            sky = procedural_sky(self.size, (3, int(rng.integers(2**31))))
        else:
            odds = np.array([1 if name != "nebula" else 0.5 if dense else 0.1 for name in SCENES])
            sky = scene(str(rng.choice(list(SCENES), p=odds / odds.sum())), self.size, rng)
        return sky / sky.max() if sky.max() > 1e-12 else self._sky(split, dense, rng)

    def __call__(self, split: str, rng: np.random.Generator) -> ObservedPatch:
        dense = rng.random() < self.dense_share
        sight = observe(self._sky(split, dense, rng), random_tracks(self.size, dense, rng), rng)
        return sight.scaled(_from_ranges(_BRIGHTNESS, rng) / max(float(sight.signal.max()), 1e-30))


@dataclass(frozen=True)
class PartsOfImages:
    """Observed patches, each with the L of a whole image that it might be part of.

    Forward-backward's step and ν follow from that L. `dense_share` of them are seen by a dense
    array, and are as bright against ν as their place in the sky makes them. The rest are
    `ObservedPatches` of either kind.
    """

    skies: Skies
    size: int
    dense_share: float

    def _whole_norm(self, kernel: Tensor, rng: np.random.Generator) -> float:
        operator = NormalOperator(kernel)
        return max(LEAST_NORM * operator.norm, log_uniform(rng, *_CORE_GAIN) * operator.local_norm)

    def __call__(self, split: str, rng: np.random.Generator) -> tuple[ObservedPatch, float]:
        if rng.random() >= self.dense_share:
            patch = ObservedPatches(self.skies, self.size)(split, rng)
            return patch, self._whole_norm(patch.kernel, rng)
        sky = self.skies.draw(split, self.size, rng)
        sight = observe(sky, random_tracks(self.size, True, rng), rng)
        norm = self._whole_norm(sight.kernel, rng)
        return sight.scaled(log_uniform(rng, *_PEAK_OVER_NU) / norm**0.5), norm


@dataclass(frozen=True)
class SolverSamples:
    patches: NoisyPatches
    patch_count: int
    observed: ObservedPatches

    def __call__(self, split: str, rng: np.random.Generator) -> SolverSample:
        pairs = [self.patches(split, rng) for _ in range(self.patch_count)]
        noisy, sharp = (torch.cat([pair[k] for pair in pairs]) for k in (0, 1))  # type: ignore[misc]
        return SolverSample(Pair(noisy, sharp, pairs[0].seed), self.observed(split, rng))
