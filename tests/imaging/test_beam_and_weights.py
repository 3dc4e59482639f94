"""Against closed forms, WSClean's own PSF, and a published beam."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from support import blob, needs_wsclean, observe, shared

from airi_lightning import (
    ARCSEC,
    AiriError,
    ImagingSettings,
    Observation,
    Visibilities,
    WSClean,
    read_visibilities,
)
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.geometry.restoring_beam import convolve, fit_beam
from airi_lightning.imaging.layout.preparation import prepare
from airi_lightning.io.ms.writing import write_ms
from airi_lightning.methods.wsclean import EXACT_DIRTY_IMAGE
from airi_lightning.operators.host_fourier import HostFourier
from airi_lightning.samples.weighting import imaging_weights

GRID = ImageGrid((48, 64), 1e-5)
BEAM = Beam(9e-5, 4e-5, math.radians(-26))


def gaussian(beam, row=24, column=32):
    """North is up the rows, and east towards column 0."""
    rows, columns = np.indices(GRID.shape)
    sigmas = np.array([beam.major_rad, beam.minor_rad]) / GRID.cell_rad / math.sqrt(8 * math.log(2))
    return Gaussian2D(1, column, row, *sigmas, np.pi / 2 + beam.angle_rad)(columns, rows)


def in_pixels_and_degrees(beam):
    return np.array([beam.major_rad / 1e-5, beam.minor_rad / 1e-5, math.degrees(beam.angle_rad)])


def psf_of(observation, **settings):
    observation, grid, weights, *_ = prepare(observation, ImagingSettings(**settings))
    data = observation.load()
    psf = HostFourier(data.uvw_wavelengths, grid, w_term=False).adjoint(weights(data) + 0j).real
    return psf / psf.max(), grid


def test_a_gaussian_psf_gives_its_own_beam():
    assert in_pixels_and_degrees(fit_beam(gaussian(BEAM), GRID)) == pytest.approx([9, 4, -26])


def test_sidelobes_that_touch_the_main_lobe_are_left_out():
    psf = np.max(
        [gaussian(BEAM), *(0.8 * gaussian(BEAM, 24 + k, 32 - 2 * k) for k in (-1.5, 1.5))], 0
    )
    assert in_pixels_and_degrees(fit_beam(psf, GRID)) == pytest.approx([9, 4, -26], rel=0.02)


def test_the_beam_of_3c111_is_that_of_its_published_image():
    observation = read_visibilities(shared("visibilities/vlba_3c111.uvfits"))
    header = fits.getheader(shared("visibilities/vlba_3c111_reference.fits"))
    beam = fit_beam(*psf_of(observation, size=256, cell_rad=4e-5 * ARCSEC))
    widths = np.degrees([beam.major_rad, beam.minor_rad]) / [header["BMAJ"], header["BMIN"]]
    assert widths == pytest.approx([1, 1], abs=0.15)  # Its weighting and its fit are not ours.
    assert math.degrees(beam.angle_rad) == pytest.approx(header["BPA"], abs=3)


def test_restoring_puts_the_beam_on_each_source_and_does_not_wrap():
    model = torch.zeros(GRID.shape)
    model[2, 60] = 3
    np.testing.assert_allclose(convolve(model, BEAM, GRID), 3 * gaussian(BEAM, 2, 60), atol=1e-4)


def test_a_taper_of_full_coverage_gives_that_gaussian_as_the_psf():
    u, v = (np.mgrid[-32:32, -32:32].reshape(2, -1) + 0.5) / 64 / GRID.cell_rad
    data = Visibilities(np.stack([u, v, 0 * u], 1), np.ones(len(u), complex), np.ones(len(u)))
    observation = Observation.from_visibilities(data, 1e9)
    psf, _ = psf_of(observation, size=GRID.shape, cell_rad=GRID.cell_rad, taper=BEAM)
    np.testing.assert_allclose(psf, gaussian(BEAM), atol=1e-4)
    with pytest.raises(AiriError, match="taper is wider"):
        psf_of(observation, size=64, taper=0.1)


def test_robust_runs_from_uniform_to_natural():
    observation = observe(blob((64, 64), (9, 9)))
    for robust, scheme in ((-5, "uniform"), (5, "natural")):
        briggs, _ = psf_of(observation, weighting="briggs", robust=robust)
        np.testing.assert_allclose(briggs, psf_of(observation, weighting=scheme)[0], atol=1e-3)


@needs_wsclean
@pytest.mark.parametrize(
    ("settings", "flags"),
    [
        ({"weighting": "uniform"}, "-weight uniform"),
        ({"weighting": "briggs", "robust": 0.5}, "-weight briggs 0.5"),
        # WSClean tapers by whole uv cells, so only a taper that spans many is comparable.
        ({"taper": 8 * ARCSEC}, "-weight natural -taper-gaussian 8asec"),
    ],
)
def test_the_psf_is_wscleans(settings, flags):
    def on_a_lattice(chunk):
        # WSClean's uv cells begin where ours are centred, so they agree just past those points.
        u, v, _ = np.rint(chunk.uvw_wavelengths.T * 256 * ARCSEC)
        uvw = np.stack([u + 0.01, np.abs(v) + 1.01, 0 * u], 1) / (256 * ARCSEC)
        return replace(chunk, uvw_wavelengths=uvw)

    observation = observe(blob((128, 128), (9, 9)), cell_rad=2 * ARCSEC).mapped(on_a_lattice)
    psf, grid = psf_of(observation, **settings)
    write_ms("data.ms", observation)
    extra = *EXACT_DIRTY_IMAGE, "-make-psf", "-weighting-rank-filter", "0", *flags.split()
    WSClean(preset="natural").run(Path("data.ms"), grid, Path(), *extra)
    np.testing.assert_allclose(psf, fits.getdata("wsclean-psf.fits")[0, 0], atol=0.01)


def test_a_sample_and_its_mirror_image_share_a_uv_cell():
    uvw = np.array([[9e3, 4e3, 0], [-9e3, -4e3, 0], [2e4, 0, 0]])
    data = Visibilities(uvw, np.ones(3, complex), np.ones(3))
    weights = imaging_weights(Observation.from_visibilities(data, 1e9), GRID, "uniform")
    assert weights(data).tolist() == [0.5, 0.5, 1]


def test_a_beams_area_is_the_sum_of_its_pixels():
    assert BEAM.area_pixels(GRID) == pytest.approx(gaussian(BEAM).sum())
