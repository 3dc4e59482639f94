"""The everyday controls and what `airi image` writes, through the command."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.units import deg
from astropy.wcs import WCS
from builders import SITE, editing, make_ms
from scipy.signal import fftconvolve
from support import needs_wsclean, observe, two_blobs

from airi_lightning import AiriError, ImagingSettings, read_visibilities
from airi_lightning.geometry.grids import Beam, ImageGrid
from airi_lightning.imaging.layout.preparation import prepare
from airi_lightning.io.images import preview

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
METHODS = ["airi", pytest.param("wsclean", marks=needs_wsclean)]


@pytest.fixture
def imaged(airi):
    def image(*arguments):
        done = airi("image", *arguments, "-o", "out")
        assert done.status == 0, done.err
        return json.loads(Path("out/summary.json").read_text())

    return image


def pixels(name):
    return fits.getdata(f"out/{name}.fits")[0, 0].astype(float)


def test_the_header_says_what_was_observed_and_casacore_opens_it(imaged, rng, capfd):
    """The data are a point source with no noise at all, as users make them for a first try."""
    rows = [{"DATA_DESC_ID": 1, "UVW": np.r_[rng.normal(0, 300, 2), 0]} for _ in range(60)]
    path = make_ms(rows, name="Réunion's.ms", fields=[("Cygnus Å", 1, 0.5)])
    with editing(f"{path}/SPECTRAL_WINDOW") as bands:
        bands.putcell("CHAN_FREQ", 0, np.array([1.2e9, 1.1e9, 1e9]))
        bands.putcell("CHAN_WIDTH", 0, np.full(3, -1e8))
    imaged(path, "--size", 32, "--noise", 0.1, "--uv-range", "10lambda:")
    with fits.open("out/restored.fits") as units:
        units.verify("exception")
        header = units[0].header
    expected = {"CRVAL3": 1.1e9, "CDELT3": 3e8, "SPECSYS": "LSRK", "TELESCOP": "MeerKAT"}
    expected |= {
        "OBJECT": r"Cygnus \xc5",
        "DATE-OBS": "2023-02-25T00:00:00.000",
        "OBSGEO-X": SITE[0],
    }
    assert {key: header[key] for key in expected} == expected
    assert {type(header[f"CRPIX{n}"]) for n in range(1, 5)} == {float}
    assert {r"input: R\xe9union's.ms", "uv_range = (10.0, None)"} <= set(header["HISTORY"])
    image = pytest.importorskip("casacore.images").image("out/restored.fits")
    assert image.toworld((0, 0, 16, 16)) == pytest.approx([1, 1.1e9, 0.5, 1])
    assert image.imageinfo()["restoringbeam"]["major"]["value"] == pytest.approx(
        header["BMAJ"] * 3600
    )
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", METHODS)
def test_the_restored_image_is_the_sky_under_the_beam_given(imaged, simulated, method):
    summary = imaged(simulated(), "--method", method, "--beam", "30asec,12asec,-26")
    header = fits.getheader("out/restored.fits")
    assert [header["BMAJ"] * 3600, header["BMIN"] * 3600, header["BPA"]] == pytest.approx(
        [30, 12, -26]
    )
    north, west = np.mgrid[-20:21, -20:21] * summary["cell_arcsec"]
    along, across = (
        north * math.cos(turn) - west * math.sin(turn) for turn in np.radians([-26, 64])
    )
    beam = 0.5 ** ((along / 15) ** 2 + (across / 6) ** 2)
    exact = fftconvolve(fits.getdata("sky.fits"), beam, "same")
    assert np.abs(pixels("restored") - exact).max() < 0.005 * exact.max()


def test_a_uv_range_and_a_taper_change_the_samples_and_the_beam(imaged, simulated):
    u, v, _ = read_visibilities(simulated()).load().uvw_wavelengths.T
    inside = np.count_nonzero((np.hypot(u, v) >= 500) & (np.hypot(u, v) <= 10_000))
    cut = imaged("vis.h5", "--uv-range", "0.5klambda:0.01Mlambda", "--iterations", 2)
    assert (cut["visibilities"], cut["dropped"]) == (
        inside,
        {"outside the uv range": len(u) - inside},
    )
    tapered = imaged("vis.h5", "--weighting", "uniform", "--taper", "30asec", "--iterations", 2)
    assert tapered["beam_arcsec"] == pytest.approx([30, 30], rel=0.1)


def test_antennas_and_times_are_chosen_by_flag(airi, simulated):
    flags = "--antennas", "A00*", "--exclude-antennas", "0,1", "--time-range", "30min~1h"
    assert (
        "\n56 visibilities" in airi("inspect", simulated("vis.ms"), *flags).out
    )  # 28 pairs, twice.


@pytest.mark.parametrize("method", METHODS)
def test_a_mask_holds_the_model(imaged, airi, method):
    fits.writeto("sky.fits", two_blobs((47, 64)))
    assert airi("simulate", "sky.fits", "-o", "vis.h5", "--samples-per-hour", 3).status == 0
    mask = np.zeros((47, 64), np.uint8)
    mask[6:19, 39:52] = 1
    fits.writeto("mask.fits", mask)
    imaged("vis.h5", "--method", method, "--mask", "mask.fits")
    # WSClean masks its components' centres, so wide ones spill. The source outside reaches 0.05.
    assert np.abs(pixels("model")[mask == 0]).max() <= (0.002 if method == "wsclean" else 0)
    assert np.unravel_index(pixels("model").argmax(), mask.shape) == (12, 45)


@pytest.mark.parametrize(("frame", "scale", "count"), [("galactic", 0.2, 1), ("fk5", 3, 9)])
def test_a_mask_with_sky_coordinates_is_resampled(frame, scale, count):
    observation = observe(two_blobs())
    cell = math.degrees(observation.grid.cell_rad)
    source = SkyCoord(0, -40, unit="deg", frame="fk5").spherical_offsets_by(
        *np.array([-13, -12]) * cell * deg
    )
    wcs, at = WCS(naxis=2), source.transform_to(frame).spherical
    wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if frame == "galactic" else ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval, wcs.wcs.crpix = [at.lon.deg, at.lat.deg], [3, 2]
    wcs.wcs.cdelt = [-scale * cell, scale * cell]
    mask = np.full((5, 5), np.nan)
    mask[1, 2 + (scale < 1)] = 1  # The fine one misses the centre of the image's pixel.
    fits.writeto("mask.fits", mask, wcs.to_header())
    found = np.argwhere(prepare(observation, ImagingSettings(mask="mask.fits")).mask)
    assert (len(found), found.mean(0).tolist()) == (count, [12, 45])
    with pytest.raises(AiriError, match="no part of the mask"):
        prepare(observe(two_blobs(), dec_deg=40), ImagingSettings(mask="mask.fits"))


def test_a_bare_mask_gives_the_size_and_must_not_contradict_it_or_be_empty():
    observation, mask = observe(two_blobs()), np.ones((16, 24), bool)
    assert prepare(observation, ImagingSettings(mask=mask)).grid.shape == (16, 24)
    for settings, cause in (({"mask": mask, "size": 32}, "is 24x16"), ({"mask": ~mask}, "empty")):
        with pytest.raises(AiriError, match=cause):
            prepare(observation, ImagingSettings(**settings))


@needs_wsclean
def test_wsclean_finds_a_sky_of_7_mjy(airi, imaged):
    fits.writeto("faint.fits", two_blobs() * 0.007 / two_blobs().sum())
    assert airi("simulate", "faint.fits", "-o", "vis.h5", "--samples-per-hour", 3).status == 0
    assert imaged("vis.h5", "--method", "wsclean")["flux_jy"] == pytest.approx(0.007, rel=0.05)


@needs_wsclean
def test_wsclean_takes_the_weighting_asked_for_and_records_its_own(imaged, simulated):
    briggs = simulated(), "--weighting", "briggs", "--robust", 0.5, "--iterations", 2
    imaged(*briggs)
    ours = pixels("psf")
    assert imaged(*briggs, "--method", "wsclean")["settings"]["weighting"] == "briggs"
    np.testing.assert_allclose(pixels("psf"), ours, atol=0.02)
    summary = imaged("vis.h5", "--method", "wsclean", "--iterations", 2)
    assert (summary["preset"], summary["settings"]["weighting"]) == ("paper", "uniform")


def test_the_preview_labels_its_axes_and_scale_where_they_belong(monkeypatch):
    written = []
    monkeypatch.setattr(preview, "write", lambda _, x, y, text, *rest: written.append((text, x, y)))
    grid, image = ImageGrid((64, 64), math.radians(1 / 3600)), np.zeros((64, 64))
    image[32 + 20, 32 - 10] = 2  # North and east.
    beam = Beam(12 * grid.cell_rad, 3 * grid.cell_rad, math.radians(45))
    sheet = np.array(
        preview.sky_sheet([preview.Panel("a", image, "Jy", 2, beam)], grid, beam, None)
    )
    panel = sheet[preview.TOP :, preview.LEFT :][:512, :512]
    row, column = np.argwhere((panel == (252, 255, 164)).all(-1)).mean(0) + 0.5
    assert any(text == "10" and x == preview.LEFT + column for text, x, _ in written)
    assert any(text == "20" and y == pytest.approx(preview.TOP + row) for text, _, y in written)
    share = next(x - preview.LEFT for text, x, _ in written if text == "0.1") / 511
    assert share == pytest.approx(math.log10(51) / 3)
    assert {"RA offset (arcsec)", "Jy (log)"} <= {text for text, *_ in written}
    ellipse = np.argwhere((panel == 255).all(-1))
    assert len(ellipse) == pytest.approx(math.pi / 4 * 12 * 3 * 64, rel=0.1)
    assert np.corrcoef(ellipse.T)[0, 1] > 0.8  # From the upper left, which is north-east.
