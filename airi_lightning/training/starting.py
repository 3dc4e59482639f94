"""The network that a module trains, and the weights that it starts from."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from airi_lightning import validation as check
from airi_lightning.io.files import PathLike
from airi_lightning.networks import weights
from airi_lightning.networks.adapter import bare
from airi_lightning.networks.architectures import ARCHITECTURES, build_network, describe
from airi_lightning.networks.compact import CompactDenoiser
from airi_lightning.networks.gentle import Gentle
from airi_lightning.networks.guided import GuidedDenoiser
from airi_lightning.training import hyperparameters


def network_and_architecture(network: Any, architecture: Any) -> tuple[nn.Module, dict[str, Any]]:
    if network is None:
        network, architecture = architecture, None
    if isinstance(network, Mapping) and isinstance(network.get("inner"), nn.Module):
        network = Gentle(network["inner"])  # A config's `_target_` arrives as its object.
    if isinstance(network, Mapping):
        return build_network(network), hyperparameters.plain(network)
    if not isinstance(network, nn.Module):
        raise check.refusal("network", "an nn.Module, or its name or _target_", network)
    arguments = None if (architecture or {}).get("name") in ARCHITECTURES else architecture
    return bare(network), describe(bare(network), arguments)


def start_from(network: nn.Module, source: PathLike) -> list[Any]:
    """Load the weights, and return their history.

    A gentle network may start from the one that it wraps, and a compact from a guided one.
    """
    card, tensors = weights.read_weights(source)
    if isinstance(network, Gentle) and "log_numbers" not in tensors:
        network = network.inner
    if type(network) is CompactDenoiser:
        guidance = GuidedDenoiser.optional_weights
        tensors = {name: t for name, t in tensors.items() if not name.startswith(guidance)}
    optional = ("shares.", *getattr(network, "optional_weights", ()))
    weights.fill(network, tensors, source, optional)
    return list(card.get("history", []))
