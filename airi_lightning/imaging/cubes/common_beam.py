"""One restoring beam for a cube. It is found first, so that each plane is restored with it."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_UP, Context

import numpy as np

from airi_lightning import progress
from airi_lightning.errors import AiriError, AiriWarning
from airi_lightning.geometry.grids import ARCSEC, Beam
from airi_lightning.geometry.restoring_beam import fit_beam
from airi_lightning.imaging.cubes.splitting import Cube
from airi_lightning.imaging.cubes.stored import KEY_LENGTH
from airi_lightning.imaging.layout.preparation import prepare
from airi_lightning.imaging.layout.survey import with_sites_capped
from airi_lightning.imaging.settings import ImagingSettings
from airi_lightning.inversion.gridded_data import gridded
from airi_lightning.io.files import fingerprint
from airi_lightning.samples.records import Observation
from airi_lightning.samples.selection import spans

_MARGIN = 1.002  # Covers the rounding of the angle.
_ODD_AREA = 1.5  # Over the median.


def _own_beam(observation: Observation, settings: ImagingSettings) -> Beam:
    with progress.watching(None), warnings.catch_warnings(action="ignore", category=AiriWarning):
        data, grid, weights, *_ = prepare(observation, replace(settings, mask=None))
        measured = gridded(data, grid, with_sites_capped(weights, data, grid), w_term=False)
    return fit_beam(measured.flat.mean.psf.numpy(), grid)


def _enclosing(beams: list[Beam]) -> Beam:
    """It is rounded, so that a few new flags do not have every plane imaged again."""
    from astropy.units import rad
    from radio_beam import Beams  # Slow to load.

    major, minor, angle = np.array([(b.major_rad, b.minor_rad, b.angle_rad) for b in beams]).T * rad
    found, rounded = Beams(major, minor, angle).common_beam(), Context(3, ROUND_UP).create_decimal
    widths = (_MARGIN * axis.to_value("arcsec") for axis in (found.major, found.minor))
    major, minor = (float(rounded(width)) * ARCSEC for width in widths)
    degrees = round(math.remainder(found.pa.to_value("deg"), 180), 1)
    return Beam(major, minor, math.radians(degrees))


def with_common_beam(cube: Cube, settings: ImagingSettings) -> Cube:
    """The smallest that holds each plane's own."""
    progress.begin("finding the common beam", len(cube.planes))
    own: dict[int, Beam] = {}
    for k, plane in enumerate(cube.planes):
        with suppress(AiriError):  # It fails again when it is imaged, and is named then.
            own |= {k: _own_beam(plane.observation, settings)} if plane else {}
        progress.advance()
    if not own:
        return cube
    areas = {k: beam.major_rad * beam.minor_rad for k, beam in own.items()}
    usual, beam = np.median(list(areas.values())), _enclosing(list(own.values()))
    if odd := [k for k, area in areas.items() if area > _ODD_AREA * usual]:
        warnings.warn(
            f"plane(s) {spans(odd)} widen the common beam to "
            f"{beam.major_rad * beam.minor_rad / usual:.2g} times the usual area; "
            "leave their channels out, or give --beam a size",
            AiriWarning,
            stacklevel=2,
        )
    planes = list(cube.planes)
    for k, plane in enumerate(planes):
        if plane:
            name = plane.folder.name
            name = name[:-KEY_LENGTH] + fingerprint([name, repr(beam)])[:KEY_LENGTH]
            planes[k] = plane._replace(folder=plane.folder.with_name(name), beam=beam)
    return cube._replace(planes=planes)
