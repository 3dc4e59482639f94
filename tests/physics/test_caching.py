import numpy as np
import pytest

from airi_lightning import Observation, Visibilities
from airi_lightning.physics import caching


@pytest.mark.parametrize(("room", "reads"), [(50_000, 1), (10_000, 2)])
def test_packed_samples_come_back_as_they_were_read(rng, monkeypatch, room, reads):
    monkeypatch.setattr(caching, "_PLAIN_BYTES", -1)
    monkeypatch.setattr(caching, "_MOST_BYTES", room)  # Unpacked, they take 80 kB.
    hertz, unflagged = np.tile(np.linspace(1e9, 2e9, 20), 100), rng.random(2000) < 0.85
    uvw = rng.normal(size=(100, 3)).repeat(20, 0) * hertz[:, None] * 1e-6
    data = Visibilities(uvw, rng.random(2000).astype("c8"), rng.random(2000), hertz)[unflagged]
    calls = []
    source = Observation(lambda: calls.append(1) or iter([data[:900], data[900:]]), 1e9)

    observation = caching.cached(source)
    observation.load()
    again = observation.load()

    assert len(calls) == reads
    assert again.uvw_wavelengths == pytest.approx(data.uvw_wavelengths, rel=1e-14)
    assert again.noise_jy == pytest.approx(data.noise_jy, rel=1e-7)
    assert (again.frequency_hz == data.frequency_hz).all()
    assert (again.values_jy == data.values_jy).all()
