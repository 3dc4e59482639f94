"""‖∇Q‖ for Q = 2D − I. Forward-backward converges if it is at most 1 everywhere."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd import grad


def _length(x: Tensor) -> Tensor:
    return x.flatten(1).norm(dim=1).clamp_min(1e-12)


def _unit(x: Tensor) -> Tensor:
    return x / _length(x).view(-1, 1, 1, 1)


def jacobian_norm(
    denoise: Callable[[Tensor], Tensor],
    points: Tensor,
    iterations: int = 10,
    generator: torch.Generator | None = None,
    differentiable: bool = False,
) -> Tensor:
    """The spectral norm at each of `points` (batch, 1, rows, columns), estimated from below.

    The power iterations on JJᵀ are combined by the Lanczos method. Most singular values crowd
    near 1, and the last power iterate alone would need several times the steps to rise above them.
    """
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        reflected = 2 * denoise(points) - points
        probe = torch.zeros_like(reflected, requires_grad=True)
        (pulled,) = grad(reflected, points, probe, create_graph=True)
        start = torch.randn(points.shape, generator=generator).to(points)
        basis, images = [_unit(start)], []
        for _ in range(iterations):
            images.append(grad(reflected, points, basis[-1], retain_graph=True)[0])
            if len(images) == iterations:
                break
            vector, known = grad(pulled, probe, images[-1], retain_graph=True)[0], torch.cat(basis, 1)
            for _ in range(2):  # Orthogonalising twice survives an exhausted Krylov space.
                overlap = (known * vector).sum((2, 3), keepdim=True)
                vector = _unit(vector - (overlap * known).sum(1, keepdim=True))
            basis.append(vector)
        stacked = torch.cat(images, 1).flatten(2).double().nan_to_num()
        best = torch.linalg.eigh(stacked @ stacked.mT).eigenvectors[..., -1].to(points)
        direction = _unit((best[..., None, None] * torch.cat(basis, 1)).sum(1, keepdim=True))
        return _length(grad(reflected, points, direction, create_graph=differentiable)[0])
