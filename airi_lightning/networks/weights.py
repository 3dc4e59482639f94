"""Stored networks. A file holds an architecture's name, numbers and tensors, and never code."""

import hashlib
import json
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, existing, reading, replacing, require_format
from airi_lightning.networks.compact import CompactDenoiser
from airi_lightning.networks.dncnn import DnCNN
from airi_lightning.networks.unet import ResidualUNet

FORMAT, VERSION = "airi-weights", 1
ARCHITECTURES: dict[str, type[nn.Module]] = {
    "compact": CompactDenoiser,
    "dncnn": DnCNN,
    "unet": ResidualUNet,
}


class StoredNetwork(NamedTuple):
    """`card` holds the architecture and what the network was trained for."""

    network: nn.Module
    card: dict[str, Any]
    sha256: str


def build_network(architecture: Mapping[str, Any]) -> nn.Module:
    sizes = {key: value for key, value in architecture.items() if key != "name"}
    if architecture["name"] not in ARCHITECTURES:
        raise AiriError(f"unknown network {architecture['name']!r}; use {', '.join(ARCHITECTURES)}")
    if not all(isinstance(size, int) and (size > 0 or size is False) for size in sizes.values()):
        raise AiriError(f"a network's sizes must be positive integers, not {sizes}")
    return ARCHITECTURES[architecture["name"]](**sizes)


def stamped(card: Mapping[str, Any]) -> dict[str, Any]:
    return {**card, "format": FORMAT, "version": VERSION}


def save_weights(path: PathLike, network: nn.Module, card: Mapping[str, Any]) -> None:
    tensors = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    with replacing(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, {"airi": json.dumps(stamped(card))}))


def locate(source: PathLike) -> Path:
    """The file of a shipped network's name, or else the path as given."""
    assets = Path(str(resources.files("airi_lightning") / "assets"))
    shipped = {file.stem: file for file in assets.glob("*.safetensors")}
    if isinstance(source, str) and source in shipped:
        return shipped[source]
    if not Path(source).expanduser().exists():
        raise AiriError(f"{source}: no such file; shipped networks: {', '.join(sorted(shipped))}")
    return existing(source)


def file_hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with path.open("rb") as file:
        is_checkpoint = file.read(4) == b"PK\x03\x04"
    if not is_checkpoint:
        with safetensors.safe_open(path, "pt") as stored:
            card = json.loads((stored.metadata() or {}).get("airi", "{}"))
        return card, safetensors.torch.load_file(path)
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise AiriError(f"{path}: is damaged, or holds more than tensors and numbers") from error
    state = checkpoint.get("state_dict", {})
    prefix = "averaged." if any(name.startswith("averaged.") for name in state) else "network."
    tensors = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
    return checkpoint.get("airi", {}), tensors


def load_network(source: PathLike) -> StoredNetwork:
    """A shipped network by name, a weights file, a checkpoint, or a training run's folder."""
    path = locate(source)
    if path.is_dir():
        path = existing(path / "weights.safetensors")
    with reading(path, "weights or a checkpoint"), torch.random.fork_rng(devices=[]):
        card, tensors = _read(path)
        require_format(path, card, FORMAT, VERSION)
        network = build_network(card["architecture"])
        network.load_state_dict(tensors)
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise AiriError(f"{path}: some weights are not finite")
    return StoredNetwork(network.eval().requires_grad_(False), card, file_hash(path))
