from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import shared

from airi_lightning import AiriError, read_antennas, read_sky
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.io.files import read_json
from airi_lightning.io.images.fits import write_fits_image
from airi_lightning.io.images.pictures import pictures_in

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
        ("Array of 2018\nname X (m) Y (m) Z (m)\n", "A {0} {1} {2}\n", "utf-8"),
        ("x;y;z\n", "{0};{1};{2}\n", "utf-8"),
    ],
)
def test_antenna_tables_read_as_people_save_them(header, line, encoding):
    text = header + "".join(line.format(*position) for position in POSITIONS)
    Path("table").write_bytes((text.replace(".", ",") if ";" in text else text).encode(encoding))
    assert read_antennas("table").tolist() == POSITIONS


@pytest.mark.parametrize("x", ["6,378,137.5", "6.378.137,5", "6\xa0378\xa0137,5", "6378137,5"])
def test_thousands_marks_are_told_from_decimal_ones(x):
    Path("table").write_text(f"{x};601.614;0\n{x};601,615;0\n", "utf-8")
    assert read_antennas("table").tolist() == [[6378137.5, y, 0] for y in (601.614, 601.615)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0 0\n10 5 0\n", "line 1.*ITRF"),
        ("6378137 0 0\n6378137 9\n", "line 2"),
        ("#VALUE! 0 0\n6378137 0 0\n6378137 9 0\n", "line 1.*#VALUE!"),
        ("6378137 0 0", "two"),
        ("name,x,y,z\nA,,9.5,0\nB,6378137,0,0\nC,6378137,9,0\n", "line 2"),
        ("name,x,y,z\nA,,,\nB,6378137,0,0\nC,6378137,9,0\n", "line 2"),
        ("name;x;y;z\nA;n/a;n/a;n/a\nB;6378137;0;0\nC;6378137;9;0\n", "line 2"),
        ("A,,2006797.75,-3239112.5\nB,6378137,0,0\nC,6378137,9,0\n", "line 1"),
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


@given(
    st.permutations(["name", "x", "y", "z", "diameter"]),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.none() | st.tuples(st.integers(0, 1), st.sampled_from("xyz"), st.sampled_from(["", "NA"])),
)
def test_an_antenna_table_reads_whole_or_names_its_damaged_line(order, delimiter, encoding, damage):
    rows = [dict(zip("xyz", at, strict=True), name="Ü1", diameter=13.5) for at in POSITIONS]
    if damage:
        rows[damage[0]][damage[1]] = damage[2]
    lines = [order, *([str(row[key]) for key in order] for row in rows)]
    Path("table").write_text("\n".join(map(delimiter.join, lines)), encoding)
    if damage:
        with pytest.raises(AiriError, match=f"line {damage[0] + 2}"):
            read_antennas("table")
    else:
        assert read_antennas("table").tolist() == POSITIONS


def test_what_macos_leaves_among_pictures_is_passed_over():
    for name in ("sky.fits", "._sky.fits", "__MACOSX/sky.fits", "more/B.PNG", "notes.txt"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    assert pictures_in(Path(), recursive=True) == [Path("more/B.PNG"), Path("sky.fits")]


@pytest.mark.parametrize("content", ['"version": 1', '"version": 1, "levels": 3', '"levels": []'])
def test_stamped_json_without_its_keys_names_them(content):
    Path("shelf.json").write_text(f'{{"format": "airi-shelf", {content}}}')
    with pytest.raises(AiriError, match="shelf.json: is damaged: its '(levels|version)'"):
        read_json(Path("shelf.json"), "airi-shelf", 1, levels=list)
