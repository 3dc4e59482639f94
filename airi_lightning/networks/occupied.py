"""Running the guided denoiser only where there is something to denoise.

Most of a wide field is empty, and there the network would only turn noise into zeros.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from airi_lightning.networks.denoiser import TILE, tiled

BLOCK, _MARGIN = 32, 16  # Pixels. Both are multiples of the network's stride.
_SCALES = 5  # Means over 1, 2, 4, 8 and 16 pixels a side.
_DETECTION = 4.5  # Times the spread of such means.
_FAINTEST = 2.0  # Times the spread that white noise of σ would give them.
_KEPT = 0.3  # In units of σ. Emission this bright in the last image is denoised again.
_KEPT_IF_BROAD, _BROAD = 0.005, 16  # Likewise as a mean over this side, where it is no speck.
_LEAST_SAVING = 100_000  # Pixels.

Box = tuple[int, int, int, int]  # First row and column, height and width.


def _any_in_block(found: Tensor, side: int) -> Tensor:
    return functional.max_pool2d(found, side, ceil_mode=True)


def occupied_blocks(noisy: Tensor, previous: Tensor) -> NDArray[np.bool_]:
    """Where the image stands out at some scale, or held emission before. Both are in units of σ.

    The noise is not white, so its spread is measured at each scale, on the negative values.
    """
    occupied, means = _any_in_block(previous[None], BLOCK) > _KEPT, noisy[None]
    broad = functional.avg_pool2d(previous[None], _BROAD, ceil_mode=True)
    occupied |= _any_in_block(broad, BLOCK // _BROAD) > _KEPT_IF_BROAD
    for level in range(_SCALES):
        sample = means[:, :: max(4 >> level, 1)]
        spread = (2 * sample.clamp_max(0).square().mean()).sqrt()
        threshold = (_DETECTION * spread).clamp_min(_FAINTEST / 2**level)
        occupied |= _any_in_block(means, BLOCK >> level) > threshold
        means = functional.avg_pool2d(means, 2, ceil_mode=True)
    return occupied[0].cpu().numpy()


def _islands(blocks: NDArray[np.bool_]) -> Iterator[Box]:
    """The bounding box of each group of blocks that touch."""
    left = {(row, column) for row, column in np.argwhere(blocks).tolist()}
    while left:
        island = [left.pop()]
        for row, column in island:
            around = {(row + i, column + j) for i in (-1, 0, 1) for j in (-1, 0, 1)} & left
            left -= around
            island += around
        (top, first), (bottom, last) = np.min(island, 0), np.max(island, 0) + 1
        yield top * BLOCK, first * BLOCK, (bottom - top) * BLOCK, (last - first) * BLOCK


def _widened(box: Box, shape: tuple[int, ...]) -> Box:
    top, left = (max(start - _MARGIN, 0) for start in box[:2])
    bottom, right = (min(box[k] + box[k + 2] + _MARGIN, shape[k]) for k in (0, 1))
    return top, left, bottom - top, right - left


def _window(box: Box) -> tuple[slice, slice, slice]:
    top, left, height, width = box
    return slice(None), slice(top, top + height), slice(left, left + width)


def _fading(box: Box, seen: Box) -> Tensor:
    """1 within the box, and falling to 0 across its margin, so that no edge shows."""
    ramps = []
    for axis in (0, 1):
        pixels = torch.arange(seen[axis + 2]) + (seen[axis] - box[axis])
        outside = torch.maximum(-pixels, pixels + 1 - box[axis + 2])
        ramps.append((1 - outside / _MARGIN).clamp(0, 1))
    return torch.outer(*ramps)


def where_occupied(network: Callable[[Tensor], Tensor], planes: Tensor) -> Tensor:
    """`tiled(network, planes)` for the planes of a `PriorInput`, with zeros in the empty parts."""
    shape, area = planes.shape[1:], planes[0].numel()
    if area <= _LEAST_SAVING:
        return tiled(network, planes)
    by_shape: dict[tuple[int, int], list[tuple[Box, Box]]] = defaultdict(list)
    for box in sorted(_islands(occupied_blocks(planes[0], planes[1]))):
        seen = _widened(box, shape)
        by_shape[seen[2:]].append((box, seen))
    cost = sum(h * w * len(boxes) for (h, w), boxes in by_shape.items())
    if cost > area - _LEAST_SAVING:
        return tiled(network, planes)
    result = planes.new_zeros(2, *shape)
    # The largest come last, since where boxes overlap they have seen the most.
    for (height, width), boxes in sorted(by_shape.items(), key=lambda item: np.prod(item[0])):
        count = max(TILE**2 // 4 // (height * width), 1)
        for start in range(0, len(boxes), count):
            batch = boxes[start : start + count]
            inputs = torch.stack([planes[_window(seen)] for _, seen in batch])
            outputs = network(inputs) if len(batch) > 1 else tiled(network, inputs[0])[None]
            for (box, seen), output in zip(batch, outputs, strict=True):
                result[_window(seen)].lerp_(output, _fading(box, seen).to(output))
    return result
