"""Whether a denoiser is fit for forward-backward: ‖∇Q‖, and what happens over many iterations."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from airi_lightning.evaluation.scoring import Bench
from airi_lightning.methods import AiriForwardBackward
from airi_lightning.metrics import log_snr, snr
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.jacobian import jacobian_norm, jacobian_norm_by_differences
from airi_lightning.solvers.forward_backward import STEP
from airi_lightning.solvers.stopping import relative_change

LANCZOS_STEPS = 30
_PROBED_ITERATES = 4


def norms_at(denoiser: Denoiser | Shelf, images: Tensor, sigma: float) -> list[float]:
    """‖∇Q‖ at each of (count, 1, rows, columns) images, for noise of `sigma`."""
    generator, norms = torch.Generator().manual_seed(0), []
    for image in images.split(1):
        level = (
            denoiser.choose(sigma, float(image.max())) if isinstance(denoiser, Shelf) else denoiser
        )
        point = image * (level.input_noise / sigma)
        if isinstance(level.network, nn.Module):
            norm = jacobian_norm(level.network.to(point.device), point, LANCZOS_STEPS, generator)
        else:
            norm = jacobian_norm_by_differences(
                level.network, point, level.input_noise, LANCZOS_STEPS
            )
        norms.append(float(norm))
    return norms


@dataclass
class Trajectory:
    """Each iteration's scores and relative change, and ‖∇Q‖ at the denoiser's input for a few."""

    snr: list[float] = field(default_factory=list)
    log_snr: list[float] = field(default_factory=list)
    change: list[float] = field(default_factory=list)
    jacobian_norms: dict[int, float] = field(default_factory=dict)
    status: str = ""


def follow(
    bench: Bench, denoiser: Denoiser | Shelf, iterations: int, from_zero: bool
) -> Trajectory:
    problem, truth, path = bench.problem, bench.case.truth, Trajectory()
    probed = {
        max(1, round(iterations * k / (_PROBED_ITERATES - 1))) for k in range(_PROBED_ITERATES)
    }
    previous = None

    def observe(count: int, x: Tensor) -> None:
        nonlocal previous
        path.snr.append(snr(x.cpu(), truth))
        path.log_snr.append(log_snr(x.cpu(), truth))
        if previous is not None:
            path.change.append(relative_change(x, previous))
        previous = x
        if count in probed:
            z = x + STEP / problem.lipschitz * problem.residual(x).float()
            path.jacobian_norms[count] = norms_at(denoiser, z[None, None], problem.nu)[0]

    method = AiriForwardBackward(
        denoiser=denoiser, iterations=iterations, tolerance=0, from_zero=from_zero
    )
    path.status = method(problem, observe).status
    return path
