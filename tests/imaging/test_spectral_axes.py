import numpy as np
import pytest

from airi_lightning import AiriError
from airi_lightning.imaging.cubes.spectral_axes import spectral_axes
from airi_lightning.samples.records import Channel


def channels(*windows):
    """Each window is its frequencies and their width."""
    return [
        Channel(window, number, float(hertz), width)
        for window, (frequencies, width) in enumerate(windows)
        for number, hertz in enumerate(frequencies)
    ]


def layout(*windows, **grouping):
    return [
        (axis.first_hz, axis.step_hz, [len(held) for held in axis.planes])
        for axis in spectral_axes(channels(*windows), **grouping)
    ]


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        ([([104, 102, 100], -2)], [(100, 2, [1, 1, 1])]),
        ([([100], 3)], [(100, 3, [1])]),
        ([([100, 101, 104], 1)], [(100, 1, [1, 1, 0, 0, 1])]),
        ([([100, 104, 108], 1)], [(100, 4, [1, 1, 1])]),
        ([([100, 102, 104], 0)], [(100, 2, [1, 1, 1])]),
        ([([102, 103], 1), ([100, 101, 102], 1)], [(100, 1, [1, 1, 2, 1])]),
        ([([100], 8), ([108.5], 8)], [(100, 8.5, [1, 1])]),
        ([([100, 101], 1), ([900, 901], 1)], [(100, 1, [1, 1]), (900, 1, [1, 1])]),
        ([([100, 110], 10), ([104, 105], 1)], [(100, 10, [1, 1]), (104, 1, [1, 1])]),
    ],
    ids=[
        *("descending", "one", "a gap", "every fourth", "no widths", "overlapping", "two IFs"),
        *("far apart", "coarse over fine"),
    ],
)
def test_every_channel_lies_at_its_planes_frequency(windows, expected):
    assert layout(*windows) == expected
    for axis in spectral_axes(channels(*windows)):
        assert all(
            c.frequency_hz == axis.frequency_hz(k)
            for k, held in enumerate(axis.planes)
            for c in held
        )


def test_uneven_channels_go_to_the_nearest_plane():
    (axis,) = spectral_axes(channels(([100, 101.3, 102, 103], 1)))
    assert (axis.first_hz, axis.step_hz, len(axis.planes)) == (100, 1, 4)


@pytest.mark.parametrize("shift", [5, 15, 40, -15])
def test_two_files_a_little_apart_share_their_planes(shift):
    first, second = (channels((1000 + apart + 100 * np.arange(3), 100)) for apart in (0, shift))
    (axis,) = spectral_axes([*first, *second])
    assert (axis.first_hz, axis.step_hz) == (1000 + shift / 2, 100)
    assert axis.planes == tuple(tuple(sorted(pair)) for pair in zip(first, second, strict=True))


def test_channels_are_grouped_by_width_or_into_a_number_of_planes():
    window = (100 + np.arange(8), 1)
    assert layout(window, group=3) == [(101, 3, [3, 3, 2])]
    assert layout(window, count=2) == [(101.5, 4, [4, 4])]
    assert [len(layout(window, count=count)[0][2]) for count in range(1, 9)] == [*range(1, 9)]
    with pytest.raises(AiriError, match="9 planes cannot be made of 8"):
        layout(window, count=9)
