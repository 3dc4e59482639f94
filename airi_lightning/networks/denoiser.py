"""A trained network as a function of an image and a noise level."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

from torch import Tensor, nn

TILE = 1024
STRIDE = 32  # Tiles start at its multiples, which suits a U-Net of up to six scales.
_PEAK_PERIOD = 25


def reach_of(network: object) -> int | None:
    return getattr(network, "reach", None)


def tiled(network: Callable[[Tensor], Tensor], image: Tensor, tile: int = TILE) -> Tensor:
    """Apply a network to an image or a stack of planes in tiles, which bounds its memory.

    Tiles overlap by its `reach`, the furthest that a pixel's effect spreads. A network that
    declares none is given the whole image.
    """
    if image.dim() == 2:
        return tiled(network, image[None], tile)[0]
    if isinstance(network, nn.Module) and next(network.parameters(), image).device != image.device:
        network.to(image.device)
    shape, reach = image.shape[1:], reach_of(network)
    halo = max(shape) if reach is None else -(-reach // STRIDE) * STRIDE
    if max(shape) <= tile + 2 * halo:
        return network(image[None])[0]
    result = None
    for row, column in product(*(range(0, n, tile) for n in shape)):
        top, left = max(row - halo, 0), max(column - halo, 0)
        block = network(image[None, :, top : row + tile + halo, left : column + tile + halo])[0]
        result = block.new_empty(len(block), *shape) if result is None else result
        inner = block[:, row - top :, column - left :]
        result[:, row : row + tile, column : column + tile] = inner[:, :tile, :tile]
    assert result is not None
    return result


@dataclass(frozen=True)
class Denoiser:
    """`denoiser(image, sigma)` removes white noise of any level, by rescaling the image.

    The network expects noise of `input_noise` at its input. It was trained where the noise is
    `trained_sigma` of a peak of 1, which is its place on a shelf.
    """

    network: Callable[[Tensor], Tensor]
    input_noise: float = 1.0
    trained_sigma: float = 1e-4
    sha256: str = ""

    def __call__(self, image: Tensor, sigma: float) -> Tensor:
        scale = sigma / self.input_noise
        return tiled(self.network, (image / scale).float()).to(image.dtype) * scale


@dataclass(frozen=True)
class Shelf:
    """Denoisers trained at several levels, of which each call takes the one that fits."""

    levels: tuple[Denoiser, ...]
    sha256: str = ""

    def choose(self, sigma: float, peak: float) -> Denoiser:
        """The largest trained level at most sigma/peak, so the rescaled peak stays under 1."""
        ordered = sorted(self.levels, key=lambda level: level.trained_sigma)
        fitting = [level for level in ordered if level.trained_sigma * peak <= sigma * (1 + 1e-6)]
        return fitting[-1] if fitting else ordered[0]

    def __call__(self, image: Tensor, sigma: float) -> Tensor:
        return self.choose(sigma, float(image.max()))(image, sigma)

    def for_iterating(self) -> Callable[[Tensor, float], Tensor]:
        """The shelf for the iterates of one solver.

        Reading an image's peak makes a GPU wait for the host. While σ holds, the peak soon settles,
        so it is read at calls 1, 2, 4, 8 and 16, and then at every 25th.
        """
        chosen, held, calls = self.levels[0], None, 0

        def denoise(image: Tensor, sigma: float) -> Tensor:
            nonlocal chosen, held, calls
            held, calls = sigma, calls + 1 if sigma == held else 1
            if calls.bit_count() == 1 if calls < _PEAK_PERIOD else calls % _PEAK_PERIOD == 0:
                chosen = self.choose(sigma, float(image.max()))
            return chosen(image, sigma)

        return denoise
