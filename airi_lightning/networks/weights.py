"""Stored networks. A file holds names, plain arguments and tensors, and never code."""

import json
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor, nn

from airi_lightning.errors import AiriError
from airi_lightning.io.files import PathLike, existing, reading, require_format
from airi_lightning.io.output.ownership import content_hash
from airi_lightning.networks.adapter import adapted
from airi_lightning.networks.architectures import UNKNOWN, build_network

FORMAT, VERSION = "airi-weights", 2


class StoredNetwork(NamedTuple):
    """`card` holds the architecture and what the network was trained for."""

    network: nn.Module
    card: dict[str, Any]
    sha256: str


def stamped(card: Mapping[str, Any]) -> dict[str, Any]:
    stamp = {"format": FORMAT, "version": VERSION}
    return {**stamp, **card, **stamp}  # It comes first, where a glance at the file finds it.


def require_storable(architecture: Mapping[str, Any]) -> None:
    if UNKNOWN in architecture:
        raise AiriError(
            f"{architecture['_target_']} cannot be made again from plain arguments, so it cannot "
            "be stored; define it in a module, and keep each argument as an attribute of the same "
            "name, or give them as architecture={...}"
        )


def weights_bytes(tensors: Mapping[str, Tensor], card: Mapping[str, Any]) -> bytes:
    require_storable(card["architecture"])
    # Copies, since safetensors refuses tied weights.
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    return safetensors.torch.save(copies, {"airi": json.dumps(stamped(card))})


def locate(source: PathLike) -> Path:
    """The file of a shipped network's name, or else the path as given."""
    assets = Path(str(resources.files("airi_lightning") / "assets"))
    shipped = {file.stem: file for file in assets.glob("*.safetensors")}
    if isinstance(source, str) and source in shipped:
        return shipped[source]
    if not Path(source).expanduser().exists():
        raise AiriError(f"{source}: no such file; shipped networks: {', '.join(sorted(shipped))}")
    return existing(source)


def read_checkpoint(path: Any) -> dict[str, Any]:
    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        raise AiriError(f"{path}: is damaged, or holds more than tensors and numbers") from error


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with path.open("rb") as file:
        is_checkpoint = file.read(4) == b"PK\x03\x04"
    if not is_checkpoint:
        with safetensors.safe_open(path, "pt") as stored:
            card = json.loads((stored.metadata() or {}).get("airi", "{}"))
        return card, safetensors.torch.load_file(path)
    checkpoint = read_checkpoint(path)
    state = checkpoint.get("state_dict", {})
    prefix = "averaged." if any(name.startswith("averaged.") for name in state) else "network."
    tensors = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
    return checkpoint.get("airi", {}), tensors


def weights_file(source: PathLike) -> Path:
    path = locate(source)
    return existing(path / "weights.safetensors") if path.is_dir() else path


def read_weights(source: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A file's card and tensors. No class is imported."""
    path = weights_file(source)
    with reading(path, "weights or a checkpoint"):
        card, tensors = _read(path)
        require_format(path, card, FORMAT, VERSION)
        if not isinstance(card["architecture"], dict):
            raise TypeError("its architecture is not a mapping")
    if any(tensor.isnan().any() for tensor in tensors.values()):  # A buffer may hold infinity.
        raise AiriError(f"{path}: some weights are not finite")
    return card, tensors


def load_network(
    source: PathLike | StoredNetwork, network: nn.Module | None = None
) -> StoredNetwork:
    """A shipped network by name, a weights file, a checkpoint, or a training run's folder.

    The weights go into `network` if it is given, and the class that the file names is not needed.
    """
    if isinstance(source, StoredNetwork):
        return source
    path = weights_file(source)
    card, tensors = read_weights(path)
    with reading(path, "weights or a checkpoint"), torch.random.fork_rng(devices=[]):
        try:
            network = build_network(card["architecture"]) if network is None else network
        except AiriError as error:
            raise AiriError(f"{path}: {error}") from error
        fill(network, tensors, path)
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise AiriError(f"{path}: some weights are not finite")
    ready = adapted(network, card.get("positive", True), card.get("input_noise", 1.0))
    return StoredNetwork(ready.eval().requires_grad_(False), card, content_hash(path))


def fill(
    network: nn.Module,
    tensors: Mapping[str, Tensor],
    source: PathLike,
    optional: tuple[str, ...] = (),
) -> None:
    """Load every tensor. Only weights whose names start with one of `optional` may be lacking."""
    try:
        missing, spare = network.load_state_dict(tensors, strict=False)
    except RuntimeError as error:
        reason = str(error).splitlines()[1].strip()
    else:
        missing = [name for name in missing if not name.startswith(optional)]
        if not missing and not spare:
            return
        reason = f"it lacks {missing[0]}" if missing else f"it also has {spare[0]}"
    raise AiriError(f"{source}: holds another network than this {type(network).__name__}: {reason}")
