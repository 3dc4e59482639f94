import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from support import relative_error

from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.samples.rephasing import rephased


def seen_from(centre, baselines, source):
    """A point source's samples, with astropy's axes about the centre."""
    frame = SkyCoord(centre.ra_rad, centre.dec_rad, unit="rad").skyoffset_frame()
    vectors = SkyCoord(*baselines.T, representation_type="cartesian")
    w, u, v = vectors.transform_to(frame).cartesian.xyz.value
    n, east, north = source.transform_to(frame).cartesian.xyz.value
    values = np.exp(2j * np.pi * (u * east + v * north + w * (n - 1)))
    return Visibilities(np.stack([u, v, w], 1), values, np.ones(len(values)))


@pytest.mark.parametrize(
    ("old", "new"),
    [((1, -0.7), (1.01, -0.69)), ((0.01, 0.2), (6.2, -0.1)), ((2, 1.56), (5, 1.55))],
    ids=["near", "across RA 0 and the equator", "across the pole"],
)
def test_rephased_samples_are_those_observed_about_the_new_centre(rng, old, new):
    old, new = PhaseCentre(*old, "ICRS"), PhaseCentre(*new, "ICRS")
    baselines = rng.normal(0, 1e4, (100, 3))
    source = SkyCoord(new.ra_rad + 0.003, new.dec_rad - 0.002, unit="rad")
    observation = Observation.from_visibilities(seen_from(old, baselines, source), 1e9, old)

    moved = rephased(observation, new)

    exact, actual = seen_from(new, baselines, source), moved.load()
    assert moved.phase_centre == new
    assert relative_error(actual.uvw_wavelengths, exact.uvw_wavelengths) < 1e-12
    assert relative_error(actual.values_jy, exact.values_jy) < 1e-9
