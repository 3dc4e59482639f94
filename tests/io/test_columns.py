"""Samples keep their time, antennas and channel through every step, and observations pickle."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from builders import MJD, editing, make_ms, make_uvfits, table
from scipy.io import savemat
from support import blob, observe

from airi_lightning import (
    ImagingSettings,
    Observation,
    PhaseCentre,
    Selection,
    Visibilities,
    read_antennas,
    read_visibilities,
    simulate,
)
from airi_lightning.imaging.layout.preparation import prepare
from airi_lightning.instrument.pointings import Pointing
from airi_lightning.io.hdf5 import write_hdf5
from airi_lightning.io.ms.writing import write_ms
from airi_lightning.io.sorting import sort_into_bins
from airi_lightning.samples.records import Channel, Provenance

START = MJD * 86400.0
ROWS = [{"ANTENNA1": 2, "ANTENNA2": 0, "TIME": START + 5}, {"ANTENNA1": 1, "ANTENNA2": 3}]
LABELS = [(5, "ea03", "ea01")] * 2 + [(0, "ea02", "7")] * 2


def labels(observation):
    """Each sample's seconds from the start, and its antennas' names."""
    data, names = observation.load(), np.array([*observation.antennas, "unlisted"])
    columns = (data.time_s - START).round(2), names[data.antenna1], names[data.antenna2]
    return list(zip(*(column.tolist() for column in columns), strict=True))


def uvfits():
    stations = [
        table("AIPS AN", ANNAME=["BR", "FD", "ea01"], NOSTA=[1, 2, 5]),
        table("AIPS AN", ANNAME=["FD", "KP"], NOSTA=[1, 2]),
    ]
    parameters = {"BASELINE": [256 * 2 + 5, 258.01, 256 + 9], "DATE": [MJD + 2_400_000.5] * 3}
    parameters["DATE+"] = [0, 1 / 64, 1 / 32]
    return make_uvfits(parameters, {"FREQ": (1, 1e9, 1, 10)}, stations)


def test_a_measurement_set_labels_the_samples_that_are_left():
    flagged = {"FLAG_ROW": True, "TIME": START + 9}
    observation = read_visibilities(make_ms([flagged, *ROWS]))
    assert labels(observation) == LABELS
    data = observation.load()
    assert (data.antenna1.dtype, data.time_s.dtype) == (np.int16, np.float64)
    numbers = {c.frequency_hz: (c.window, c.number) for c in observation.provenance.channels}
    assert [numbers[hertz] for hertz in data.frequency_hz] == [(1, 0), (1, 1)] * 2


def test_uvfits_names_each_subarrays_antennas():
    expected = [(0, "FD", "ea01"), (1350, "FD", "KP"), (2700, "BR", "unlisted")]
    assert labels(read_visibilities(uvfits())) == expected


def test_a_matlab_file_gives_the_columns_that_it_has():
    plain = {"y": [[1j, 2j]], "u": [[1.0, 2]], "v": [[1.0, 2]], "frequency": [1e9, 2e9]}
    savemat("a.mat", plain | {"time": [START, START + 8], "ant1": [4, 9], "ant2": [9, 11]})
    savemat("b.mat", plain)
    assert labels(read_visibilities("a.mat")) == [(0, "4", "9"), (8, "9", "11")]
    data = read_visibilities(["a.mat", "b.mat"]).load()
    assert (data.time_s, data.antenna1) == (None, None)
    assert data.frequency_hz.tolist() == [1e9, 2e9] * 2


@pytest.mark.filterwarnings("ignore:.*no position")
def test_joined_files_match_their_antennas_by_name():
    paths = [make_ms(ROWS, name=name) for name in ("a.ms", "b.ms")]
    with editing("b.ms/ANTENNA") as antennas:
        antennas.putcol("NAME", ["ea03", "new", "ea01", "new"])
    observation = read_visibilities([*paths, uvfits()])
    assert observation.antennas == ("ea01", "ea02", "ea03", "7", "new", "new", "BR", "FD", "KP")
    second = [(5, "ea01", "ea03")] * 2 + [(0, "new", "new")] * 2
    assert labels(observation) == [*LABELS, *second, *labels(read_visibilities("test.uvfits"))]


def test_the_columns_pass_through_selection_rephasing_caching_sorting_and_both_writers():
    observation = read_visibilities(make_ms(ROWS), Selection(uv_range=(12, None)))
    settings = ImagingSettings(centre=PhaseCentre(0.001, 0.5), size=64, cell_rad=1e-3)
    observation = prepare(observation, settings).observation
    (samples,) = sort_into_bins(observation, {observation.frequency_hz: 0}, Path()).values()
    observation = replace(observation, chunks=samples)
    write_hdf5("out.h5", observation)
    write_ms("out.ms", observation)
    for each in (observation, read_visibilities("out.h5"), read_visibilities("out.ms")):
        assert labels(each) == LABELS[1::2]


def test_a_simulations_labels_give_its_baselines_and_its_gains():
    antennas, sky = read_antennas("vla-a")[:5], np.zeros((16, 16))
    sky[8, 8] = 1
    options = {"hours": 1, "samples_per_hour": 3, "channels": 2, "bandwidth_hz": 1e6}
    data = simulate(sky, antennas, w_term=True, gain_error=0.3, isnr_db=200, **options).load()
    metres = np.linalg.norm(data.uvw_wavelengths, axis=1) * 299_792_458 / data.frequency_hz
    apart = antennas[data.antenna1] - antennas[data.antenna2]
    assert metres == pytest.approx(np.linalg.norm(apart, axis=1))
    times, step = np.unique(data.time_s, return_inverse=True)
    assert np.diff(times) == pytest.approx([1200, 1200])
    matrix = np.zeros((3, 5, 5), complex)
    matrix[step, data.antenna1, data.antenna2] = data.values_jy
    closure = matrix[:, 0, 1] * matrix[:, 1, 4] * matrix[:, 0, 4].conj()
    assert np.angle(closure) == pytest.approx(0, abs=1e-5)


def test_hdf5_keeps_channels_lines_and_unlike_dishes():
    data = Visibilities(np.ones((1, 3)), np.ones(1, complex), np.ones(1))
    plain, line = Observation.from_visibilities(data, 1e9), Channel(0, 0, 1e9, 1.0)
    for extras in (
        {},
        {"provenance": Provenance(channels=(line,))},
        {"provenance": Provenance(channels=(Channel(0, 0, 1e9, 1.0, "LSRK", 2e9),))},
        {"pointings": (Pointing(PhaseCentre(), 12.0, "ALMA", 7.0),)},
    ):
        write_hdf5("a.h5", written := replace(plain, **extras))
        read = read_visibilities("a.h5")
        assert read.provenance.channels == written.provenance.channels
        assert read.pointings == written.pointings


@pytest.mark.filterwarnings("ignore:.*no position")
def test_any_observation_pickles_with_its_counts():
    simulated = observe(blob((16, 16), (4, 5)), hours=0.2, dec_deg=0)
    write_hdf5("a.h5", simulated)
    savemat("a.mat", {"y": [[1j, 0]], "u": [[1.0, 2]], "v": [[1.0, 2]], "frequency": 1e9})
    paths = [make_ms(ROWS, fields=[("a", 0, 0)]), uvfits(), "a.h5", "a.mat"]
    joined = read_visibilities(paths, Selection(uv_range=(1, 1e5)))
    copy = pickle.loads(pickle.dumps(joined))
    assert len(copy.load()) == len(joined.load())
    assert copy.dropped == {"exactly zero": 1, "outside the uv range": 3}
    prepared = prepare(joined, ImagingSettings(centre=PhaseCentre(1e-4, 0), primary_beam="off"))
    for observation in (simulated, prepared.observation):
        again = pickle.loads(pickle.dumps(observation)).load()
        assert np.array_equal(again.values_jy, observation.load().values_jy)
