import h5py
import numpy as np
import pytest
from scipy.io import savemat
from support import blob, observe, shared

from airi_lightning import AiriError, Selection, read_visibilities
from airi_lightning.io.hdf5 import write_hdf5

BASP = {
    "y": np.array([[1 + 2j, 3j, 5]]),
    "u": [[1.0, 2, 3]],
    "v": [[4.0, 5, 6]],
    "w": [[0.0, 0, 0]],
}


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("vla_3c273.uvfits", 6040),
        ("vla_3c273.ms.tar.gz", 6040),
        ("vlba_m87_mojave.uvfits", 5946),
        ("vlba_m87_mojave.ms.tar.gz", 5946),
        ("eht_m87_2017.uvfits", 7447),
        ("lofar_3c48.ms.tar.gz", 928),
        ("ovro_lwa.ms.tar.gz", 20710),
        ("evla_two_windows.ms.tar.gz", 60),
    ],
)
def test_real_files_read_to_their_known_counts(name, count):
    assert len(read_visibilities(shared(f"visibilities/{name}")).load()) == count


def test_the_older_matlab_layout_needs_its_frequency():
    path = shared("visibilities/vla_3c391.mat")
    with pytest.raises(AiriError, match="--frequency"):
        read_visibilities(path)
    assert len(read_visibilities(path, Selection(frequency_hz=4.536e9)).load()) == 68699


def test_a_real_file_with_nothing_left_says_so():
    with pytest.raises(AiriError, match="everything is flagged"):
        read_visibilities(shared("visibilities/mwa_all_flagged.uvfits")).load()


@pytest.mark.parametrize(
    ("extra", "u", "noise"),
    [
        ({}, [1, 2, 3], [1, 1, 1]),
        ({"nW": 4.0, "nWimag": np.zeros((0, 0))}, [1, 2, 3], [0.25] * 3),
        ({"nW": [1.0, 2, 4], "flag": [0, 1, 0]}, [1, 3], [1, 0.25]),
        ({"unit": "m", "frequency": 2 * 299_792_458.0}, [2, 4, 6], [1, 1, 1]),
    ],
)
def test_the_current_matlab_layout(extra, u, noise):
    savemat("test.mat", BASP | extra)
    data = read_visibilities("test.mat").load()
    assert (data.uvw_wavelengths[:, 0].tolist(), data.noise_jy.tolist()) == (u, noise)


def test_matlab_version_7_3():
    with h5py.File("test.mat", "w", userblock_size=512) as file:
        file.update({**BASP, "y": BASP["y"].view([("real", "f8"), ("imag", "f8")])})
        file.update(unit=np.array([[ord("m")]], "u2"), frequency=[[299_792_458.0]], nW=[0, 0])
        file["nW"].attrs["MATLAB_empty"] = 1
    with open("test.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert read_visibilities("test.mat").load().values_jy.tolist() == [1 + 2j, 3j, 5]


def test_hdf5_round_trips_and_refuses_a_later_version():
    written = observe(blob((16, 20), (4, 5)))
    write_hdf5("test.h5", written)
    read = read_visibilities("test.h5")
    assert (read.grid, read.phase_centre) == (written.grid, written.phase_centre)
    for name, values in vars(written.load()).items():
        if values is None:
            assert getattr(read.load(), name) is None
        else:
            np.testing.assert_allclose(getattr(read.load(), name), values, rtol=1e-14)
    with h5py.File("test.h5", "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(AiriError, match="upgrade"):
        read_visibilities("test.h5")


def test_several_files_without_a_beam_are_imaged_together_only_if_they_share_a_centre(airi):
    for name, dec in (("a", -40), ("b", -40), ("c", -41)):
        write_hdf5(name, observe(blob((16, 16), (4, 5)), dec_deg=dec))
    assert len(read_visibilities(["a", "b"]).load()) == 2 * len(read_visibilities("a").load())
    airi("image", "a", "c", "-o", "out").assert_refused("beam")
