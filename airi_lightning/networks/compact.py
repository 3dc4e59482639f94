"""The compact denoiser: a small U-Net that decides how much of each frame coefficient is noise.

D(z) = relu(z − Wᵀ(g ⊙ Wz) − t), where W is a learned three-level frame and the network gives
the gains g and the threshold t, all between 0 and 1. Unlike a network that predicts the noise
itself, this form removes structure and paints none, so ripple has little room to grow over
thousands of iterations where the data leave the image free. The network sees logarithms of the
coefficients, which carries it over any dynamic range.

The frame's filters are six pixels wide, too wide for point sources, so each pixel's contrast with
its neighbours has a gain too. That one gain may be negative, which sharpens.

A `gentle` network is for forward-backward. ‖∇Q‖ exceeds 1 in proportion to the gains, both where
they vary with the image and where they meet the ReLU. So it looks for stronger noise than there
is, and removes only a learned share of what it finds. Strong features shrink as before.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from airi_lightning.networks.limits import LAYERS, require_size

TAPS = 6
BANDS = TAPS**2
LEVELS = 3
CHANGE_LIMIT = 12.0
LOW_PASS_LIMIT = 8.0  # One standard deviation of the noise in each pixel.
GENTLE_SCALE = 3.2


def _spline_frame() -> tuple[Tensor, Tensor]:
    """The quintic B-spline tight frame for stride 2, and each filter's vanishing moments."""
    degree = TAPS - 1
    polynomial = np.polynomial.polynomial
    taps = np.stack(
        [
            math.sqrt(2 * math.comb(degree, k))
            * polynomial.polymul(
                polynomial.polypow([0.5, 0.5], degree - k), polynomial.polypow([0.5, -0.5], k)
            )
            for k in range(TAPS)
        ]
    )
    filters = np.einsum("ai,bj->abij", taps, taps).reshape(BANDS, TAPS * TAPS)
    moments = np.add.outer(np.arange(TAPS), np.arange(TAPS)).ravel()
    order = np.argsort(moments, kind="stable")
    return torch.tensor(filters[order], dtype=torch.float32), torch.tensor(moments[order])


def _mirror(x: Tensor) -> Tensor:
    x = torch.cat([x[..., :2].flip(-1), x, x[..., -2:].flip(-1)], -1)
    return torch.cat([x[..., :2, :].flip(-2), x, x[..., -2:, :].flip(-2)], -2)


def _fold(x: Tensor) -> Tensor:
    """The adjoint of `_mirror`."""
    for axis in (-1, -2):
        before, first, middle, last, after = x.split([2, 2, x.shape[axis] - 8, 2, 2], axis)
        x = torch.cat([first + before.flip(axis), middle, last + after.flip(axis)], axis)
    return x


def _contrast(image: Tensor) -> Tensor:
    """Each pixel less the mean of its four neighbours, unshuffled into four channels."""
    x = functional.pad(image, (1, 1, 1, 1), "replicate")
    around = x[..., :-2, 1:-1] + x[..., 2:, 1:-1] + x[..., 1:-1, :-2] + x[..., 1:-1, 2:]
    contrast = functional.pixel_unshuffle(image - around / 4, 2)
    return contrast.contiguous(memory_format=torch.channels_last)


def asinh(x: Tensor) -> Tensor:
    """Written out, since torch's own is slower and the ONNX exporter lacks it."""
    return x.sign() * (x.abs() + (x * x + 1).sqrt()).log()


def padded(images: Tensor) -> Tensor:
    """Up to a multiple of 8 and at least 16, by arithmetic that an ONNX trace can follow."""
    rows, columns = ((8 - n % 8) % 8 + 8 * (n <= 8) for n in images.shape[-2:])
    return functional.pad(images, (0, columns, 0, rows), "replicate")


def _limited(x: Tensor, limit: Tensor | float) -> Tensor:
    return x.clamp(-limit, limit)  # type: ignore[arg-type]


class _FrameLevel(nn.Module):
    """One level of the frame. Band 0 is the low-pass image that the next level splits."""

    basis: Tensor
    allowed: Tensor

    def __init__(self) -> None:
        super().__init__()
        basis, moments = _spline_frame()
        # A filter borrows only from those with at least its vanishing moments. Otherwise the
        # optimiser's jitter would leak bright, smooth emission into the fine bands.
        allowed = moments[None, :] >= moments[:, None]
        allowed[0, 1:] = False
        self.register_buffer("basis", basis, persistent=False)
        self.register_buffer("allowed", allowed.float(), persistent=False)
        sizes = moments.bincount().tolist()
        rotations = [nn.init.orthogonal_(torch.empty(n, n)) for n in sizes[1:]]
        self.mixing = nn.Parameter(torch.block_diag(torch.ones(1, 1), *rotations))

    def filters(self) -> Tensor:
        """As a 3×3 convolution over unshuffled pixels, which is faster than 6×6 at stride 2."""
        square = ((self.mixing * self.allowed) @ self.basis).view(BANDS, 1, TAPS, TAPS)
        return functional.pixel_unshuffle(square, 2)

    def analyse(self, image: Tensor) -> Tensor:
        pixels = functional.pixel_unshuffle(_mirror(image), 2)
        return functional.conv2d(
            pixels.contiguous(memory_format=torch.channels_last), self.filters()
        )

    def synthesise(self, bands: Tensor) -> Tensor:
        adjoint = self.filters().transpose(0, 1).flip(2, 3)
        return _fold(functional.pixel_shuffle(functional.conv2d(bands, adjoint, padding=2), 2))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.second.weight.data.mul_(0.3)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(functional.silu(self.first(x), inplace=True)).add_(x)


class _Shares(nn.Module):
    """What a gentle network keeps of each removal, and a threshold that is the same everywhere."""

    RATE = 4.0  # Few, and far from their best at first, so they learn faster than the rest.

    def __init__(self) -> None:
        super().__init__()
        start = -math.log(GENTLE_SCALE**2 - 1) / self.RATE
        self.bands = nn.Parameter(torch.full((LEVELS, BANDS, 1, 1), start))
        self.pixels = nn.Parameter(torch.full((3,), start))
        self.threshold = nn.Parameter(torch.tensor(start))

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        bands, pixels, threshold = ((self.RATE * p).sigmoid() for p in self.parameters())
        return bands, pixels.repeat_interleave(4)[:, None, None], threshold


class CompactDenoiser(nn.Module):
    """Removes white noise of standard deviation 1 from (batch, 1, rows, columns), of any size."""

    optional_weights: tuple[str, ...] = ("shares.",)

    def __init__(self, width: int = 32, blocks: int = 1, gentle: bool = False) -> None:
        super().__init__()
        require_size(width, 250 * LAYERS("network.blocks", blocks))
        self.reach = 36 + 52 * blocks  # The frame's, and that of the blocks at each scale.
        widths = [width, width * 3 // 2, width * 2]
        pairs = list(zip(widths, widths[1:], strict=False))
        self.frame = nn.ModuleList(_FrameLevel() for _ in range(LEVELS))
        self.embed = nn.ModuleList(nn.Conv2d(BANDS, w, 1) for w in widths)
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairs)
        self.up = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairs)
        self.encode = nn.ModuleList(
            [nn.SiLU()] + [nn.Sequential(*(_Block(w) for _ in range(blocks))) for w in widths[1:]]
        )
        self.decode = nn.ModuleList(
            nn.Sequential(*(_Block(w) for _ in range(blocks))) for w in widths
        )
        self.gain = nn.ModuleList(nn.Conv2d(w, BANDS, 1) for w in widths)
        self.own_weight = nn.Parameter(torch.ones(LEVELS, BANDS, 1, 1))
        self.embed_contrast = nn.Conv2d(4, width, 3, padding=1, bias=False)
        self.pixel_gains = nn.Conv2d(width, 12, 1)
        with torch.no_grad():
            for head, bias in [*((gain, 1.0) for gain in self.gain), (self.pixel_gains, -4.0)]:
                weight, offset = head.parameters()
                weight.mul_(0.1)
                offset.fill_(bias)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.shares = _Shares() if gentle else None

    def _features(self, energies: list[Tensor], fine: Tensor) -> list[Tensor]:
        features: list[Tensor] = []
        for level, energy in enumerate(energies):
            x = self.embed[level](energy).mul_(0.5)
            x += self.down[level - 1](features[-1]) if level else fine
            features.append(self.encode[level](x))
        for level in reversed(range(LEVELS)):
            x = features[level]
            if level < LEVELS - 1:
                x = functional.interpolate(self.up[level](features[level + 1]), scale_factor=2) + x
            features[level] = self.decode[level](x)
        return features

    def _noise(
        self, z: Tensor, log_noise: Tensor | None = None, context: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The noise in z, and the finest features. `log_noise` maps its level, if that is not 1."""
        if self.shares:
            band_shares, pixel_shares, _ = self.shares()
        frames = [frame for frame in self.frame if isinstance(frame, _FrameLevel)]
        # Half precision cannot hold noise of 1 beside a peak of 1e4, so the frame stays in float32.
        full_precision = torch.autocast(z.device.type, enabled=False)
        bands: list[Tensor] = []
        with full_precision:
            for frame in frames:
                bands.append(frame.analyse(bands[-1][:, :1] if bands else z))
        level_at: list[Tensor | float] = [1.0] * LEVELS
        whitened, contrast = bands, _contrast(z)
        pixel_level: Tensor | float = 1.0
        if log_noise is not None:
            level_at = [functional.avg_pool2d(log_noise, 2 << k).exp() for k in range(LEVELS)]
            whitened = [c / level for c, level in zip(bands, level_at, strict=True)]
            pixel_level = log_noise.exp()
        floor = z.new_full((), 0.1)
        energies = [torch.addcmul(floor, c, c).log() for c in whitened]
        fine = self.embed_contrast(asinh(contrast / (2 * level_at[0])))
        features = self._features(energies, fine if context is None else fine + context)
        for level in reversed(range(LEVELS)):
            logit = self.gain[level](features[level]).to(z.dtype)
            logit = logit.addcmul_(self.own_weight[level], energies[level], value=-0.5)
            removed = logit.sigmoid_() * bands[level]
            if self.shares:
                removed = removed * band_shares[level]
            if level == LEVELS - 1:  # Unbounded, this gain could eat into bright, flat emission.
                noise = _limited(removed[:, :1].clone(), LOW_PASS_LIMIT * level_at[level])
            removed[:, :1] = noise
            with full_precision:
                noise = frames[level].synthesise(removed)
        gains = self.pixel_gains(features[0]).to(z.dtype).sigmoid()
        threshold, smooth, sharpen = (gains * pixel_shares if self.shares else gains).split(4, 1)
        pixels = functional.pixel_shuffle(
            threshold * level_at[0] + contrast * (smooth - sharpen), 2
        )
        # No noise is this large, so on an input unlike any in training the damage stays small.
        return _limited(noise + pixels, CHANGE_LIMIT * pixel_level), features[0]

    def forward(self, noisy: Tensor, clip: bool = True) -> Tensor:
        rows, columns = noisy.shape[-2:]
        z = padded(noisy) / GENTLE_SCALE if self.shares else padded(noisy)
        clean = (z - self._noise(z)[0])[..., :rows, :columns]
        if self.shares:
            clean = (clean - self.shares()[2]) * GENTLE_SCALE
        return clean.relu() if clip else clean
