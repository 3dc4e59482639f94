"""What is quoted of a source's or a region's polarisation."""

from typing import Any

import numpy as np

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.products.polarised import debiased

_DETECTION = 3.0  # In σ. Under it a fraction's or an angle's error is far from Gaussian.


@np.errstate(all="ignore")
def polarisation(fluxes: Array, errors: Array) -> dict[str, Any]:
    """From I, Q, U and perhaps V along the first axis. There is nothing for I alone."""
    if len(fluxes) == 1:
        return {}
    quoted: dict[str, Any] = {}
    for name, flux, error in zip("quv", fluxes[1:], errors[1:], strict=False):
        quoted |= {f"{name}_jy": flux, f"{name}_error_jy": error}
    (total, q, u), size = fluxes[:3], np.hypot(*fluxes[1:3])
    cosine, sine = np.cos(twice := np.arctan2(u, q)), np.sin(twice)
    along = np.hypot(cosine * errors[1], sine * errors[2])
    across = np.hypot(sine * errors[1], cosine * errors[2])
    linear = debiased(size, across)
    fraction = np.where(total > _DETECTION * errors[0], linear / total, np.nan)
    has_angle = np.where(linear > _DETECTION * along, 1, np.nan)
    return quoted | {
        "p_jy": linear,
        "p_error_jy": along,
        "polarised_fraction": fraction,
        "polarised_fraction_error": np.hypot(along, fraction * errors[0]) / total,
        "polarisation_angle_deg": np.degrees(twice / 2) * has_angle,
        "polarisation_angle_error_deg": np.degrees(across / (2 * size)) * has_angle,
    }
