"""‖∇Q‖ for Q = 2D − I. Forward-backward converges if it is at most 1 everywhere."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd import grad
from torch.nn.attention import SDPBackend, sdpa_kernel


def _length(x: Tensor) -> Tensor:
    return x.flatten(1).norm(dim=1).clamp_min(1e-12)


def _unit(x: Tensor) -> Tensor:
    return x / _length(x).view(-1, 1, 1, 1)


def _orthonormal(vector: Tensor, basis: list[Tensor]) -> Tensor:
    """The part of `vector` outside the basis, or zero if rounding is all that is left of it."""
    known, length = torch.cat(basis, 1), _length(vector)
    for _ in range(2):
        overlap = (known * vector).sum((2, 3), keepdim=True)
        vector = vector - (overlap * known).sum(1, keepdim=True)
    return _unit(vector) * (_length(vector) > 1e-5 * length).view(-1, 1, 1, 1)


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
    # Fused attention has no second derivative, and Lightning validates in inference mode.
    with torch.inference_mode(False), torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
        points = points.detach().clone().requires_grad_()
        reflected = 2 * denoise(points) - points
        probe = torch.zeros_like(reflected, requires_grad=True)
        (pulled,) = grad(reflected, points, probe, create_graph=True)
        start = torch.randn(points.shape, generator=generator).to(points)
        basis, images = [_unit(start)], []
        for _ in range(iterations):
            images.append(grad(reflected, points, basis[-1], retain_graph=True)[0])
            if len(images) == iterations:
                break
            (pushed,) = grad(pulled, probe, images[-1], retain_graph=True)
            basis.append(_orthonormal(pushed, basis))
        stacked = torch.cat(images, 1).flatten(2).cpu().double().nan_to_num()
        best = torch.linalg.eigh(stacked @ stacked.mT).eigenvectors[..., -1].to(points)
        direction = _unit((best[..., None, None] * torch.cat(basis, 1)).sum(1, keepdim=True))
        return _length(grad(reflected, points, direction, create_graph=differentiable)[0])


def jacobian_norm_by_differences(
    denoise: Callable[[Tensor], Tensor], point: Tensor, noise: float, iterations: int
) -> Tensor:
    """A lower bound at one point, for a network without gradients, such as an ONNX graph.

    Finite differences give Jv but not Jᵀv, so the search keeps to J's own Krylov space.
    """
    step = 0.2 * noise  # Well above rounding, and small beside the scale on which D bends.
    vector = torch.randn(point.shape, generator=torch.Generator().manual_seed(0)).to(point)
    basis, images = [_unit(vector)], []
    for _ in range(iterations):
        length = step / basis[-1].abs().max().clamp_min(1e-6)
        ahead, behind = (denoise(point + sign * length * basis[-1]) for sign in (1, -1))
        images.append((ahead - behind) / length - basis[-1])
        basis.append(_orthonormal(images[-1], basis))
    return torch.linalg.matrix_norm(torch.cat(images).flatten(1), 2)
