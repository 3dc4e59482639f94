import torch
from torch import Tensor, nn


class GatedSmoother(nn.Module):
    """Removes each pixel's contrast with its neighbours, where a small CNN takes it for noise."""

    def __init__(self, width: int = 16, dilations: tuple[int, ...] = (1, 2, 4)) -> None:
        super().__init__()
        self.blurs = nn.ModuleList(
            nn.Sequential(nn.ReplicationPad2d(d), nn.AvgPool2d(2 * d + 1, 1)) for d in dilations
        )
        layers: list[nn.Module] = [nn.Conv2d(len(dilations) + 1, width, 3, padding=1), nn.SiLU()]
        for dilation in dilations:
            layers += [nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation), nn.SiLU()]
        self.gates = nn.Sequential(*layers, nn.Conv2d(width, len(dilations) + 1, 1), nn.Sigmoid())

    def forward(self, noisy: Tensor) -> Tensor:
        """Images of shape (batch, 1, rows, columns), in units of their noise."""
        bands, coarse = [], noisy
        for blur in self.blurs:
            fine, coarse = coarse, blur(coarse)
            bands.append(fine - coarse)
        parts = torch.cat([*bands, coarse], 1)
        # Sources are thousands of times the noise: show the CNN logarithms, and bound its effect.
        gates = self.gates(parts.sign() * parts.abs().log1p())
        return noisy - (gates * parts.clamp(-3, 3)).sum(1, keepdim=True)
