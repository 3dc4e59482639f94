"""`airi measure`, the catalogue and region masks, on skies made by direct sums."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from gaussian_skies import Gaussian, observation_of, tracks, within
from point_skies import WIDTH, Source, baselines_m, direction, observed
from regions import Regions
from support import unpack_stored

from airi_lightning import (
    ARCSEC,
    ImagingSettings,
    Observation,
    Visibilities,
    measure_regions,
    reconstruct,
    write_images,
)
from airi_lightning.cli.main import main
from airi_lightning.imaging.photometry.gaussians import Windows
from airi_lightning.imaging.photometry.layers import Layer
from airi_lightning.imaging.photometry.segments import Segments
from airi_lightning.imaging.photometry.stored import maps_of
from airi_lightning.io.images.region_files import RegionFile

pytest.importorskip("casacore.tables")
pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

SKY = [Source(0.313, -0.221, 1.0, -0.7), Source(-0.474, 0.268, 0.02, 0.5)]
GRID = "--size", "56x48", "--cell", f"{math.degrees(WIDTH / 24)}deg", "--outliers", "off"
BROAD, SPREAD = Source(0.42, -0.3, 1.0), 0.08
RADIUS = 0.28 * math.degrees(WIDTH) * 3600


def place(source):
    centre = direction(source.east, source.north)
    return math.degrees(centre.ra_rad), math.degrees(centre.dec_rad)


def circle(source, radius=RADIUS):
    return 'circle({},{},{}")'.format(*place(source), radius)


def ds9(*lines):
    Path("own.reg").write_text("\n".join(["# Region file format: DS9", *lines]))
    return "own.reg"


def measured(airi, folder, regions, *more):
    done = airi("measure", folder, "--region", regions, "--json", *more)
    assert done.status == 0, done.err
    return json.loads(done.out)


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    """Two pointings, over a wide band."""
    root = tmp_path_factory.mktemp("mosaic")
    data = observed(SKY, [(0, 0), (0.4, 0.1)], np.linspace(0.7, 1.3, 3), name=root / "data.ms")
    assert main(["image", str(data), "--field", "all", *GRID, "-o", str(root / "out")]) == 0
    return root / "out"


def test_the_catalogue_has_each_source_without_the_primary_beam(airi, mosaic):
    table = Table.read(mosaic / "sources.ecsv")
    assert (table.meta["format"], table.meta["version"], len(table)) == ("airi-sources", 1, 2)
    for row, source in zip(table, SKY, strict=True):
        assert abs(row["flux_jy"] - source.flux_jy) < 4 * row["flux_error_jy"] < 4e-3
        assert abs(row["peak_jy"] - source.flux_jy) < 4 * row["peak_error_jy"] < 4e-3
        assert abs(row["spectral_index"] - source.index) < 4 * row["spectral_index_error"] < 0.5
        found = SkyCoord(row["ra_deg"], row["dec_deg"], unit="deg")
        apart = found.separation(SkyCoord(*place(source), unit="deg")).arcsec
        assert apart < 3 * math.hypot(row["ra_error_arcsec"], row["dec_error_arcsec"])
    again = [entry["flux_jy"] for entry in measured(airi, mosaic, mosaic / "sources.reg")]
    assert again == pytest.approx(table["flux_jy"], rel=0.02, abs=3e-3)


def test_regions_have_their_fluxes_and_an_empty_one_a_limit(airi, mosaic):
    lines = circle(SKY[0]) + " # text={é, 007}", circle(SKY[1]), circle(Source(0.4, 0.5, 0))
    regions = ds9("fk5", *lines, "point({},{})".format(*place(SKY[0])), "text(1,2) # text={hi}")
    entries = measured(airi, mosaic, regions)
    assert [entry["name"] for entry in entries] == ["é, 007", "region 2", "region 3", "region 4"]
    for entry, truth in zip(entries, (1.0, 0.02, 0.0, 1.0), strict=True):
        assert abs(entry["flux_jy"] - truth) < 4 * entry["flux_error_jy"] < 0.01
        assert (entry["upper_limit_jy"] is None) == bool(truth)
    assert 3 <= entries[2]["upper_limit_jy"] / entries[2]["flux_error_jy"] < 6
    assert measure_regions(mosaic, regions) == entries
    assert "at 3 sigma" in airi("measure", mosaic, "--region", regions).out.splitlines()[2]


def test_casa_and_pixel_regions_and_exclusions(airi, mosaic):
    (whole,) = measured(airi, mosaic, ds9("fk5", circle(SKY[0])))
    casa = "#CRTFv0\ncircle [[{}deg, {}deg], {}arcsec] coord=J2000".format(*place(SKY[0]), RADIUS)
    Path("own.crtf").write_text(casa + "\nann circle [[3pix, 3pix], 2pix]\n", encoding="utf-16")
    assert measured(airi, mosaic, "own.crtf") == [whole]
    wcs = WCS(fits.getheader(mosaic / "model.fits"), naxis=2)
    column, row = wcs.wcs_world2pix(*place(SKY[0]), 1)
    assert measured(airi, mosaic, ds9("physical", f"circle({column},{row},{0.28 * 24})")) == [whole]
    Path("own.crtf").write_text(f"#CRTF\ncircle [[{column - 1}pix, {row - 1}pix], {0.28 * 24}pix]")
    assert measured(airi, mosaic, "own.crtf") == [whole]
    both = ds9("image", "box(33,25,36,24,0)", "fk5", "-" + circle(SKY[0]))
    (rest,) = measured(airi, mosaic, both)
    assert abs(rest["flux_jy"] - SKY[1].flux_jy) < 4 * rest["flux_error_jy"] < 0.05


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["image", "circle(500,20,5)"], "region 1 lies off the image"),
        (["fk5", "circle(237,40,1)"], "region 1 lies off the image"),
        (["image", "circle(56,1,1.2)"], "primary beam is under 0.1"),
        (["image", "circle(20,20,3)", "-circle(20,20,9)"], "is wholly excluded"),
        (["image", "circle(20,20,3)", "panda(20,20,0,90,1,2,3,1)"], "panda"),
        (["image", "circle(20,20)"], "cannot be read as DS9 regions"),
        (["fk5"], "holds no region"),
    ],
)
def test_bad_regions_are_refused(airi, mosaic, lines, cause):
    airi("measure", mosaic, "--region", ds9(*lines)).assert_refused(cause)


def test_what_is_no_image_or_no_cube_is_refused(airi, mosaic):
    regions = ds9("fk5", circle(SKY[0]))
    airi("measure", ".", "--region", regions).assert_refused("has no summary.json")
    airi("measure", mosaic, "--region", regions, "--planes", 0).assert_refused("one image")


def test_a_cube_of_masked_planes_has_a_spectrum(airi):
    ratios = np.array([0.99, 1.01])
    data = observed([SKY[0]._replace(index=20), SKY[1]], ratios=ratios, uvw_m=baselines_m(200))
    options = data, "-o", "out", *GRID, "--iterations", 4, "--mask"
    airi("image", *options, ds9("image", "circle(99,9,3)")).assert_refused("no part of the mask")
    regions = ds9("fk5", circle(SKY[0]))
    assert airi("image", *options, regions, "--cube").status == 0
    rows, columns = np.nonzero(fits.getdata("out/model.fits").any((0, 1)))
    assert np.hypot(columns - 28 + 24 * SKY[0].east, rows - 24 - 24 * SKY[0].north).max() < 6.8
    (entry,) = measured(airi, "out", regions)
    assert [plane["frequency_hz"] for plane in entry["spectrum"]] == pytest.approx(1e10 * ratios)
    assert [plane["flux_jy"] for plane in entry["spectrum"]] == pytest.approx(ratios**20, abs=0.01)
    assert entry["line_flux_jy_km_s"] == pytest.approx(sum(ratios**20) * 0.02 * 299792, rel=0.01)
    listed = Table.read("out/sources.ecsv")
    listed = listed[listed["flux_jy"] > 0.5]
    assert listed["plane"].tolist() == [0, 1]
    assert listed["flux_jy"].tolist() == pytest.approx(ratios**20, abs=0.01)
    (last,) = measured(airi, "out", regions, "--planes", 1)
    assert last["flux_jy"] == entry["spectrum"][1]["flux_jy"]
    airi("measure", "out", "--region", regions, "--planes", 2).assert_refused("planes 0 to 1")


@pytest.mark.parametrize(
    ("archive", "folder"),
    [("version-1-outputs", "image"), ("version-2-summary", "mosaic"), ("version-2-bands", "cube")],
)
def test_the_folders_of_earlier_releases_are_measured(airi, archive, folder):
    unpack_stored(archive)
    model = fits.getdata(f"{folder}/model.fits")[0].mean(0)
    (entry,) = measured(airi, folder, ds9("image", "box(10,10,99,99,0)"))
    assert entry["flux_jy"] == pytest.approx(model.sum(), rel=0.15)
    assert 0 < entry["flux_error_jy"] < 0.05 * model.sum()
    assert not entry["whole"]


def test_a_gaussian_has_its_size_and_polarisation(airi):
    north, west = np.indices((48, 56)) - np.reshape([20.3, 31.6], (2, 1, 1))
    turn = math.radians(30)
    along = north * math.cos(turn) - west * math.sin(turn)
    across = north * math.sin(turn) + west * math.cos(turn)
    sky = np.exp(-math.log(16) * ((along / 6) ** 2 + (across / 3) ** 2))
    stokes = np.array([1, -0.06, 0.08, 0.02])
    header = fits.Header({"CTYPE3": "STOKES", "CRVAL3": 1, "CRPIX3": 1, "CDELT3": 1})
    fits.writeto("sky.fits", stokes[:, None, None] * sky / sky.sum(), header)
    observing = "--array vla-a --dec 50 --samples-per-hour 3 --cell 0.5asec --isnr 6"
    assert airi("simulate", "sky.fits", "-o", "a.h5", *observing.split()).status == 0
    assert airi("image", "a.h5", "-o", "out", "--stokes", "IQUV", "--iterations", 6).status == 0
    (row,) = Table.read("out/sources.ecsv")
    regions = ds9("image", "circle(32,21,11)")
    (entry,) = measured(airi, "out", regions)
    truths = {"flux_jy": 1, "q_jy": -0.06, "u_jy": 0.08, "v_jy": 0.02, "p_jy": 0.1}
    truths |= {"polarisation_angle_deg": math.degrees(math.atan2(0.08, -0.06)) / 2}
    shape = {"major_arcsec": 3, "minor_arcsec": 1.5, "angle_deg": 30}
    for found, wanted in ((entry, truths), (row, truths | shape)):
        for name, truth in wanted.items():
            error = found["_error_".join(name.rsplit("_", 1))]
            assert abs(found[name] - truth) < 4 * error < max(0.3 * abs(truth), 0.12), name
        assert abs(found["polarised_fraction"] - 0.1) < 4 * found["polarised_fraction_error"]
    assert " deg" in airi("measure", "out", "--region", regions).out
    (drawn,) = Regions.read("out/sources.reg")
    assert drawn.angle.value == pytest.approx(120, abs=10)


@pytest.fixture(scope="module")
def off_axis(tmp_path_factory):
    """A round Gaussian of 1 Jy where the primary beam is steep, as a lattice of points."""
    root, steps = tmp_path_factory.mktemp("broad"), np.linspace(-3.5, 3.5, 21)
    shares = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    sky = [
        Source(BROAD.east + SPREAD * east, BROAD.north + SPREAD * north, across * down)
        for east, across in zip(steps, shares, strict=True)
        for north, down in zip(steps, shares, strict=True)
    ]
    data = observed(sky, name=root / "data.ms")
    assert main(["image", str(data), *GRID, "-o", str(root / "out")]) == 0
    return root / "out"


def test_the_primary_beam_neither_moves_nor_narrows_a_broad_source(off_axis):
    (row,) = Table.read(off_axis / "sources.ecsv")
    arcsec = math.degrees(WIDTH) * 3600
    found = SkyCoord(row["ra_deg"], row["dec_deg"], unit="deg")
    apart = found.separation(SkyCoord(*place(BROAD), unit="deg")).arcsec
    assert apart < 0.002 * arcsec  # The apparent centre is 0.017 away.
    for name in ("major_arcsec", "minor_arcsec"):
        assert row[name] == pytest.approx(2.3548 * SPREAD * arcsec, rel=0.01)
    assert abs(row["flux_jy"] - 1) < 3 * row["flux_error_jy"] < 0.03


@pytest.mark.parametrize(("width", "height"), [(0.3, 0.4), (1.4, 9.0), (2.6, 3.3)])
def test_a_region_takes_its_share_of_each_pixel(airi, off_axis, width, height):
    header = fits.getheader(off_axis / "restored.fits")
    x, y = WCS(header, naxis=2).wcs_world2pix(*place(BROAD), 1)
    (entry,) = measured(airi, off_axis, ds9("image", f"box({x},{y},{width},{height},0)"))
    beam = math.sqrt(header["BMAJ"] * header["BMIN"]) / header["CDELT2"] / 2.3548
    wide = math.sqrt(8) * math.hypot(24 * SPREAD, beam)
    assert entry["beams"] == pytest.approx(width * height / (2 * math.pi * beam**2), rel=0.04)
    assert entry["flux_jy"] == pytest.approx(
        math.erf(width / wide) * math.erf(height / wide), rel=0.06
    )


@pytest.mark.parametrize("ra", [0.0, 120.0])
def test_a_casa_box_lies_between_its_corners(ra):
    wcs = WCS({"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": ra, "CRVAL2": 60})
    wcs.wcs.cdelt, wcs.wcs.crpix = (-1e-3, 1e-3), (20, 20)
    corners = wcs.wcs_pix2world([[9.5, 4.5], [29.5, 14.5]], 0).ravel()
    box = "box [[{:.9f}deg, {:.9f}deg], [{:.9f}deg, {:.9f}deg]] coord=ICRS".format(*corners)
    Path("own.crtf").write_text(f"#CRTF\n{box}\nline [[1pix, 1pix], [9pix, 9pix]]\n")
    (outline,) = RegionFile.read("own.crtf").on(wcs, (40, 40))
    drawn = np.zeros((40, 40))
    drawn[outline.box] = outline.inside
    assert drawn[5:15, 10:30].min() == 1
    assert drawn.sum() == 200


@pytest.mark.parametrize(
    "lines",
    [
        " \n\t circle [[10pix, 12pix], 3pix] ",
        "global coord=J2000\ncircle [[10pix, 12pix], 3pix]",
        'circle [[10pix, 12pix], 3pix] coord=J2000, corr=[I], label="core"',
    ],
)
def test_a_casa_shape_in_pixels_is_read_whatever_its_spacing_and_frame(lines):
    Path("own.crtf").write_text(f"#CRTFv0\n{lines}\n")
    (circle,) = RegionFile.read("own.crtf").included
    assert (*circle.center.xy, circle.radius) == (10, 12, 3)


def test_the_errors_of_sources_that_touch_cover_what_either_may_hold():
    sources = [Gaussian(0, 0, 1, 8), Gaussian(6, 3, 0.3, 2)]
    observation = observation_of(sources, tracks("vla-a", 4, 20, 40), 1e-4)
    result = reconstruct(observation, settings=ImagingSettings(size=96, cell_rad=0.4 * ARCSEC))
    write_images("out", result, observation)
    table = Table.read("out/sources.ecsv")
    assert table["flux_jy"].sum() == pytest.approx(1.3, rel=0.01)
    assert (np.abs(table["flux_jy"] - [1, 0.3]) < 2 * table["flux_error_jy"]).all()
    assert (table["flux_error_jy"] < 0.15).all()
    assert (np.abs(table["major_arcsec"] - [8, 2]) < 3 * table["major_error_arcsec"]).all()


@pytest.mark.parametrize("point_jy", [5e-3, 5e-4])
def test_a_point_and_the_halo_beneath_it_each_have_their_own_flux(point_jy):
    sources = [Gaussian(0, 0, 0.01, 200), Gaussian(11, 10, point_jy)]
    observation = observation_of(sources, tracks(), 1e-5)
    result = reconstruct(observation, settings=ImagingSettings(size=192, cell_rad=3.5 * ARCSEC))
    write_images("out", result, observation)
    table = Table.read("out/sources.ecsv")
    assert table["flux_jy"].tolist() == pytest.approx([0.01, point_jy], rel=0.08)
    assert (np.abs(table["flux_jy"] - [0.01, point_jy]) < 3 * table["flux_error_jy"]).all()
    assert table["major_arcsec"].tolist() == pytest.approx([200, 0], abs=15)


def catalogued(sources, rms_jy, size):
    observation = observation_of(sources, tracks(times=4), rms_jy)
    result = reconstruct(observation, settings=ImagingSettings(size=size, cell_rad=2.5 * ARCSEC))
    write_images("out", result, observation)
    return Table.read("out/sources.ecsv")


@pytest.mark.parametrize("width", [40, 55, 90])
def test_points_on_the_flanks_of_a_halo_are_not_resolved(width):
    points = [Gaussian(2, -31, 0.15), Gaussian(-32, 20, 0.06), Gaussian(33, 28, 0.02)]
    table = catalogued([Gaussian(0, 0, 0.5, width), *points], 5e-5, 128)
    assert table["kind"].tolist() == ["extended", *["point"] * 3]
    errors = np.abs(table["flux_jy"] - [0.5, 0.15, 0.06, 0.02])
    assert (errors < 3 * table["flux_error_jy"]).all()
    assert (errors < 2e-3).all()


def test_a_point_in_a_decrement_has_its_own_flux():
    (row,) = catalogued([Gaussian(0, 0, -0.03, 70), Gaussian(10, 5, 0.005)], 5e-5, 128)
    assert row["kind"] == "point"
    assert row["flux_jy"] == pytest.approx(0.005, rel=0.06)


@pytest.mark.parametrize("width", [28, 45])
def test_a_core_on_a_small_halo_is_a_point_or_is_not_told_from_it(width):
    table = catalogued([Gaussian(0, 0, 0.03, width), Gaussian(0, 0, 0.01)], 5e-5, 96)
    assert table["flux_jy"].sum() == pytest.approx(0.04, rel=0.02)
    if len(table) > 1 or width > 28:
        assert table["flux_jy"].tolist() == pytest.approx([0.03, 0.01], abs=7e-4)
        assert table["major_arcsec"].tolist() == pytest.approx([width, 0], abs=1.5)


def test_a_core_and_its_jet_in_one_row_have_the_size_of_both():
    sources = [Gaussian(0, 0, 1.0), Gaussian(11, 0, 0.25, 8), Gaussian(23, 0, 0.15, 14)]
    (row,) = catalogued(sources, 5e-5, 64)
    east, _, fluxes, widths = np.transpose(sources)
    length = np.average(8 * np.log(2) * east**2 + widths**2, weights=fluxes) ** 0.5
    assert (row["flux_jy"], row["major_arcsec"]) == pytest.approx((1.4, length), rel=0.07)
    assert row["angle_deg"] == pytest.approx(90, abs=1)


def core_on_a_halo(halo, core):
    parts = []
    for k, ratio in enumerate(np.linspace(0.7, 1.3, 4)):
        sky = [s._replace(flux_jy=s.flux_jy * ratio**a) for s, a in ((halo, -1.2), (core, 0.3))]
        data = observation_of(sky, ratio * tracks(times=4), 4e-4, k).load()
        parts.append(replace(data, frequency_hz=np.full(len(data), 1.4e9 * ratio)))
    return Observation.from_visibilities(Visibilities.concatenate(parts), 1.4e9)


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_a_core_on_a_bright_halo_has_its_own_flux_and_spectrum(weighting):
    observation = core_on_a_halo(Gaussian(0, 0, 1.0, 120), core := Gaussian(8, 5, 0.3))
    settings = ImagingSettings(size=144, cell_rad=2.5 * ARCSEC, weighting=weighting)
    write_images("out", result := reconstruct(observation, settings=settings), observation)
    table, ratio = Table.read("out/sources.ecsv"), result.sky.illumination.reference_hz / 1.4e9
    assert table["flux_jy"].tolist() == pytest.approx([ratio**-1.2, 0.3 * ratio**0.3], abs=0.01)
    assert table["spectral_index"].tolist() == pytest.approx([-1.2, 0.3], abs=0.03)
    under = within(result.grid, core, 10)
    assert result.spectrum[0][under] == pytest.approx(-1.2, abs=0.2)
    assert np.abs(result.residual[under]).max() < 3.5 * result.details["thermal_rms_jy"]


def test_a_core_on_a_small_halo_of_another_spectrum_leaves_only_noise():
    result = reconstruct(
        core_on_a_halo(Gaussian(0, 0, 1.0, 25), Gaussian(4, 3.3, 0.4)),
        settings=ImagingSettings(size=96, cell_rad=2 * ARCSEC),
    )
    assert np.abs(result.residual).max() < 5 * result.details["thermal_rms_jy"]
    assert result.sky.point_spectra[0] == pytest.approx([0.3], abs=0.05)


@pytest.mark.parametrize(
    ("sky", "is_broad"),
    [([Gaussian(-8, 0, 7e-5), Gaussian(8, 0, 7e-5)], False), ([Gaussian(0, 0, 14e-5, 24)], True)],
)
def test_two_faint_points_in_one_segment_are_told_from_a_broad_source(sky, is_broad):
    observation = observation_of(sky, tracks(), 1e-5, actual_share=0.3)
    settings = ImagingSettings(size=64, cell_rad=2.6 * ARCSEC, noise="weights")
    maps, middle = maps_of(reconstruct(observation, settings=settings))[0], np.array([[32, 32]])
    found = Segments(np.pad(np.ones((24, 24), np.int32), 20), middle + [0, 3], [])
    layer = Layer([maps], None, found, np.zeros(1))
    assert Windows(layer, np.array([0]), middle, 64).fit().resolved.tolist() == [is_broad]


def test_an_edited_model_is_refused(airi, mosaic):
    shutil.copytree(mosaic, "edited")
    assert measured(airi, "edited", regions := ds9("fk5", circle(SKY[1])))
    with fits.open("edited/model.fits", mode="update") as units:
        units[0].data[..., 28:] = 0
    done = airi("measure", "edited", "--region", regions)
    assert (done.status, "was edited" in done.err) == (1, True)


@pytest.mark.parametrize("weighting", ["natural", "briggs"])
def test_emission_that_is_under_the_noise_in_each_beam_is_one_source(weighting):
    observation = observation_of([Gaussian(20, -10, 0.016, 280)], tracks(), 1e-5)
    settings = ImagingSettings(size=288, cell_rad=3.5 * ARCSEC, weighting=weighting)
    write_images("out", reconstruct(observation, settings=settings), observation)
    (row,) = Table.read("out/sources.ecsv")
    assert (row["flux_jy"], row["major_arcsec"]) == pytest.approx((0.016, 280), rel=0.08)
