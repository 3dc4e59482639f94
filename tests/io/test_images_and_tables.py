from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from support import shared

from airi_lightning import AiriError, read_antennas, read_sky
from airi_lightning.io.files import filling, replacing
from airi_lightning.io.fits import write_fits_image
from airi_lightning.records import ImageGrid, PhaseCentre

SKY = np.array([[0, 1, 2], [3, 4, 500]], np.float32)
POSITIONS = [[5109243.25, 2006797.75, -3239112.5], [5109256.5, 2006813.25, -3239082.0]]


@pytest.mark.parametrize(
    "units",
    [
        [fits.PrimaryHDU(SKY[None, None].astype(">f8"))],
        [fits.PrimaryHDU(np.where(SKY == 0, np.nan, SKY))],
        [fits.PrimaryHDU(SKY.astype(np.uint16))],
        [fits.PrimaryHDU(), fits.ImageHDU(SKY)],
        [fits.PrimaryHDU(), fits.CompImageHDU(SKY.astype(np.int32))],
        [fits.PrimaryHDU(np.stack([SKY, -SKY]), fits.Header({"CTYPE3": "STOKES"}))],
    ],
)
@pytest.mark.parametrize("name", ["é, a=1.fits", "sky.fits.gz"])
def test_fits_skies_read_as_people_save_them(units, name):
    fits.HDUList([unit.copy() for unit in units]).writeto(name)
    assert np.array_equal(read_sky(name), SKY)


def test_pictures_keep_sixteen_bits_average_colours_and_put_north_up():
    Image.fromarray(SKY.astype(np.uint16)[::-1]).save("deep.png")
    Image.new("RGB", (2, 2), (30, 60, 0)).save("colour.png")
    assert np.array_equal(read_sky("deep.png"), SKY)
    assert read_sky("colour.png")[0, 0] == 30


def test_unusable_skies_are_refused_with_the_reason():
    fits.writeto("cube", np.ones((5, 2, 2)))
    fits.writeto("blank", np.zeros((2, 2)))
    fits.writeto("cut", np.ones((64, 64)))
    Path("cut").write_bytes(Path("cut").read_bytes()[:9000])
    for name, cause in {"cube": "5 planes", "blank": "no positive", "cut": "truncated"}.items():
        with pytest.raises(AiriError, match=cause):
            read_sky(name)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_b1950_image_is_labelled_in_j2000_with_its_rotation():
    grid, centre = ImageGrid((512, 512), 1e-5), PhaseCentre(1.5, 1.0, "B1950")
    write_fits_image(Path("old.fits"), np.zeros(grid.shape), "JY/PIXEL", grid, centre, 1e9)
    north = SkyCoord(1.5, 1.002, unit="rad", frame="fk4", obstime="J2000")
    pixel = WCS(fits.getheader("old.fits")).celestial.world_to_pixel(north)
    assert np.array(pixel) == pytest.approx([256, 456], abs=0.01)


@pytest.mark.parametrize(
    ("header", "line", "encoding"),
    [
        ("", "{0}\t{1}\t{2}\t13.5\tM0\tALT-AZ\n", "utf-8"),
        ("# X Y Z\n", "  {0}   {1} {2} 25\r", "utf-8"),
        ("id,X (m),Y (m),Z (m)\r\n", "7,{0},{1},{2}\r\n", "utf-8-sig"),
        ("z,name,x,y\n", '{2},"é, 1",{0},{1}\n', "cp1252"),
        ("name\tx\ty\tz\n", "dish 1\t{0}\t{1}\t{2}\n\n", "utf-16"),
        ("My array,,\n,,\nz,y,x\nm,m,m\n", "{2},{1},{0}\n", "utf-8"),
        ("x;y;z\n", "{0};{1};{2}\n", "utf-8"),
    ],
)
def test_antenna_tables_read_as_people_save_them(header, line, encoding):
    text = header + "".join(line.format(*position) for position in POSITIONS)
    Path("table").write_bytes((text.replace(".", ",") if ";" in text else text).encode(encoding))
    assert read_antennas("table").tolist() == POSITIONS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0 0\n10 5 0\n", "line 1.*ITRF"),
        ("6378137 0 0\n6378137 9\n", "line 2"),
        ("#VALUE! 0 0\n6378137 0 0\n6378137 9 0\n", "line 1.*#VALUE!"),
        ("6378137 0 0", "two"),
    ],
)
def test_a_bad_antenna_table_is_refused(text, cause):
    Path("table").write_text(text)
    with pytest.raises(AiriError, match=cause):
        read_antennas("table")


@pytest.mark.parametrize(("ours", "source"), [("meerkat", "meerkat"), ("vla-a", "vlaa")])
def test_shipped_arrays_match_their_source(ours, source):
    exact = np.loadtxt(shared(f"arrays/{source}.itrf.txt"), usecols=(0, 1, 2))
    np.testing.assert_allclose(read_antennas(ours), exact, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("writer", "target", "inner"), [(replacing, "kept", ""), (filling, ".", "kept")]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(writer, target, inner):
    def fail():
        with writer(target) as partial:
            (partial / inner).write_text("new")
            raise OSError("disk full")

    Path("kept").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        fail()
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"kept": "old"}
