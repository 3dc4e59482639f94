"""Patches seen through made-up interferometers, for training a denoiser inside its solver.

Each array is random, so the denoiser learns the solver's correlated noise and no one telescope.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from airi_lightning.physics.skies import log_uniform
from airi_lightning.training.patches import NoisyPatches, Pair, Skies


class ObservedPatch(NamedTuple):
    """A periodic problem with L = 1 and ν = 1: its gradient is `density`·F(x) − `dirty`."""

    clean: Tensor
    density: Tensor
    dirty: Tensor


class SolverSample(NamedTuple):
    """White-noise patches, which keep the network a denoiser, and one observed patch."""

    patches: Pair
    observed: ObservedPatch


def random_density(size: int, rng: np.random.Generator) -> NDArray[np.float32]:
    """The sampling density of a random array's tracks, at most 1, in rfft2's layout."""
    count = int(rng.integers(20, 70))
    in_core = rng.random(count) < rng.uniform(0.3, 0.85)
    core = log_uniform(rng, 0.025, 0.15) * rng.rayleigh(size=count)
    radius = np.where(in_core, core, rng.uniform(0.35, 1, count) ** 2)
    antennas = radius * np.exp(2j * np.pi * rng.random(count))
    baselines = np.subtract.outer(antennas, antennas)[np.triu_indices(count, 1)]
    turns = np.exp(1j * log_uniform(rng, 0.25, 2.2) * np.linspace(0, 1, size))
    tracks = baselines[:, None] * turns
    tracks = tracks.real + 1j * rng.uniform(0.5, 1) * tracks.imag
    reach = rng.uniform(0.85, 1.1) if rng.random() < 0.75 else rng.uniform(0.4, 0.85)
    tracks *= np.exp(2j * np.pi * rng.random()) * reach * size / 2 / np.abs(tracks).max()
    # A patch's Fourier cells are wider than a whole image's. Dropping long baselines at random
    # leaves it the same share of empty cells.
    kept = np.maximum(log_uniform(rng, 0.2, 0.8), 1 - 8 * np.abs(tracks[:, 0]) / size)
    points = tracks[rng.random(len(tracks)) < kept].ravel()
    points = np.concatenate([points, -points])
    cells = np.rint(points.imag).astype(int) % size * size + np.rint(points.real).astype(int) % size
    density = np.bincount(cells, minlength=size**2).reshape(size, size)[:, : size // 2 + 1]
    return (density * log_uniform(rng, 0.2, 1) / density.max()).astype(np.float32)


@dataclass(frozen=True)
class SolverSamples:
    patches: NoisyPatches
    patch_count: int
    skies: Skies
    size: int

    def __call__(self, split: str, rng: np.random.Generator) -> SolverSample:
        pairs = [self.patches(split, rng) for _ in range(self.patch_count)]
        noisy, sharp = (torch.cat([pair[k] for pair in pairs]) for k in (0, 1))  # type: ignore[misc]
        clean = torch.from_numpy(self.skies.draw(split, self.size, rng) / self.skies.sigma)[None]
        density = torch.from_numpy(random_density(self.size, rng))[None]
        white = torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
        dirty = density * torch.fft.rfft2(clean) + density.sqrt() * torch.fft.rfft2(white)
        return SolverSample(Pair(noisy, sharp, pairs[0].seed), ObservedPatch(clean, density, dirty))
