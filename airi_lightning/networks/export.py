"""Denoisers in the AIRI authors' format: ONNX files listed in a CSV."""

import copy
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike
from airi_lightning.io.writing import filling
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.shelves import load_denoiser


class _InImageUnits(nn.Module):
    """The authors' convention: the image as it is, with noise of the trained σ."""

    def __init__(self, network: nn.Module, scale: float) -> None:
        super().__init__()
        self.network, self.scale = copy.deepcopy(network).cpu(), scale

    def forward(self, image: Tensor) -> Tensor:
        return self.network(image / self.scale) * self.scale


def _write_onnx(path: Path, level: Denoiser) -> None:
    if not isinstance(level.network, nn.Module):
        raise AiriError("the denoiser is in ONNX already")
    free = {0: "batch", 2: "rows", 3: "columns"}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            torch.onnx.export(
                _InImageUnits(level.network, level.trained_sigma / level.input_noise).eval(),
                (torch.zeros(1, 1, 32, 64),),
                str(path),
                input_names=["noisy"],
                output_names=["clean"],
                dynamic_axes={"noisy": free, "clean": free},
                dynamo=False,
            )
    except RuntimeError as error:
        raise AiriError(f"ONNX cannot hold this network: {str(error).splitlines()[0]}") from error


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


def write_onnx_shelf(source: PathLike | Denoiser | Shelf, folder: PathLike) -> Path:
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
        lines = [f"{d.trained_sigma!r},{name}\n" for d, name in zip(levels, names, strict=True)]
        (staging / "shelf.csv").write_text("".join(lines), encoding="utf-8", newline="\n")
        for level, exported in zip(levels, load_denoiser(staging).levels, strict=True):
            _require_agreement(level, exported)
    return Path(folder) / "shelf.csv"
