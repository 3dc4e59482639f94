"""Non-negative least squares on a growing set of pixels.

A bright core stalls gradient methods for thousands of iterations. Here each round adds the
residual's peaks and solves for all chosen pixels exactly, reading their Gram matrix off the PSF.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from airi_lightning.physics.problem import Problem


def _peaks(residual: Tensor, most: int) -> Tensor:
    local = functional.max_pool2d(residual[None], 3, 1, 1)[0] == residual
    heights, pixels = (residual * local).flatten().topk(most)
    return pixels[heights > 0.6 * heights[0].clamp_min(0)]


def point_fits(problem: Problem) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each round's model and residual, in double precision."""
    from scipy import linalg, optimize  # Slow to import, and only sparse arrays come here.

    rows, columns = problem.grid.shape
    kernel = problem.precise.kernel
    x, residual = torch.zeros_like(problem.dirty), problem.dirty
    while True:
        kept = x.flatten().nonzero()[:, 0]
        chosen = torch.cat([kept, _peaks(residual, 1 + len(kept) // 3)]).unique()
        if not len(chosen):
            yield x, residual
            return
        row, column = chosen // columns, chosen % columns
        gram = kernel[row[:, None] - row + rows, column[:, None] - column + columns].cpu().numpy()
        gram += 1e-6 * np.eye(len(gram))
        # Through the residual, so that a w term that the Gram matrix lacks is still fitted.
        current, slope = (image.flatten()[chosen].cpu().numpy() for image in (x, residual))
        root = linalg.cholesky(gram)
        target = root @ current + linalg.solve_triangular(root, slope, trans="T")
        fluxes, _ = optimize.nnls(root, target, maxiter=30 * len(gram))
        x = torch.zeros_like(x)
        x.view(-1)[chosen] = torch.from_numpy(fluxes).to(x)
        residual = problem.residual(x)
        yield x, residual
