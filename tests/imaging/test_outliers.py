import json
import math
from pathlib import Path

import numpy as np
import point_skies
import pytest
from astropy.coordinates import SkyCoord
from point_skies import Source
from support import blob, fourier_matrix, relative_error

from airi_lightning import ImageGrid, ImagingSettings, read_antennas, read_visibilities
from airi_lightning.geometry.directions import PhaseCentre
from airi_lightning.imaging.setup import set_up
from airi_lightning.io.hdf5 import write_hdf5
from airi_lightning.samples.records import Observation, Visibilities
from airi_lightning.simulation.observing import uvw_tracks
from airi_lightning.sky.components import Component, component_visibilities

pytestmark = pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")

CENTRE, NOISE_JY = PhaseCentre(1.0, -0.7), 0.01
GRID = ImageGrid((32, 48), 1.2e-5)
SETTINGS = ImagingSettings(size=GRID.shape, cell_rad=GRID.cell_rad)


def source(uvw, hz, east_pixels, north_pixels, flux, index=0.0, width_pixels=0.0):
    east, north = east_pixels * GRID.cell_rad, north_pixels * GRID.cell_rad
    phase = uvw @ [east, north, math.sqrt(1 - east**2 - north**2) - 1]
    sigma = width_pixels * GRID.cell_rad / math.sqrt(8 * math.log(2))
    taper = np.exp(-2 * (np.pi * sigma) ** 2 * (uvw[:, 0] ** 2 + (uvw[:, 1] / 2) ** 2))
    return flux * (hz / 1e9) ** index * taper * np.exp(2j * np.pi * phase)


def observed(rng, beyond, antennas=None, hours=6, frequencies=(1e9,), gain_error=0.0):
    """A blob and a point in the image, and the sources `beyond` it."""
    antennas = read_antennas()[::2] if antennas is None else antennas
    rate = 20 / hours / len(frequencies)
    tracks = np.concatenate([uvw_tracks(antennas, hours, -40, 0, rate, f) for f in frequencies])
    uvw = tracks.reshape(-1, 3)
    hz = np.repeat(frequencies, len(uvw) // len(frequencies))
    sky = 0.005 * blob(GRID.shape, (12, 30)).ravel()
    parts = [fourier_matrix(part, GRID, True) @ sky for part in tracks]
    values = np.concatenate(parts) + sum(source(uvw, hz, *s) for s in [(9.3, 5.6, 0.2), *beyond])
    gains = 1 + gain_error * rng.standard_normal((len(tracks), 2 * len(antennas))).view(complex)
    first, second = np.triu_indices(len(antennas), 1)
    values *= (gains[:, first] * gains[:, second].conj()).ravel()
    values += NOISE_JY * rng.standard_normal(2 * len(uvw)).view(complex) / math.sqrt(2)
    data = Visibilities(uvw, values, np.full(len(uvw), NOISE_JY), hz)
    return Observation.from_visibilities(data, 1e9, CENTRE)


@pytest.mark.slow
def test_sources_near_and_far_no_longer_bury_the_target(airi, rng):
    beyond = [(60.4, -33.1, 1.0), (-410, 250, 0.5, 0, 3), (-27.5, 3, 0.3)]
    observation = observed(rng, beyond)
    write_hdf5("vis.h5", observation)
    command = "image", "vis.h5", "--size", "48x32", "--cell", f"{GRID.cell_rad}rad"

    done = airi(*command, "-o", "on")
    assert airi(*command, "-o", "off", "--outliers", "off", "--iterations", 3).status == 0

    assert "Subtracted 3 sources" in done.out
    on, off = (json.loads(Path(name, "summary.json").read_text()) for name in ("on", "off"))
    data = observation.load()
    thermal = NOISE_JY / math.sqrt(2 * len(data))
    assert on["residual_rms_jy"] < 1.5 * thermal < off["residual_rms_jy"] / 20
    assert not off["outliers"]
    axes = SkyCoord(CENTRE.ra_rad, CENTRE.dec_rad, unit="rad").skyoffset_frame()
    for entry, (east, north, flux, *_) in zip(on["outliers"], beyond, strict=True):
        where = SkyCoord(entry["ra_deg"], entry["dec_deg"], unit="deg").transform_to(axes)
        pixels = where.cartesian.xyz.value[1:] / GRID.cell_rad
        assert pixels == pytest.approx([east, north], abs=0.02)
        assert entry["flux_jy"] == pytest.approx(flux, rel=0.01)
    listed, uvw = map(Component.from_summary, on["outliers"]), data.uvw_wavelengths
    exact = sum(source(uvw, 1e9, *given) for given in beyond)
    assert relative_error(component_visibilities(listed, uvw, None, CENTRE), exact) < 2e-3


def test_a_steep_spectrum_is_fitted(rng):
    observation = observed(rng, [(-70, 45, 1.0, -2.5)], frequencies=(0.7e9, 0.85e9, 1e9, 1.1e9))
    (found,) = set_up(observation, SETTINGS).measurement.outliers
    at_1_ghz = found.flux_jy * (1e9 / found.reference_hz) ** found.spectral_index
    assert (at_1_ghz, found.spectral_index) == pytest.approx((1, -2.5), rel=5e-3)


@pytest.mark.parametrize("ratios", [np.linspace(0.8, 1.2, 6), [1, 1.2]], ids=["six", "two"])
def test_a_spectrum_that_a_sidelobe_of_the_dish_shapes_is_fitted(ratios):
    pytest.importorskip("casacore")
    sky = [Source(0.2, 0.1, 0.5), Source(1.52, -0.58, 30)]
    path = point_skies.observed(sky, ratios=ratios, noise_jy=0.005)
    settings = ImagingSettings(size=32, cell_rad=point_skies.WIDTH / 20)
    assert set_up(read_visibilities(path), settings).measurement.noise.measured < 1.5


def test_a_faint_source_is_found_once_the_image_is_fitted(rng):
    (found,) = set_up(observed(rng, [(-70, 45, 0.006)]), SETTINGS).measurement.outliers
    assert found.flux_jy == pytest.approx(0.006, rel=0.1)


def on_a_lattice():
    east, north = 500.0 * np.indices((6, 6)).reshape(2, -1)
    return np.stack([6.4e6 + 0 * east, east, north], 1)


@pytest.mark.parametrize(
    "array",
    [{"gain_error": 0.1}, {"antennas": on_a_lattice(), "hours": 0.01, "gain_error": 0.02}],
    ids=["miscalibrated", "grating lobes"],
)
def test_sidelobes_are_not_taken_for_sources(rng, array):
    assert not set_up(observed(rng, [], **array), SETTINGS).measurement.outliers
