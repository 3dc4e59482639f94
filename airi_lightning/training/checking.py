"""Whether a denoiser is fit for forward-backward, on validation patches and on an observation."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from airi_lightning import validation as check
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.evaluation.stability import follow, norms_at
from airi_lightning.imaging.resources import full_precision
from airi_lightning.io.files import PathLike
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.training.patches import NoisyPatches, Skies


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
    norms = norms_at(loaded, points.to(bench.problem.dirty.device), draw.skies.sigma)
    report = {"weights_sha256": loaded.sha256, "case": bench.case.description()}
    report["case"]["size"] = max(bench.case.shape)
    report |= {"patch_norms": norms, "patch_norm_95": float(np.percentile(norms, 95))}
    return report | asdict(follow(bench, loaded, iterations, from_zero))
