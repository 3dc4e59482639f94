"""Whether a denoiser is fit for forward-backward, on validation patches and on an observation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from airi_lightning import validation as check
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.imaging.resources import full_precision
from airi_lightning.io.files import PathLike
from airi_lightning.methods import AiriForwardBackward
from airi_lightning.metrics import log_snr, snr
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.jacobian import jacobian_norm, jacobian_norm_by_differences
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.solvers.forward_backward import STEP
from airi_lightning.solvers.stopping import relative_change
from airi_lightning.training.patches import NoisyPatches, Skies

LANCZOS_STEPS = 30
_PROBED_ITERATES = 4


def _norms_at(denoiser: Denoiser | Shelf, images: Tensor, sigma: float) -> list[float]:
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


def _follow(
    bench: Bench, denoiser: Denoiser | Shelf, iterations: int, from_zero: bool
) -> dict[str, Any]:
    """Each iteration's scores and relative change, and ‖∇Q‖ at the denoiser's input for a few."""
    problem, truth = bench.problem, bench.case.truth
    path: dict[str, Any] = {"snr": [], "log_snr": [], "change": [], "jacobian_norms": {}}
    probed = {
        max(1, round(iterations * k / (_PROBED_ITERATES - 1))) for k in range(_PROBED_ITERATES)
    }
    previous = None

    def observe(count: int, x: Tensor) -> None:
        nonlocal previous
        path["snr"].append(snr(x.cpu(), truth))
        path["log_snr"].append(log_snr(x.cpu(), truth))
        if previous is not None:
            path["change"].append(relative_change(x, previous))
        previous = x
        if count in probed:
            z = x + STEP / problem.lipschitz * problem.residual(x).float()
            path["jacobian_norms"][count] = _norms_at(denoiser, z[None, None], problem.nu)[0]

    method = AiriForwardBackward(
        denoiser=denoiser, iterations=iterations, tolerance=0, from_zero=from_zero
    )
    return path | {"status": method(problem, observe).status}


@full_precision()
def check_denoiser(
    denoiser: PathLike | Denoiser | Shelf,
    case: Case | None = None,
    skies: Skies | None = None,
    *,
    patches: int = 100,
    patch: int = 64,
    iterations: int = 500,
    from_zero: bool = False,
    device: str = "auto",
) -> dict[str, Any]:
    """What `airi check` writes to `check.json`.

    `patch_norms` is ‖∇Q‖ between clean and noisy patches of `skies`. `snr`, `log_snr`, `change`,
    `jacobian_norms` and `status` follow forward-backward on `case`.
    """
    patches = check.integer(1, 10**6)("patches", patches)
    iterations = check.ITERATIONS("iterations", iterations)
    wanted = check.instance(Denoiser | Shelf, "what load_denoiser or as_denoiser returns")
    loaded = wanted("denoiser", load_denoiser(denoiser))
    bench = Bench(case or Case(sky="procedural-0", size=256), device)
    draw, rng = NoisyPatches(skies or Skies(), patch), np.random.default_rng(0)
    pairs = [draw("validation", rng) for _ in range(patches)]
    points = torch.stack([pair.clean.lerp(pair.degraded, rng.random()) for pair in pairs])
    norms = _norms_at(loaded, points.to(bench.problem.dirty.device), draw.skies.sigma)
    report = {"weights_sha256": loaded.sha256, "case": bench.case.description()}
    report["case"]["size"] = max(bench.case.shape)
    report |= {"patch_norms": norms, "patch_norm_95": float(np.percentile(norms, 95))}
    return report | _follow(bench, loaded, iterations, from_zero)
