"""The paper's denoiser: a DnCNN without batch normalisation."""

import torch
from torch import Tensor, nn

from airi_lightning.networks.limits import LAYERS, require_size


class DnCNN(nn.Module):
    """`depth` 3×3 convolutions that predict the noise, then a ReLU for positivity.

    `dilation` spreads the middle layer's taps, and halves with each layer away from it. It gives a
    shallow network the reach of a deep one.
    Of several `in_channels`, the first is denoised.
    """

    def __init__(
        self, depth: int = 20, width: int = 64, dilation: int = 1, in_channels: int = 1
    ) -> None:
        super().__init__()
        require_size(width, 9 * LAYERS("network.depth", depth))
        LAYERS("network.dilation", dilation)
        self.depth, self.width, self.dilation = depth, width, dilation
        self.in_channels = LAYERS("network.in_channels", in_channels)
        channels = [in_channels, *[width] * (depth - 1), 1]
        spreads = [max(dilation >> abs(layer - depth // 2), 1) for layer in range(depth)]
        self.reach = sum(spreads)
        convolutions = [
            nn.Conv2d(a, b, 3, 1, spread, spread, padding_mode="zeros" if k else "replicate")
            for k, (a, b, spread) in enumerate(zip(channels, channels[1:], spreads, strict=False))
        ]
        with torch.no_grad():
            for convolution in convolutions:
                nn.init.kaiming_normal_(convolution.weight)
            # Starting blind to brightness, and as the identity, keeps the first losses near 1
            # although the image is thousands of times the noise.
            convolutions[0].weight -= convolutions[0].weight.mean((2, 3), keepdim=True)
            convolutions[-1].weight.zero_()
        layers = [layer for c in convolutions for layer in (c, nn.ReLU(inplace=True))]
        self.noise = nn.Sequential(*layers[:-1])
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, noisy: Tensor, clip: bool = True) -> Tensor:
        clean = noisy[:, :1] - self.noise(noisy)
        return clean.relu() if clip else clean
