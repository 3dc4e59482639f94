import argparse
import json
import math
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from airi_lightning import read_antennas
from airi_lightning.cli.quantities import direction
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.io.hdf5 import write_hdf5
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.simulation.observing import uvw_tracks


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("12h29m06.7s,+02d03m08.6s", "12h29m06.7s +2d03m08.6s"),
        ("12:29:06.7,-00:30:08.6", "12h29m06.7s -0d30m08.6s"),
        (" 12 29 06.7 , −2 03 08.6", "12h29m06.7s -2d03m08.6s"),
        ("12:29:06.7,-02.03.08.6", "12h29m06.7s -2d03m08.6s"),
        ("12h29.5m,-2°03′08″", "12h29m30s -2d03m08s"),
        ("187d16m30s,-90", "187.275d -90d"),
        ("187.275,-2.05", "187.275d -2.05d"),
        ("-10deg,.5deg", "350d 0.5d"),
        ("1.5h,-0.1rad", "22.5d -5.729577951308232d"),
    ],
)
def test_a_direction_reads_as_astropy_reads_it(text, expected):
    found, expected = direction(text), SkyCoord(expected)
    assert found == pytest.approx((expected.ra.rad, expected.dec.rad, None), abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "10",
        "10,91",
        "25:00:00,0",
        "1:60:00,0",
        "0,1:2:60",
        "nan,0",
        "1,2h",
        "1,2,AZEL",
        "1,--2",
    ],
)
def test_a_bad_direction_is_refused(text):
    with pytest.raises(argparse.ArgumentTypeError, match="expected RA,DEC"):
        direction(text)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(("frame", "system"), [("J2000", "fk5"), ("GALACTIC", "galactic")])
def test_a_source_far_from_the_phase_centre_lies_where_astropy_puts_it(airi, rng, frame, system):
    pointing = SkyCoord(1.0, -1.2, unit="rad", frame=system)
    centre = pointing.directional_offset_by(70 * units.deg, 3 * units.deg)
    source = centre.directional_offset_by(200 * units.deg, 40 * units.arcsec)
    n, east, north = source.transform_to(pointing.skyoffset_frame()).cartesian.xyz.value
    uvw = uvw_tracks(read_antennas()[::3], 4, -69, samples_per_hour=4).reshape(-1, 3)
    values = np.exp(2j * np.pi * uvw @ [east, north, n - 1])
    values += 0.05 * rng.standard_normal(2 * len(uvw)).view(complex) / math.sqrt(2)
    data = Visibilities(uvw, values, np.full(len(uvw), 0.05))
    observation = Observation.from_visibilities(data, 1e9, PhaseCentre(1.0, -1.2, frame))
    write_hdf5("vis.h5", observation)
    typed = centre.fk5.to_string("hmsdms", precision=6).replace(" ", ",")

    shape = "--size", "64x48", "--cell", "3asec", "--iterations", 2
    done = airi("image", "vis.h5", "-o", "out", "--centre", typed, *shape)

    assert done.status == 0, done.err
    brightest = max(
        json.loads(Path("out/summary.json").read_text())["points"], key=lambda p: p["flux_jy"]
    )
    assert brightest["flux_jy"] == pytest.approx(1, abs=0.01)
    images = list(Path("out").glob("*.fits"))
    assert len(images) >= 5
    for path in images:
        wcs = WCS(fits.getheader(path)).celestial
        found = wcs.pixel_to_world(brightest["column"], brightest["row"])
        assert found.separation(source).arcsec < 0.03, path
