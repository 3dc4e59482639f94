"""The celestial coordinates of a FITS header."""

import warnings
from typing import Any

from astropy.io import fits

from airi_lightning.io.images.fits_planes import with_standard_units


def sky_wcs(header: Any) -> Any:
    """None if it has none."""
    if not str(header.get("CTYPE1", "")).startswith(("RA--", "DEC-", "GLON", "GLAT", "ELON")):
        return None
    from astropy.wcs import WCS  # Slow to load, and seldom needed.

    with warnings.catch_warnings(action="ignore"):
        return WCS(with_standard_units(fits.Header(header)), naxis=2)
