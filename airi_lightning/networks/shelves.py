"""Loading any denoiser, and shelves: ours (JSON) and the authors' (ONNX files listed in a CSV)."""

import copy
import hashlib
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from airi_lightning import validation as check
from airi_lightning.errors import AiriError
from airi_lightning.io.files import (
    PathLike,
    existing,
    fingerprint,
    is_remark,
    read_json,
    read_text,
    reading,
    write_json,
)
from airi_lightning.io.output.ownership import content_hash
from airi_lightning.io.output.writing import require_replaceable, writing
from airi_lightning.networks import weights
from airi_lightning.networks.adapter import adapted, bare, is_positive
from airi_lightning.networks.architectures import describe
from airi_lightning.networks.denoiser import Denoiser, Shelf
from airi_lightning.networks.onnx_graphs import OnnxNetwork
from airi_lightning.networks.weights import load_network, locate

FORMAT, VERSION = "airi-shelf", 1
_LEVEL = check.positive()
# As any spreadsheet saves it: with any delimiter, decimal commas, quotes and empty columns.
_ROW = re.compile(
    r'"?(?P<sigma>\+?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?)"? *[,;\t ] *'
    r'"?(?P<name>[^,;\t"].*?)"?[,;\t]*'
)


def _load_level(
    source: PathLike, sigma: float | None = None, network: nn.Module | None = None
) -> Denoiser:
    if Path(source).suffix.lower() == ".onnx":
        path = existing(source)
        if sigma is None:
            raise AiriError(f"{path}: ONNX holds no noise level; list it in a CSV as: sigma,path")
        return Denoiser(OnnxNetwork(path), sigma, sigma, content_hash(path))
    network, card, sha256 = load_network(source, copy.deepcopy(network))
    if "sigma" not in card:
        raise AiriError(f"{source}: is an end-to-end UNet, not a denoiser")
    levels = (_LEVEL(f"{source}: its {key}", card.get(key)) for key in ("input_noise", "sigma"))
    return Denoiser(network, next(levels), next(levels), sha256)


def _find(shelf: Path, name: str) -> Path:
    """Lists travel between machines, so a path is also tried by its tail beside the list."""
    listed = Path(name.replace("\\", "/")).expanduser()
    tails = [shelf.parent.joinpath(*listed.parts[k:]) for k in range(len(listed.parts))]
    found = next((p for p in (shelf.parent / name, listed, *tails) if p.is_file()), None)
    if found is None:
        raise AiriError(f"{shelf}: lists {name}, which does not exist")
    return found


def _read_csv(path: Path) -> list[Denoiser]:
    levels: list[Denoiser] = []
    for line in map(str.strip, read_text(path).split("\n")):
        titles = not levels and not re.search(r"^[^,;\t]*\d|\.onnx", line, re.IGNORECASE)
        if titles or is_remark(line) or not line.strip(',;\t"'):
            continue
        row = _ROW.fullmatch(line)
        if not (row and 0 < (sigma := float(row["sigma"].replace(",", "."))) < math.inf):
            raise AiriError(f"{path}: expected a positive noise level and a path, not {line!r}")
        name = row["name"].replace('""', '"')
        levels.append(_load_level(_find(path, name), sigma))
    return levels


def load_denoiser(
    source: PathLike | Callable[[Tensor, float], Tensor] = "guided",
    network: nn.Module | None = None,
) -> Any:
    """A shipped network's name, a weights file, a checkpoint, a run's folder, or a shelf.

    The result, a `Denoiser` or a `Shelf`, is a function of (image, sigma), and such a function is
    returned as it is. With `network`, the weights go into a copy of that object, so the class
    that the file names need not be allowed.
    """
    if callable(source):
        return source
    path = locate(source)
    if path.is_dir():
        path = next((p for p in (path / "shelf.json", path / "shelf.csv") if p.exists()), path)
    if path.suffix.lower() == ".json":
        names = read_json(path, FORMAT, VERSION, levels=list)["levels"]
        levels = [_load_level(_find(path, str(name)), network=network) for name in names]
    elif path.suffix.lower() in (".csv", ".tsv", ".txt"):
        with reading(path, "a shelf"):
            levels = _read_csv(path)
    else:
        return _load_level(path, network=network)
    if not levels:
        raise AiriError(f"{path}: lists no denoiser")
    return Shelf(tuple(levels), fingerprint([(d.trained_sigma, d.sha256) for d in levels]))


def as_denoiser(
    network: nn.Module, input_noise: float = 1.0, sigma: float = 1e-4, positive: bool = True
) -> Denoiser:
    """A copy of any network from image to image, as a method's `denoiser`.

    It was trained on noise of `input_noise` at its input, which was `sigma` of the image's peak.
    With `positive` a ReLU follows it.
    """
    input_noise, sigma = _LEVEL("input_noise", input_noise), _LEVEL("sigma", sigma)
    frozen = copy.deepcopy(network).eval().requires_grad_(False)
    digest = hashlib.sha256(repr((frozen, input_noise, positive)).encode())
    for tensor in (*frozen.parameters(), *frozen.buffers()):
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return Denoiser(adapted(frozen, positive, input_noise), input_noise, sigma, digest.hexdigest())


def save_denoiser(
    path: PathLike, denoiser: Denoiser, architecture: Mapping[str, Any] | None = None
) -> None:
    """Write a weights file. `architecture` has any arguments that the class does not keep."""
    if not isinstance(denoiser.network, nn.Module):
        raise AiriError("only a denoiser that holds an nn.Module can be saved")
    network = bare(denoiser.network)
    card = {"architecture": describe(network, architecture), "sigma": denoiser.trained_sigma}
    card |= {"input_noise": denoiser.input_noise}
    card |= {"positive": is_positive(denoiser.network)}
    with writing(path, weights.FORMAT) as partial:
        partial.write_bytes(weights.weights_bytes(network.state_dict(), card))


def write_shelf(path: PathLike, levels: Sequence[PathLike]) -> Path:
    """Write a `.json` shelf of weights files or runs' folders, one for each training σ."""
    path = Path(path).expanduser()
    if path.suffix.lower() != ".json" or not levels:
        raise AiriError(f"{path}: a shelf needs a name that ends in .json, and a denoiser to list")
    require_replaceable(path, FORMAT)
    files = [weights.weights_file(level).resolve() for level in levels]
    names = [Path(os.path.relpath(file, path.parent.resolve())).as_posix() for file in files]
    write_json(path, {"format": FORMAT, "version": VERSION, "levels": names})
    return path
