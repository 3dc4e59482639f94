"""The images of Q, U and V, and what follows from them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airi_lightning.sky.model import Sky

Image = NDArray[np.float32]
_ON_A_SOURCE, _ANYWHERE = 3.0, 5.0  # In σ. Noise alone passes the first in 1% of the beams.


class StokesImages(NamedTuple):
    """Of Q, U or V, as a `Reconstruction` has them for I. `rms_jy` is the noise in `restored`."""

    sky: Sky
    model: Image
    residual: Image
    shaped_residual: Image
    dirty: Image
    restored: Image
    psf: Image
    rms_jy: float


class LinearPolarisation(NamedTuple):
    """Debiased `intensity` in Jy/beam, its `fraction` of I, and the electric vector's angle.

    That runs from north through east, within ±90°. The last two are NaN where noise would set them.
    """

    intensity: Image
    fraction: Image
    angle_deg: Image
    rms_jy: float


def debiased(size: NDArray[np.floating], rms: float | NDArray[np.floating]) -> NDArray[np.floating]:
    """Plaszczynski et al.'s (2014) estimate from √(Q² + U²), which noise raises."""
    ratio = np.maximum(size / rms, 1e-6)
    return rms * (ratio + np.expm1(-(ratio**2)) / (2 * ratio))


def linear_polarisation(
    total: Image, total_rms_jy: float, q: StokesImages, u: StokesImages
) -> LinearPolarisation:
    rms = float(np.hypot(q.rms_jy, u.rms_jy) / np.sqrt(2))
    intensity = debiased(np.hypot(q.restored, u.restored), rms).astype(np.float32)
    on_a_source = (intensity > _ON_A_SOURCE * rms) & (total > _ANYWHERE * total_rms_jy)
    angle = np.degrees(np.arctan2(u.restored, q.restored)) / 2
    return LinearPolarisation(
        intensity,
        np.divide(intensity, np.where(on_a_source, total, np.nan), dtype=np.float32),
        np.where(on_a_source | (intensity > _ANYWHERE * rms), angle, np.nan),
        rms,
    )
