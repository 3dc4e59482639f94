"""`airi check`."""

import argparse
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from airi_lightning.cli import sweeps
from airi_lightning.errors import require_positive
from airi_lightning.evaluation.cases import Case
from airi_lightning.evaluation.scoring import Bench
from airi_lightning.evaluation.stability import Trajectory, follow, norms_at
from airi_lightning.io.files import filling, require_writable_folder, write_json
from airi_lightning.networks.shelves import load_denoiser
from airi_lightning.training.patches import NoisyPatches, Skies

FORMAT, VERSION = "airi-check", 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "denoiser", nargs="?", default="stable", help="a shipped name, weights, checkpoint or shelf"
    )
    add("-o", "--output", type=Path, default=Path("outputs", "check"))
    add("--patches", type=int, default=100, help="validation patches to measure")
    add("--database", help="take half of the patches from this database's validation split")
    add("--sky", default="procedural-0", help="a FITS image, or procedural-N, to iterate on")
    add("--size", type=int, default=256, help="of a procedural sky")
    add("--iterations", type=int, default=500, help="of forward-backward")
    add("--from-zero", action="store_true", help="start as the paper does")


def _validation_points(count: int, database: str | None) -> tuple[torch.Tensor, float]:
    """Points between clean and noisy patches, drawn as default training draws them."""
    data = sweeps.plan("train", [f"database={database or 'null'}"], False)[0].config["data"]
    draw, rng = NoisyPatches(Skies(**data["skies"]), data["patch"]), np.random.default_rng(0)
    pairs = [draw("validation", rng) for _ in range(count)]
    return torch.stack([p.clean.lerp(p.degraded, rng.random()) for p in pairs]), draw.skies.sigma


def _plot(norms: list[float], path: Trajectory) -> Figure:
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    histogram, scores, change = figure.subplots(1, 3)
    histogram.hist(norms, 20)
    histogram.set(xlabel="‖∇Q‖", ylabel="validation patches")
    scores.plot(range(1, len(path.snr) + 1), np.transpose([path.snr, path.log_snr]))
    scores.legend(["SNR", "logSNR"])
    scores.set(xlabel="iteration", ylabel="dB")
    change.semilogy(range(2, len(path.change) + 2), path.change)
    change.set(xlabel="iteration", ylabel="relative change")
    return figure


def run(arguments: argparse.Namespace) -> int:
    require_positive(patches=arguments.patches, iterations=arguments.iterations)
    require_writable_folder(arguments.output)
    denoiser, bench = (
        load_denoiser(arguments.denoiser),
        Bench(Case(sky=arguments.sky, size=arguments.size)),
    )
    device = bench.problem.dirty.device
    points, sigma = _validation_points(arguments.patches, arguments.database)
    norms = norms_at(denoiser, points.to(device), sigma)
    median, high, highest = np.percentile(norms, [50, 95, 100]).tolist()
    print(
        f"Jacobian norm on {len(norms)} patches: median {median:.3f}, "
        f"95th percentile {high:.3f}, max {highest:.3f}"
    )
    path = follow(bench, denoiser, arguments.iterations, arguments.from_zero)
    along = ", ".join(f"{norm:.3f} at {count}" for count, norm in path.jacobian_norms.items())
    print(f"Jacobian norm along the iterates: {along}")
    for name, curve in (("SNR", path.snr), ("logSNR", path.log_snr)):
        if curve:
            print(f"{name}: first {curve[0]:.2f}, best {max(curve):.2f}, last {curve[-1]:.2f} dB")
    report = {"format": FORMAT, "version": VERSION, "weights_sha256": denoiser.sha256}
    report |= {"case": bench.case.description(), "patch_norms": norms, "patch_norm_95": high}
    with filling(arguments.output) as staging:
        write_json(staging / "check.json", {**report, **asdict(path)})
        _plot(norms, path).savefig(staging / "check.png", dpi=100)
    print(f"{'The iterations diverged. ' * (path.status == 'diverged')}Wrote {arguments.output}")
    return int(path.status == "diverged")
