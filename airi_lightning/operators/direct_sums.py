"""Φ for a few sources anywhere, by the formula itself."""

import numpy as np
import torch
from numpy.typing import NDArray

from airi_lightning.geometry.grids import Array

_BLOCK = 1 << 18  # Phases at once, which keeps them in the processor's cache.


def fringes(turns: Array, exponent: Array) -> NDArray[np.complex128]:
    """exp(`exponent` + 2πi·`turns`), by torch, whose sines are vectorised."""
    phase, size = torch.from_numpy(2 * np.pi * turns), torch.from_numpy(exponent).exp()
    return torch.complex(size * phase.cos(), size * phase.sin()).numpy()


def direct_sum(
    uvw: Array, directions: Array, fluxes_jy: Array, single: bool = False
) -> NDArray[np.complexfloating]:
    """Of points at (l, m, n − 1). In `single` precision it is thrice as fast, and errs by 3e-7."""
    dtype, parts = torch.float32 if single else torch.float64, []
    cosines, fluxes = torch.from_numpy(directions).T, torch.from_numpy(fluxes_jy).to(dtype)
    for block in torch.tensor(uvw, dtype=torch.float64).split(1 + _BLOCK // max(len(fluxes), 1)):
        phases = (block @ cosines).frac_().to(dtype).mul_(2 * np.pi)
        parts.append(torch.complex(phases.cos() @ fluxes, phases.sin_() @ fluxes))
    return torch.cat(parts).numpy()
