"""How finely the band and the beams are modelled, which the dynamic range decides."""

import math

from airi_lightning.imaging.fitting.noise_estimate import Neighbours
from airi_lightning.inversion.measurement import Measurement
from airi_lightning.samples.bands import Band
from airi_lightning.sky.points import NO_POINTS

MOST_BANDS = 8  # More add nothing: over an octave these err by 1e-6 at an index of 4.
_MOST_BY_DEFAULT = 5
_WIDTHS = 3, 9, 27  # Of a source, as standard deviations in pixels.
_NARROW = 0.01  # A spread of ln f, as of a band of 3.5%.
_WORTH_A_FIT = 10.0  # The dynamic range times that spread, which is 1 over the index's error.
_PLAUSIBLE = 1e3  # The data's scatter over what the weights claim.
_STEEP = 1.5  # An index to allow for, the beam's included.
_SIDELOBES = 0.1  # What the image shows of errors that cancel over the band.
# A beam is left out where its power times the dynamic range is under this. Its sidelobes, which
# would quadruple a mosaic's work, then count only where they would show.
_UNSEEN, _CUT_POWERS = 50.0, (0.005, 0.02)


def is_wide(band: Band) -> bool:
    return band.spread > _NARROW


def _significance(plain: Measurement) -> float:
    """The dirty image's peak over its thermal noise, under the blur that makes that greatest."""
    noise, best = plain.noise_spectrum, float(plain.dirty.abs().max())
    for width in (width for width in _WIDTHS if width < min(noise.shape) / 8):
        seen, variance = noise.blurred(plain.dirty, width)
        best = max(best, float(seen.abs().max()) * math.sqrt(noise.peak / variance))
    return best / plain.thermal_dirty_noise


def dynamic_range(plain: Measurement, noise: str | float) -> float:
    """The brightest source's flux over its noise, before any fit."""
    scale = 1.0 if isinstance(noise, str) else noise / plain.claimed_noise_jy
    if noise == "estimate" and (
        found := Neighbours(plain).scatter(plain, plain.dirty * 0, NO_POINTS, 0)
    ):
        # Before any fit the scatter holds some of the sky, so plausible weights say more.
        scale = 1.0 if 1 < found.scale < _PLAUSIBLE else max(found.scale, 1e-30)
    return _significance(plain) / scale


def bands_for(band: Band, dynamic_range: float) -> int:
    """Enough that what a polynomial misses of a steep spectrum is lost in the noise."""
    if dynamic_range * band.spread < _WORTH_A_FIT:
        return 1
    for count in range(2, _MOST_BY_DEFAULT):
        missed = (_STEEP * band.spread) ** count / math.factorial(count)
        if missed * _SIDELOBES * dynamic_range < 1:
            break
    else:
        count = _MOST_BY_DEFAULT
    # Each sample of so few channels is gridded once, and not once for every band.
    return len(band.channels) if len(band.channels) <= count + 1 else count


def least_power(dynamic_range: float) -> float:
    return min(max(_UNSEEN / dynamic_range, _CUT_POWERS[0]), _CUT_POWERS[1])
