from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import observe, shared, two_blobs

from airi_lightning import AiriError, read_antennas, read_visibilities
from airi_lightning.instrument.gains import Gains
from airi_lightning.io.h5parm import read_calibration, write_calibration
from airi_lightning.samples.calibration import Calibration


def written(rng, observation, hands=2):
    data, count = observation.load(), len(observation.antennas)
    times = np.unique(data.time_s)
    logarithms = rng.normal(size=(len(times), 3, hands, 2 * count)).view(complex)
    gains = Gains(times, np.arange(1.0, 4), logarithms, rng.random((len(times), count)) > 0.2)
    known = observation.antennas, ("RR", "LL"), observation.frequency_hz
    calibration = Calibration(*known, gains, 1 + rng.random((count, count)), data[3:40:7])
    write_calibration("gains.h5", calibration, observation)
    return calibration


@pytest.fixture
def observation():
    return observe(two_blobs(), hours=0.5)


@pytest.mark.parametrize("hands", [1, 2])
def test_a_calibration_comes_back_whole(rng, observation, hands):
    calibration, found = written(rng, observation, hands), read_calibration("gains.h5")
    assert found.gains.logarithms == pytest.approx(calibration.gains.logarithms)
    assert (found.gains.measured == calibration.gains.measured).all()
    for name, column in calibration(observation.load()).columns().items():
        np.testing.assert_allclose(getattr(found(observation.load()), name), column, 1e-5)


def test_flags_alone_need_no_antennas_or_times(observation):
    bare = observation.mapped(lambda c: replace(c, time_s=None, antenna1=None, antenna2=None))
    data = bare.load()
    write_calibration("gains.h5", Calibration((), (), 1e9, flagged=data[:2]), bare)
    assert read_calibration("gains.h5")(data).values_jy.tolist() == data.values_jy[2:].tolist()


def test_the_tables_are_laid_out_as_losoto_reads_them(rng, simulated):
    observation = read_visibilities(simulated("vis.ms"))
    gains = written(rng, observation).gains
    with h5py.File("gains.h5") as file:
        solset, phase = file["sol000"], file["sol000/phase000"]
        assert set(solset) == {"amplitude000", "phase000", "antenna", "source"}
        assert solset["antenna"]["position"] == pytest.approx(read_antennas(), abs=0.5)
        assert solset["source"]["dir"][0, 1] == pytest.approx(observation.phase_centre.dec_rad)
        assert phase.attrs["TITLE"] == b"phase"
        assert phase["val"].attrs["AXES"] == b"time,freq,ant,dir,pol"
        assert phase["pol"][:].tolist() == [b"RR", b"LL"]
        gain = solset["amplitude000/val"][4, 2, 7, 0, 1] * np.exp(1j * phase["val"][4, 2, 7, 0, 1])
        assert gain == pytest.approx(np.exp(gains.logarithms[4, 2, 1, 7]))
        assert (phase["weight"][:, 1, :, 0, 0] == gains.measured).all()


@pytest.mark.filterwarnings("ignore:.*calibration tables")
def test_the_stations_of_uvfits_are_placed_on_the_earth():
    known = read_visibilities(shared("visibilities/vla_3c273.uvfits")).provenance
    heights = [np.linalg.norm(at) - np.linalg.norm(known.site_m) for _, at in known.stations_m[:27]]
    assert np.abs(heights).max() < 50


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda file: file.attrs.update(version=2), "upgrade"),
        (lambda file: file.attrs.clear(), "not in the airi-gains format"),
        (lambda file: file["sol000"].pop("phase000"), "damaged"),
        (lambda file: file["sol000/amplitude000/val"].__setitem__(0, 0), "0 or not finite"),
        (lambda file: file["sol000/phase000/time"].__setitem__(0, 0), "axes"),
    ],
)
def test_unusable_files_are_refused(rng, observation, edit, cause):
    written(rng, observation)
    with h5py.File("gains.h5", "r+") as file:
        edit(file)
    with pytest.raises(AiriError, match=cause):
        read_calibration("gains.h5")
