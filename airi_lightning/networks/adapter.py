"""Any `nn.Module`, called as the built-in networks are."""

import inspect

import torch
from torch import Tensor, nn
from torch.nn import functional

from airi_lightning.errors import AiriError
from airi_lightning.networks.denoiser import STRIDE, reach_of


def noise_argument(network: nn.Module) -> str | None:
    """`sigma`, deepinv's threshold `ths`, or a second argument that `forward` cannot do without."""
    parameters = list(inspect.signature(network.forward).parameters.values())[1:]
    needed = [
        p for p in parameters[:1] if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    return next((p.name for p in parameters if p.name in ("sigma", "ths") or p in needed), None)


def in_channels(network: nn.Module) -> int:
    """A network that takes several planes says so, as a convolution does."""
    return getattr(network, "in_channels", 1)


class Adapter(nn.Module):
    """Adds the final ReLU, which keeps a sky non-negative, to a network from image to image.

    A network whose `forward` takes a noise level is given `noise`. One that cannot take an
    image's size gets it padded.
    """

    def __init__(self, inner: nn.Module, positive: bool, noise: float) -> None:
        super().__init__()
        self.inner, self.positive, self.training = inner, positive, inner.training
        self.reach, self.in_channels = reach_of(inner), in_channels(inner)
        name = noise_argument(inner)
        self.extra: dict[str, float | bool] = {name: noise} if name else {}
        if _is_built_in(inner):
            self.extra["clip"] = False

    def _apply_to(self, images: Tensor) -> Tensor:
        name, shape = type(self.inner).__name__, tuple(images.shape)
        try:
            result = self.inner(images.clone(), **self.extra)  # It may work in place.
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError, ValueError, AssertionError) as error:
            raise AiriError(f"{name} cannot take images of shape {shape}: {error}") from error
        if not isinstance(result, Tensor) or result.shape not in (shape, (shape[0], 1, *shape[2:])):
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise AiriError(f"{name} must return images of its input's shape {shape}, not {found}")
        return result

    def forward(self, images: Tensor, clip: bool = True) -> Tensor:
        try:
            result = self._apply_to(images)
        except AiriError:
            rows, columns = images.shape[-2:]
            padding = (0, -columns % STRIDE, 0, -rows % STRIDE)
            if not any(padding):
                raise
            padded = functional.pad(images, padding, "replicate")
            result = self._apply_to(padded)[..., :rows, :columns]
        return result.relu() if clip and self.positive else result


def _is_built_in(network: nn.Module) -> bool:
    """Subclasses that keep the built-in `forward` count."""
    return network.forward.__module__.startswith("airi_lightning.networks.")


def adapted(network: nn.Module, positive: bool = True, noise: float = 1.0) -> nn.Module:
    """A module of `(images, clip=True)` that shares the network's weights."""
    ready = isinstance(network, Adapter) or (positive and _is_built_in(network))
    return network if ready else Adapter(network, positive, noise)


def bare(network: nn.Module) -> nn.Module:
    """The user's own object, whose `state_dict` is what a weights file holds."""
    return network.inner if isinstance(network, Adapter) else network


def is_positive(network: nn.Module) -> bool:
    """Whether a ReLU of ours ends the network."""
    return network.positive if isinstance(network, Adapter) else _is_built_in(network)
