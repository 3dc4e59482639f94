"""A default field grows to hold a bright source that its edge would cut."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from gaussian_skies import Gaussian, observation_of, tracks, within

from airi_lightning import ARCSEC, ImagingSettings, Observation, Visibilities, reconstruct
from airi_lightning.io.hdf5 import write_hdf5

CELL, RMS_JY = 0.4, 1e-4
FAINT = Gaussian(1.2, 0.8, 0.05, 1.6)


def imaged(pixels_east, width_pixels):
    bright = Gaussian(pixels_east * CELL, 4.1, 1.0, width_pixels * CELL)
    data = observation_of([FAINT, bright], tracks("vla-a", 2, 12, 40), RMS_JY)
    return reconstruct(data, settings=ImagingSettings(cell_rad=CELL * ARCSEC))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("east", "width", "side"), [(127.55, 0, 320), (126, 10, 320), (90, 10, 256)]
)
def test_a_source_at_the_edge_is_imaged_whole_and_spoils_nothing(east, width, side):
    result = imaged(east, width)
    assert result.grid.shape == (side, side)
    assert result.model.sum() == pytest.approx(1.05, rel=0.005)
    assert result.model[within(result.grid, FAINT, 5)].sum() == pytest.approx(0.05, rel=0.02)
    assert result.residual.std() < 1.1 * RMS_JY
    assert not result.details["warnings"]


@pytest.mark.slow
def test_a_cube_widens_for_a_line_in_one_of_its_channels(airi):
    line, uvw, planes = Gaussian(126 * CELL, 4.1, 1.0, 10 * CELL), tracks("vla-a", 2, 12, 40), []
    for k, sources in enumerate(([FAINT], [FAINT, line], [FAINT])):
        data = observation_of(sources, uvw * (1 + 1e-4 * k), RMS_JY, seed=k).load()
        planes.append(replace(data, frequency_hz=np.full(len(data), 1.4e9 * (1 + 1e-4 * k))))
    write_hdf5("lines.h5", Observation.from_visibilities(Visibilities.concatenate(planes), 1.4e9))
    done = airi("image", "lines.h5", "-o", "out", "--cube", "--cell", f"{CELL}asec")
    assert (done.status, "warning" in done.err) == (0, False), done.err
    model = fits.getdata("out/model.fits")[0]
    assert model.shape == (3, 320, 320)
    assert model.sum((1, 2)) == pytest.approx([0.05, 1.05, 0.05], rel=0.02)
