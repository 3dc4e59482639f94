"""The paper's denoiser: a DnCNN without batch normalisation."""

import torch
from torch import Tensor, nn


class DnCNN(nn.Module):
    """`depth` 3×3 convolutions that predict the noise, then a ReLU for positivity."""

    def __init__(self, depth: int = 20, width: int = 64) -> None:
        super().__init__()
        channels = [1, *[width] * (depth - 1), 1]
        convolutions = [
            nn.Conv2d(a, b, 3, padding=1, padding_mode="replicate" if a == 1 else "zeros")
            for a, b in zip(channels, channels[1:], strict=False)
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
        clean = noisy - self.noise(noisy)
        return clean.relu() if clip else clean
