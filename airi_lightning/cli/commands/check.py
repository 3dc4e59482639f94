"""`airi check`."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from airi_lightning.cli.hydra import sweeps
from airi_lightning.evaluation.cases import Case
from airi_lightning.io.files import write_json
from airi_lightning.io.output.ownership import CREATOR
from airi_lightning.io.output.writing import claiming, filling
from airi_lightning.training.checking import check_denoiser
from airi_lightning.training.patches import Skies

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
    add("--device", default="auto", help="cpu, cuda, cuda:1, ...")


def _plot(report: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    histogram, scores, change = figure.subplots(1, 3)
    histogram.hist(report["patch_norms"], 20)
    histogram.set(xlabel="‖∇Q‖", ylabel="validation patches")
    scores.plot(range(1, len(report["snr"]) + 1), np.transpose([report["snr"], report["log_snr"]]))
    scores.legend(["SNR", "logSNR"])
    scores.set(xlabel="iteration", ylabel="dB")
    change.semilogy(range(2, len(report["change"]) + 2), report["change"])
    change.set(xlabel="iteration", ylabel="relative change")
    return figure


def _print(report: Mapping[str, Any]) -> None:
    median, high, highest = np.percentile(report["patch_norms"], [50, 95, 100]).tolist()
    print(
        f"Jacobian norm on {len(report['patch_norms'])} patches: median {median:.3f}, "
        f"95th percentile {high:.3f}, max {highest:.3f}"
    )
    along = ", ".join(f"{norm:.3f} at {count}" for count, norm in report["jacobian_norms"].items())
    print(f"Jacobian norm along the iterates: {along}")
    for name, curve in (("SNR", report["snr"]), ("logSNR", report["log_snr"])):
        if curve:
            print(f"{name}: first {curve[0]:.2f}, best {max(curve):.2f}, last {curve[-1]:.2f} dB")


def run(arguments: argparse.Namespace) -> int:
    # Patches are drawn as default training draws them.
    (job,) = sweeps.plan("train", [f"database={arguments.database or 'null'}"], False)
    inputs, data = [arguments.sky, arguments.database], job.config["data"]
    with claiming(arguments.output, ["check.json", "check.png"], inputs):
        report = check_denoiser(
            arguments.denoiser,
            Case(sky=arguments.sky, size=arguments.size),
            Skies(**data["skies"]),
            patches=arguments.patches,
            patch=data["patch"],
            iterations=arguments.iterations,
            from_zero=arguments.from_zero,
            device=arguments.device,
        )
        _print(report)
        with filling(arguments.output, inputs) as staging:
            write_json(staging / "check.json", {"format": FORMAT, "version": VERSION, **report})
            _plot(report).savefig(staging / "check.png", dpi=100, metadata={"Software": CREATOR})
    diverged = report["status"] == "diverged"
    print(f"{'The iterations diverged. ' * diverged}Wrote {arguments.output}")
    return int(diverged)
