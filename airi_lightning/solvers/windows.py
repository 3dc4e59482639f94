"""The box within which the fast solver works, which grows to hold whatever the data show.

Under a sparse array, each empty pixel adds to a data step's cost and worsens its conditioning.
A box of `None` is the whole image.
"""

import torch
from torch import Tensor
from torch.nn import functional

from airi_lightning.geometry.grids import Box

_MARGIN, _STEP = 24, 16  # Pixels: around what is found, and to which the edges are rounded.
_MOST_SHARE = 0.5  # Of the image's pixels.
_SCALES = 1, 4, 16  # Sides of the means in which emission is looked for.
_DETECTION = 4.5  # Times their rms.
_SIDELOBES, _GRATING = 0.6, 0.9  # Of the peak: the usual sidelobes, and the highest.
_CROWDED = 2.0  # In units of the noise: an rms in which sources may hide each other.
_EMISSION, _EMISSION_SCALE = 0.05, 8  # In units of σ, as a mean over this side.


def embedded(part: Tensor, box: Box, shape: tuple[int, ...]) -> Tensor:
    whole = part.new_zeros(*part.shape[:-2], *shape)
    whole[..., *box] = part
    return whole


def _holding(box: Box | None, found: Tensor, scale: int, shape: tuple[int, ...]) -> Box | None:
    """`found` has a value for each square of that side."""
    if not len(places := found.nonzero() * scale):
        return box
    starts = ((places.amin(0) - _MARGIN) // _STEP * _STEP).tolist()
    stops = (-(-(places.amax(0) + scale + _MARGIN) // _STEP) * _STEP).tolist()
    rows, columns = (
        slice(max(min(start, old.start), 0), min(max(stop, old.stop), size))
        for start, stop, size, old in zip(
            starts, stops, shape, box or map(slice, starts, stops), strict=True
        )
    )
    return rows, columns


def _if_worthwhile(box: Box | None, image: Tensor) -> Box | None:
    return box if box and image[box].numel() <= _MOST_SHARE * image.numel() else None


def _means(image: Tensor, scale: int) -> Tensor:
    return functional.avg_pool2d(image[None], scale, ceil_mode=True)[0] if scale > 1 else image


def first_box(dirty: Tensor) -> Box | None:
    """Around the peak, and whatever is too bright to be its sidelobe."""
    peak, rms = dirty.max(), dirty.square().mean().sqrt()
    found = dirty >= torch.maximum(_SIDELOBES * peak, _DETECTION * rms).clamp_max(peak)
    return _if_worthwhile(_holding(None, found, 1, dirty.shape), dirty)


def outline_of(model: Tensor) -> Tensor:
    """The flux in each of its squares."""
    return _means(model, _STEP) * _STEP**2


def foreseeing(box: Box | None, outline: Tensor, image: Tensor) -> Box | None:
    """Around the squares of an earlier fit's `outline`, in units of σ, that may now show."""
    return box and _if_worthwhile(_holding(box, outline > 1, _STEP, image.shape), image)


def grown(box: Box, model: Tensor, residual: Tensor, at_the_noise: bool) -> Box | None:
    """`model` is in units of the denoiser's σ, and `residual` of what that takes for noise.

    Until σ is `at_the_noise`, only the highest peaks count, since the rest may be their sidelobes.
    """
    beyond = 1 - embedded(torch.ones_like(residual[box]), box, residual.shape)
    wider = _holding(box, _means(model, _EMISSION_SCALE) > _EMISSION, _EMISSION_SCALE, model.shape)
    for scale in _SCALES:
        means = _means(residual, scale)
        outside = means * (shares := _means(beyond, scale))
        rms = float((outside.square().sum() / shares.sum()).sqrt())
        if rms > _CROWDED:
            return None
        sidelobes = 0.0 if at_the_noise else _GRATING * float(means.abs().max())
        least = max(1.0, _DETECTION * rms, sidelobes)
        wider = _holding(wider, outside > least, scale, model.shape)
    return _if_worthwhile(wider, model)
