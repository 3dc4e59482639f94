import json
import math
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from point_skies import WIDTH, Source, airy, around, baselines_m, direct_sum, observed

tables = pytest.importorskip("casacore.tables")

BAND = np.linspace(2 / 3, 4 / 3, 8)
PAIR = [Source(0.313, -0.221, 1.0, -0.7), Source(-0.374, 0.168, 0.5, 0.5)]
HEXAGON = [
    (0, 0),
    *((0.51 * math.cos(k * math.pi / 3), 0.51 * math.sin(k * math.pi / 3)) for k in range(6)),
]


def grid(size, per_width=24):
    return "--size", size, "--cell", f"{math.degrees(WIDTH / per_width)}deg"


def image(airi, *arguments):
    finished = airi("image", *arguments, "-o", "out", "-q")
    assert finished.status == 0, finished.err
    return json.loads(Path("out/summary.json").read_text())


def assert_predicts(airi, sources, fields, ratios, error, beam=airy):
    assert airi("predict", "out", "data.ms", "--field", "all").status == 0
    exact = [direct_sum(sources, field, baselines_m(), np.array(ratios), beam) for field in fields]
    with tables.table("data.ms", ack=False) as table:
        assert np.abs(table.getcol("MODEL_DATA")[..., 0] - np.vstack(exact)).std() < error


def test_a_bright_points_spectrum_settles_so_that_its_flux_is_right_to_the_noise(airi):
    sky = [Source(0, 0, 1.0, -0.7), Source(0.3, 0.1, 0.4, 0.5)]
    summary = image(airi, observed(sky, ratios=BAND, noise_jy=0.003), *grid(64, 32))
    flux = around("out/model.fits", sky[0], 4).sum()
    assert flux == pytest.approx(1, abs=4 * summary["thermal_rms_jy"])


def test_points_between_pixels_get_their_own_spectra_through_a_beam(airi):
    summary = image(airi, observed(PAIR, ratios=BAND), *grid(48))
    assert summary["residual_rms_jy"] < 1.5 * 0.01 / math.sqrt(2 * 700 * len(BAND))
    assert fits.getheader("out/model.fits")["CRVAL3"] == pytest.approx(1e10)
    for source in PAIR:
        apparent = source.flux_jy * airy(math.hypot(source.east, source.north))
        assert around("out/model.fits", source, 2).sum() == pytest.approx(apparent, rel=0.005)
        assert around("out/spectral_index.fits", source) == pytest.approx(source.index, abs=0.02)
        corrected = around("out/restored_corrected.fits", source, 1).max()
        assert corrected == pytest.approx(source.flux_jy, rel=0.06)
        # A lone point's index is known to 1/(SNR·spread), by linear regression.
        least = summary["thermal_rms_jy"] / apparent / np.log(BAND).std()
        assert least < around("out/spectral_index_error.fits", source) < 2 * least
        for number, band in enumerate(summary["sub_bands"]):
            assert fits.getval(f"out/restored_band{number}.fits", "CRVAL3") == band["frequency_hz"]
            own = around(f"out/restored_band{number}_corrected.fits", source, 1).max()
            assert own / corrected == pytest.approx(
                (band["frequency_hz"] / 1e10) ** source.index, 0.02
            )
    assert len(summary["sub_bands"]) == summary["bands"] > 2
    assert np.isnan(around("out/spectral_index.fits", Source(0.5, 0.5, 0))).all()
    assert_predicts(airi, PAIR, [(0, 0)], BAND, 0.001)

    assert (
        image(airi, "data.ms", *grid(48), "--bands", 1, "--primary-beam", "off", "--iterations", 2)[
            "bands"
        ]
        == 1
    )
    assert not [*Path("out").glob("*_*.fits")]


@pytest.mark.parametrize(("ratios", "noise_jy"), [([0.99, 1.01], 0.01), ([0.8, 1.2], 3.0)])
def test_a_narrow_band_or_a_faint_sky_gets_no_spectrum_unless_asked(airi, ratios, noise_jy):
    arguments = observed(PAIR, ratios=ratios, noise_jy=noise_jy), *grid(32), "--iterations", 2
    assert image(airi, *arguments)["bands"] == 1
    assert image(airi, *arguments, "--bands", 5)["bands"] == 2


@pytest.mark.parametrize("weighting", ["briggs", "uniform"])
def test_a_broad_source_has_its_index_and_flux_under_any_weights(airi, weighting):
    steps = np.linspace(-3, 3, 15)
    shares = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    places = list(zip(0.12 * steps, shares, strict=True))
    sky = [Source(east, north, a * b, -1.5) for east, a in places for north, b in places]
    data = observed(sky, ratios=np.linspace(0.8, 1.2, 4), noise_jy=0.15, beam=None)
    summary = image(airi, data, *grid(48), "--weighting", weighting)
    model, index = (fits.getdata(f"out/{name}.fits") for name in ("model", "model_index"))
    assert np.average(index, weights=model) == pytest.approx(-1.5, abs=0.15)
    assert summary["flux_jy"] == pytest.approx((summary["reference_hz"] / 1e10) ** -1.5, rel=0.03)


def test_a_core_on_a_halo_is_predicted_with_its_own_spectrum_until_the_map_is_edited(airi):
    steps = np.linspace(-3, 3, 15)
    shares = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    places = list(zip(0.15 * steps, shares, strict=True))
    sky = [Source(east, north, a * b, -1.2) for east, a in places for north, b in places]
    sky, ratios = [*sky, Source(0.033, -0.021, 1.5, 0.4)], np.linspace(0.75, 1.25, 4)
    summary = image(airi, observed(sky, ratios=ratios, beam=None), *grid(48))
    assert summary["version"] == 2
    assert summary["points"][0]["spectrum"][0] > 0 > summary["points"][0]["under_spectrum"][0]
    assert_predicts(airi, sky, [(0, 0)], ratios, 0.002, None)
    for name, value in (("index", -2.0), ("curvature", 0.0)):
        with fits.open(f"out/model_{name}.fits", "update") as held:
            held[0].data[:] = value
    assert_predicts(airi, [s._replace(index=-2.0) for s in sky], [(0, 0)], ratios, 0.002, None)


def test_the_default_field_ends_where_the_beam_does(airi):
    image(airi, observed(PAIR), "--iterations", 2)
    beam = fits.getdata("out/primary_beam.fits").squeeze()
    middle = len(beam) // 2
    assert beam[middle, middle] == pytest.approx(1)
    assert beam[middle, 0] < 0.02 < beam[middle, middle // 3]
    assert np.isnan(fits.getdata("out/restored_corrected.fits").squeeze()[beam < 0.1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("ratios", [[1.0], [0.85, 1.0, 1.15]])
def test_a_mosaic_returns_true_fluxes_out_to_half_power(airi, ratios):
    sources = [Source(1.02, 0, 0.5, -1), Source(-0.51, 0.88, 0.3), Source(0.13, -0.31, 1, 0.4)]
    summary = image(airi, observed(sources, HEXAGON, ratios), "--field", "all", *grid(64, 20))
    assert summary["residual_rms_jy"] < 1.5 * summary["thermal_rms_jy"]
    for source in sources:
        assert around("out/model.fits", source, 2).sum() == pytest.approx(source.flux_jy, rel=0.02)
        for number, band in enumerate(summary.get("sub_bands", ())):
            names = "restored_corrected", f"restored_band{number}_corrected"
            whole, own = (around(f"out/{name}.fits", source).item() for name in names)
            assert own / whole == pytest.approx((band["frequency_hz"] / 1e10) ** source.index, 0.03)
    assert_predicts(airi, sources, HEXAGON, ratios, 0.002)


def test_faint_points_on_a_mosaics_rim_have_their_flux_to_within_the_noise(airi):
    fields, places = (
        [(-0.3, 0), (0.3, 0)],
        [(1.03, 0.11), (-0.52, 0.68), (-0.97, -0.26), (0.4, -0.7)],
    )
    powers = [math.hypot(*(airy(math.dist(place, f)) for f in fields)) for place in places]
    noises = 0.01 / math.sqrt(2 * 300) / np.array(powers)
    sources = [Source(*p, k * n) for p, k, n in zip(places, [58, 20, 25, 58], noises, strict=True)]
    image(airi, observed(sources, fields, uvw_m=baselines_m(300)), "--field", "all", *grid(56, 20))
    found = [around("out/model.fits", source, 4).sum() for source in sources]
    assert (np.abs(np.subtract(found, [source.flux_jy for source in sources])) < 3 * noises).all()


def test_files_of_an_unknown_dish_make_a_mosaic_with_a_beam_image(airi):
    def gaussian(radius, ratio=1.0):
        return np.exp(-2 * (radius * ratio) ** 2)

    files = [observed(PAIR, [(east, 0)], beam=gaussian, name=f"{east}.ms") for east in (0, 0.6)]
    airi("image", *files, "-o", "out").assert_refused("--primary-beam BEAM.fits")
    steps, cell = np.arange(-60, 61) / 30, math.degrees(WIDTH / 30)
    header = fits.Header({"CDELT1": -cell, "CDELT2": cell})
    fits.writeto("beam.fits", gaussian(np.hypot(steps, steps[:, None])), header)
    image(airi, *files, "--primary-beam", "beam.fits", *grid(48, 20))
    for source in PAIR:
        assert around("out/model.fits", source, 2).sum() == pytest.approx(source.flux_jy, rel=0.02)
    Path("beam.fits").unlink()
    observed(PAIR, [(0.3, 0.2)], beam=gaussian)
    assert_predicts(airi, PAIR, [(0.3, 0.2)], [1.0], 0.003, gaussian)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    ["usara", "sara", "cairi --iterations 40", "airi-fb --iterations 20", "airi --uncertainty 1"],
)
def test_other_methods_solve_a_wide_band_mosaic(airi, options):
    sources = [Source(0.3, -0.2, 1.0, -0.7), Source(-0.35, 0.15, 0.5, 0.5)]
    path = observed(sources, HEXAGON[:2], [0.85, 1.15], noise_jy=0.3)
    image(airi, path, "--field", "all", *grid(40, 20), "--bands", 2, "--method", *options.split())
    for source in sources:
        assert around("out/model.fits", source, 3).sum() == pytest.approx(source.flux_jy, rel=0.1)


@pytest.mark.parametrize(
    ("fields", "options", "cause"),
    [
        ([(0, 0), (9, 0)], "", "not one mosaic"),
        ([(0, 0), (0.5, 0)], "--method wsclean --size 32", "cannot image a mosaic"),
        ([(0, 0)], "--method unet --bands 2", "fit no spectrum"),
        ([(0, 0)], "--bands 0", "bands must be"),
        ([(0, 0)], "--primary-beam none", "no such file"),
        ([(0, 0)], "--primary-beam data.ms", "give auto, off"),
    ],
)
def test_what_cannot_be_imaged_is_refused(airi, fields, options, cause):
    path = observed(PAIR, fields, noise_jy=1.0, uvw_m=baselines_m(50))
    airi("image", path, "--field", "all", "-o", "out", *options.split()).assert_refused(cause)
    assert not Path("out").exists()


def test_noise_where_the_dish_is_blind_stays_out_of_the_model_but_a_bright_source_does_not(airi):
    """The weights claim too little noise, so its peaks would pass for sources."""
    bright, options = Source(0.9, 0.3, 20.0), (*grid(64, 22), "--noise", 0.006, "--outliers", "off")
    false_flux = {}
    for sparse in ("auto", "off"):
        image(
            airi,
            observed([Source(0, 0, 0.3), bright], name=f"{sparse}.ms"),
            *options,
            "--sparse",
            sparse,
        )
        found = around("out/model.fits", bright, 3).sum()
        assert found == pytest.approx(20 * airy(math.hypot(0.9, 0.3)), rel=0.01)
        blind = fits.getdata("out/primary_beam.fits") < 0.1
        false_flux[sparse] = fits.getdata("out/model.fits")[blind].sum() - found
    assert false_flux["auto"] < 0.1 * false_flux["off"]
