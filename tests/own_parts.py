"""A user's networks, losses, data, methods and metrics, written as if outside the package."""

import numpy as np
import torch
from torch import nn

import airi_lightning as airi


class Tiny(nn.Module):
    """Keeps its arguments as attributes. It has text, a float and a list among them."""

    def __init__(self, channels=3, scale=0.5, activation="tanh", kernels=(3, 3)):
        super().__init__()
        self.channels, self.scale = channels, scale
        self.activation, self.kernels = activation, kernels
        self.first = nn.Conv2d(1, channels, kernels[0], padding="same")
        self.norm = nn.BatchNorm2d(channels)
        self.last = nn.Conv2d(channels, 1, kernels[1], padding="same")

    def forward(self, x):
        return x - self.scale * self.last(getattr(torch, self.activation)(self.norm(self.first(x))))


class Secretive(nn.Module):
    """Its argument changes its output, but neither its shapes nor an attribute of that name."""

    def __init__(self, gain=1.0, act=None):
        super().__init__()
        self.factor, self.last = gain, act or nn.Identity()
        self.conv = nn.Conv2d(1, 1, 3, padding=1)
        self.tied = self.conv

    def forward(self, x):
        return self.last(x + self.factor * self.tied(x).tanh())


class Strided(nn.Module):
    """Takes only sides that 4 divides."""

    def __init__(self):
        super().__init__()
        self.down, self.up = nn.Conv2d(1, 2, 4, 4), nn.ConvTranspose2d(2, 1, 4, 4)

    def forward(self, x):
        return x + self.up(self.down(x)).tanh()


class Branching(nn.Conv2d):
    def __init__(self):
        super().__init__(1, 1, 1)

    def forward(self, x):
        return super().forward(x) + (5 if x.shape[-2] > 40 else 0)


def make_tiny(size):
    return Tiny(channels=size)


def constant_loss(estimate, target, value=7.0):
    return 0 * (estimate - target).mean() + value


class Pairs(torch.utils.data.Dataset):
    def __init__(self, count=8, sigma=1e-4):
        generator = torch.Generator().manual_seed(0)
        self.clean = 1e-3 * torch.rand(count, 1, 16, 16, generator=generator)
        self.noisy = self.clean + sigma * torch.randn(self.clean.shape, generator=generator)

    def __len__(self):
        return len(self.clean)

    def __getitem__(self, index):
        return self.noisy[index], self.clean[index]


def flat_tiles(count):
    return [np.full((40, 40), (k + 1) / count, np.float32) for k in range(count)]


class Scaled:
    """A plain class that keeps its setting under another name."""

    def __init__(self, gain=1.0):
        self._factor = gain

    def __call__(self, problem, on_step=None):
        model = (self._factor * problem.dirty / problem.lipschitz).float().relu()
        return airi.Solution(model, 1, "completed")


def scaled(problem, on_step=None, multiple=1.0):
    return Scaled(multiple)(problem)


def peak_error(estimate, truth):
    return np.abs(estimate - truth).max()


def residual_rms(estimate, truth, residual):
    return residual.std()


def broken(estimate, truth):
    raise ZeroDivisionError("by design")
