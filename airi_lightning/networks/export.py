"""Denoisers in the AIRI authors' format: ONNX files listed in a CSV."""

import copy
import csv
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor, nn

from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.io.files import PathLike
from airi_lightning.io.output.writing import filling
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.shelves import load_denoiser

OPSET = 13  # The authors load with onnx2torch 1.5, which knows no later padding.


class _InImageUnits(nn.Module):
    """The authors' convention: the image as it is, with noise of the trained σ."""

    def __init__(self, network: nn.Module, scale: float) -> None:
        super().__init__()
        self.network, self.scale = copy.deepcopy(network).cpu(), scale

    def forward(self, image: Tensor) -> Tensor:
        return self.network(image / self.scale) * self.scale


def _trace(path: Path, network: nn.Module, opset: int | None) -> None:
    free = {0: "batch", 2: "rows", 3: "columns"}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            (torch.zeros(1, 1, 32, 64),),
            str(path),
            input_names=["noisy"],
            output_names=["clean"],
            dynamic_axes={"noisy": free, "clean": free},
            opset_version=opset,
            dynamo=False,
        )


def _write_onnx(path: Path, level: Denoiser) -> None:
    if not isinstance(level.network, nn.Module):
        raise AiriError("the denoiser is in ONNX already")
    network = _InImageUnits(level.network, level.trained_sigma / level.input_noise).eval()
    with suppress(RuntimeError):
        return _trace(path, network, OPSET)
    try:
        _trace(path, network, None)
    except RuntimeError as error:
        raise AiriError(f"ONNX cannot hold this network: {str(error).splitlines()[0]}") from error
    message = f"this network needs an ONNX opset above {OPSET}, so onnx2torch may not load it"
    warnings.warn(message, AiriWarning, stacklevel=1)


def _require_agreement(level: Denoiser, exported: Denoiser) -> None:
    """A trace fixes any branch on an image's size or values, so try another image."""
    sigma, generator = level.trained_sigma, torch.Generator().manual_seed(0)
    image = sigma * (10 * torch.rand(96, 64, generator=generator) - 1)
    with torch.no_grad():
        ours = copy.deepcopy(level)(image, sigma)
    try:
        alike = torch.allclose(exported(image, sigma), ours, 1e-2, 1e-2 * sigma)
    except (AiriError, RuntimeError):
        alike = False
    if not alike:
        raise AiriError(
            "ONNX cannot hold this network: its trace gives another result on another image, "
            "as when forward() branches on the size or the pixels"
        )


def _write_list(path: Path, levels: Sequence[Denoiser], files: Sequence[str]) -> None:
    rows = zip((level.trained_sigma for level in levels), files, strict=True)
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def export_shelf(source: PathLike | Denoiser | Shelf, folder: PathLike) -> Path:
    """Write a denoiser or shelf as ONNX files listed in `shelf.csv`, and return its path."""
    loaded = load_denoiser(source)
    levels = loaded.levels if isinstance(loaded, Shelf) else (loaded,)
    names = [f"sigma-{level.trained_sigma:.6e}.onnx" for level in levels]
    if len(set(names)) < len(names):
        raise AiriError("two of the shelf's denoisers were trained at the same sigma")
    # A run's folder is no input as a whole: its export may go inside it.
    inputs = [source] if not callable(source) and Path(source).is_file() else []
    with filling(folder, inputs, stale=["sigma-*.onnx"]) as staging:
        for level, name in zip(levels, names, strict=True):
            _write_onnx(staging / name, level)
        _write_list(staging / "shelf.csv", levels, names)
        # The authors' imager resolves paths against its working folder, not against the list's.
        home = Path(folder).expanduser().absolute()
        _write_list(staging / "shelf-absolute.csv", levels, [str(home / name) for name in names])
        for level, exported in zip(levels, load_denoiser(staging).levels, strict=True):
            _require_agreement(level, exported)
    return Path(folder) / "shelf.csv"
