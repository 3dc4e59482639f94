from dataclasses import replace

import numpy as np
import pytest

from airi_lightning import Observation, Visibilities, read_antennas, simulate
from airi_lightning.samples import caching


@pytest.mark.parametrize(("room", "reads"), [(65_000, 1), (10_000, 2)])
def test_packed_samples_come_back_as_they_were_read(rng, monkeypatch, room, reads):
    monkeypatch.setattr(caching, "_PLAIN_BYTES", -1)
    monkeypatch.setattr(caching, "_MOST_BYTES", room)  # Unpacked, they take 100 kB.
    hertz, unflagged = np.tile(np.linspace(1e9, 2e9, 20), 100), rng.random(2000) < 0.85
    uvw = rng.normal(size=(100, 3)).repeat(20, 0) * hertz[:, None] * 1e-6
    step, first, second = np.indices((2, 5, 10), np.int16).reshape(3, -1).repeat(20, 1)
    labels = {"time_s": 8.0 * step, "antenna1": first, "antenna2": second}
    labels["polarised_jy"] = rng.random((2000, 1)).astype("c8")
    data = Visibilities(uvw, rng.random(2000).astype("c8"), rng.random(2000), hertz, **labels)
    data = data[unflagged]
    calls = []
    source = Observation(lambda: calls.append(1) or iter([data[:900], data[900:]]), 1e9)

    observation = caching.cached(source)
    observation.load()
    again = observation.load()

    assert len(calls) == reads
    assert again.uvw_wavelengths == pytest.approx(data.uvw_wavelengths, rel=1e-14)
    assert again.noise_jy == pytest.approx(data.noise_jy, rel=1e-7)
    for name in ("frequency_hz", "values_jy", *labels):
        assert np.array_equal(getattr(again, name), getattr(data, name))


@pytest.mark.parametrize(("channels", "growth"), [(64, 1.01), (1, 1.12)])
def test_times_and_antennas_hardly_add_to_packed_samples(channels, growth):
    band = {"channels": channels, "bandwidth_hz": 1e8, "samples_per_hour": 1}
    data = simulate(np.ones((8, 8)), read_antennas("vla-a"), **band).load()
    bare = replace(data, time_s=None, antenna1=None, antenna2=None)
    assert caching._Stored(data, True).nbytes < growth * caching._Stored(bare, True).nbytes
