import tarfile
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from astropy.wcs import WCS
from support import needs_wsclean, relative_error, shared

from airi_lightning import (
    ARCSEC,
    Airi,
    ImagingSettings,
    Selection,
    WSClean,
    read_visibilities,
    reconstruct,
    write_images,
)
from airi_lightning.imaging.layout.survey import survey
from airi_lightning.io.images.fits import read_fits_image
from airi_lightning.methods.wsclean import EXACT_DIRTY_IMAGE

pytestmark = pytest.mark.filterwarnings(
    "ignore::airi_lightning.AiriWarning", "ignore::astropy.wcs.FITSFixedWarning"
)


def image(name, size, cell_arcsec):
    settings = ImagingSettings(size=size, cell_rad=cell_arcsec * ARCSEC)
    return reconstruct(read_visibilities(shared(f"visibilities/{name}")), settings=settings)


def jet_angle(model, beyond):
    """Degrees from north through east, of the flux more than `beyond` pixels from the centre."""
    north, west = np.indices(model.shape) - len(model) // 2
    jet = model * (np.hypot(north, west) > beyond)
    return np.degrees(np.arctan2(-(jet * west).sum(), (jet * north).sum())) % 360


@pytest.mark.slow
def test_m87_has_its_jet_and_flux_from_either_format():
    uvfits, ms = (
        image(f"vlba_m87_mojave.{kind}", 512, 0.25e-3) for kind in ("uvfits", "ms.tar.gz")
    )
    assert uvfits.model.sum() == pytest.approx(2.71, rel=0.1)  # WSClean's model.
    assert 280 < jet_angle(uvfits.model, 20) < 305
    assert relative_error(ms.model, uvfits.model) < 0.01


@pytest.mark.slow
def test_3c273_has_its_jet_and_flux():
    result = image("vla_3c273.uvfits", 256, 0.4)
    assert result.model.sum() == pytest.approx(33.7, rel=0.03)
    assert 210 < jet_angle(result.model, 20) < 235
    assert result.residual.std() < 3.5e-3


def test_3c48_is_found_among_its_grating_lobes():
    result = image("lofar_3c48.ms.tar.gz", 128, 4)
    assert result.model[60:69, 60:69].sum() > 0.85 * result.model.sum()
    # The ℓ1 weight leaves some of the flux in the residual, so it is read from the restored image.
    assert result.restored[64, 64] == pytest.approx(75, rel=0.1)


def test_few_visibilities_get_a_small_default_image():
    observation = read_visibilities(shared("visibilities/lofar_3c48.ms.tar.gz"))
    assert survey(observation).grid().shape == (256, 256)


@needs_wsclean
@pytest.mark.parametrize(
    ("name", "size", "cell"),
    [("vla_3c273", 256, 0.4), ("vlba_m87_mojave", 512, 0.25e-3), ("lofar_3c48", 128, 4)],
)
@pytest.mark.slow
def test_the_dirty_image_and_its_coordinates_match_wsclean(name, size, cell):
    with tarfile.open(shared(f"visibilities/{name}.ms.tar.gz")) as archive:
        archive.extractall("data", filter="data")
    ms = next(Path("data").glob("[!.]*"))
    observation = read_visibilities(ms, Selection(wsclean_weights=True))
    settings = ImagingSettings(size=size, cell_rad=cell * ARCSEC, sparse=False, self_cal="off")
    result = reconstruct(observation, Airi(iterations=1), settings)
    write_images("ours", result, observation)
    WSClean(preset="natural").run(ms, result.grid, Path(), *EXACT_DIRTY_IMAGE)
    ours, theirs = read_fits_image("ours/dirty.fits"), read_fits_image("wsclean-dirty.fits")
    assert np.abs(ours.pixels - theirs.pixels).max() < 1e-3 * theirs.pixels.max()
    position = WCS(ours.header).celestial.wcs_pix2world([[10, 100]], 0)
    pixel = WCS(theirs.header).celestial.wcs_world2pix(position, 0)
    assert pixel[0] == pytest.approx([10, 100], abs=0.1)


def default_image(name):
    return reconstruct(read_visibilities(shared(f"visibilities/{name}")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("vlba_3c111.uvfits", 2.5, 2.8),
        ("alma_co65.ms.tar.gz", 3, 10),
    ],
)
def test_the_flux_is_right_with_no_options(name, least, most):
    assert least < default_image(name).model.sum() < most


@pytest.mark.slow
def test_hd142527_keeps_its_flux_through_self_calibration_and_has_none_where_the_dish_is_blind():
    result = default_image("alma_hd142527.ms.tar.gz")
    beyond = np.hypot(*np.indices(result.grid.shape) - 128) * result.grid.cell_rad > 2.5 * ARCSEC
    assert result.model.sum() == pytest.approx(6.8, rel=0.1)
    assert result.model[beyond].sum() < 0.15


@pytest.mark.slow
def test_3c279_is_calibrated_with_no_options():
    result = default_image("vlba_3c279.uvfits")
    assert 19 < result.model.sum() < 24
    assert result.restored.max() > 3500 * result.residual.std()  # 2000 with no calibration.


@pytest.mark.slow
def test_3c111_keeps_its_flux_on_a_finer_cell():
    assert 2.5 < image("vlba_3c111.uvfits", 256, 0.04e-3).model.sum() < 2.8


@pytest.mark.slow
def test_baselines_within_a_site_do_not_hide_the_ring_of_m87():
    result = default_image("eht_m87_selfcal.ms.tar.gz")
    microarcseconds = result.grid.cell_rad / ARCSEC * 1e6
    radius = np.hypot(*(np.indices(result.model.shape) - len(result.model) // 2)) * microarcseconds
    assert result.beam.major_rad / ARCSEC * 1e6 < 60
    assert result.model[radius < 40].sum() == pytest.approx(0.5, rel=0.15)
    assert result.model[abs(radius - 20) < 4].mean() > 2 * result.model[radius < 7].mean()


@pytest.mark.slow
def test_a_total_flux_is_kept_on_the_documented_grid(airi):
    options = "--size 128 --cell 2uas --uv-range 0.1Glambda: --total-flux 0.55 -o out"
    assert airi("image", shared("visibilities/eht_m87_2017.uvfits"), *options.split()).status == 0
    assert read_fits_image("out/model.fits").pixels.sum() == pytest.approx(0.55, rel=0.02)


@pytest.mark.slow
def test_the_ring_of_m87_is_found_from_arbitrary_phases(airi):
    options = "--size 80 --cell 2uas --uv-range 0.1Glambda: --total-flux 0.55 -o out"
    assert airi("image", shared("visibilities/eht_m87_2017.uvfits"), *options.split()).status == 0
    model = read_fits_image("out/model.fits").pixels
    assert model.sum() == pytest.approx(0.55, rel=0.02)
    north, west = np.indices(model.shape)

    def contrast(row, column, radius):
        distance = 2 * np.hypot(north - row, west - column)
        return model[abs(distance - radius) < 3].mean() - model[distance < 7].mean()

    rings = product(range(25, 55), range(25, 55), range(12, 32, 2))
    row, column, radius = max(rings, key=lambda ring: contrast(*ring))
    on_it = abs(2 * np.hypot(north - row, west - column) - radius) < 8
    assert 2 * radius == pytest.approx(40, abs=4)
    assert model[on_it].mean() > 5 * model[row, column]
    assert model[on_it & (north < row)].sum() > 1.2 * model[on_it & (north > row)].sum()
    assert model.sum() == pytest.approx(0.55, rel=0.05)


def test_the_points_of_an_image_far_from_its_end_are_refitted():
    observation = read_visibilities(shared("visibilities/vlba_m87_mojave.ms.tar.gz"))
    settings = ImagingSettings(size=512, cell_rad=0.25e-3 * ARCSEC, self_cal="off")
    result = reconstruct(observation, Airi(iterations=1), settings)
    assert result.residual.std() < result.dirty.std() / 3
