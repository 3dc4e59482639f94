"""The end-to-end baseline: a residual UNet in DRUNet's layout, from dirty image to sky."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from airi_lightning.networks.limits import LAYERS, require_size

SCALES = 4


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu_())


class ResidualUNet(nn.Module):
    """Four scales that double in width. With no biases, its output scales with its input.

    Of several `in_channels`, it corrects the first.
    """

    def __init__(self, width: int = 64, blocks: int = 4, in_channels: int = 1) -> None:
        super().__init__()
        require_size(width, 2000 * LAYERS("network.blocks", blocks))
        self.width, self.blocks, self.reach = width, blocks, 9 + 44 * blocks
        self.in_channels = LAYERS("network.in_channels", in_channels)
        widths = [width * 2**scale for scale in range(SCALES)]

        def stack(channels: int) -> list[nn.Module]:
            return [_Residual(channels) for _ in range(blocks)]

        self.head = nn.Conv2d(in_channels, width, 3, padding=1, bias=False)
        self.down = nn.ModuleList(
            nn.Sequential(*stack(w), nn.Conv2d(w, 2 * w, 2, 2, bias=False)) for w in widths[:-1]
        )
        self.body = nn.Sequential(*stack(widths[-1]))
        self.up = nn.ModuleList(
            nn.Sequential(nn.ConvTranspose2d(2 * w, w, 2, 2, bias=False), *stack(w))
            for w in reversed(widths[:-1])
        )
        self.tail = nn.Conv2d(width, 1, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, dirty: Tensor, clip: bool = True) -> Tensor:
        rows, columns = dirty.shape[-2:]
        multiple = 2 ** (SCALES - 1)
        skips = [self.head(functional.pad(dirty, (0, -columns % multiple, 0, -rows % multiple)))]
        for stage in self.down:
            skips.append(stage(skips[-1]))
        x = self.body(skips[-1])
        for stage in self.up:
            x = stage(x + skips.pop())
        sky = dirty[:, :1] + self.tail(x + skips.pop())[..., :rows, :columns]
        return sky.relu() if clip else sky
