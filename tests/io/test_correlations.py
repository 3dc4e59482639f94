"""Samples keep their correlations, as Stokes parameters by the IAU's convention."""

import numpy as np
import pytest
from builders import change, make_ms, make_uvfits

from airi_lightning import AiriError, AiriWarning, PhaseCentre, Selection, read_visibilities
from airi_lightning.io.hdf5 import write_hdf5
from airi_lightning.io.sorting import sort_into_bins
from airi_lightning.samples.rephasing import rephased

TOTAL, Q, U, V = 10 + 1j, 1 + 2j, 3 - 1j, 0.5 + 4j
CIRCULAR = {5: TOTAL + V, 6: Q + 1j * U, 7: Q - 1j * U, 8: TOTAL - V}
LINEAR = {9: TOTAL + Q, 10: U + 1j * V, 11: U - 1j * V, 12: TOTAL - Q}
ALL_FOUR = Selection(cross_hands=True)


def polarised_ms(products, name="test.ms", **changes):
    row = {"DATA": np.tile([*products.values()], (2, 1)), "WEIGHT": np.ones(len(products))}
    return make_ms([row | changes], tuple(products), name=name)


@pytest.mark.parametrize(
    ("products", "names", "stokes"),
    [
        (CIRCULAR, ("RR", "LL", "RL", "LR"), [V, Q, U]),
        (dict(reversed(LINEAR.items())), ("XX", "YY", "XY", "YX"), [Q, U, V]),
    ],
)
def test_the_hands_difference_comes_first_and_cross_hands_on_request(products, names, stokes):
    path = polarised_ms(products)
    for selection, count in ((None, 1), (ALL_FOUR, 3)):
        observation = read_visibilities(path, selection)
        assert observation.correlations == names[: count + 1]
        assert observation.load().values_jy.tolist() == [TOTAL] * 2
        assert observation.load().polarised_jy.tolist() == [stokes[:count]] * 2


def test_uvfits_keeps_its_correlations():
    cell = np.array([[CIRCULAR[n].real, CIRCULAR[n].imag, 1] for n in (5, 8, 6, 7)])
    path = make_uvfits(axes={"COMPLEX": (3, 1, 1, 1), "STOKES": (4, -1, 1, -1)}, cell=cell)
    observation = read_visibilities(path, ALL_FOUR)
    assert observation.correlations == ("RR", "LL", "RL", "LR")
    assert observation.load().polarised_jy.tolist() == [[V, Q, U]] * 6


def test_a_flagged_cross_hand_costs_only_what_depends_on_it():
    flags = np.array([[False, True, False, False], [False] * 4])
    data = read_visibilities(polarised_ms(LINEAR, FLAG=flags), ALL_FOUR).load()
    assert data.values_jy.tolist() == [TOTAL] * 2
    assert np.isnan(data.polarised_jy).tolist() == [[False, True, True], [False] * 3]


def test_cross_hands_of_exactly_zero_are_no_data():
    path = polarised_ms(LINEAR)
    change(path, "DATA", np.s_[0, 0, 1:3], 0)
    data = read_visibilities(path, ALL_FOUR).load()
    assert np.isnan(data.polarised_jy).tolist() == [[False, True, True], [False] * 3]


def test_files_without_cross_hands_say_so():
    write_hdf5("copy.h5", read_visibilities(make_uvfits()))
    for path, cause in (("test.uvfits", "holds only RR, LL"), ("copy.h5", "Stokes I alone")):
        with pytest.raises(AiriError, match=cause):
            read_visibilities(path, ALL_FOUR)


def test_a_hand_that_stands_for_both_has_no_difference():
    path = polarised_ms(LINEAR, FLAG=np.tile([False, False, False, True], (2, 1)))
    with pytest.warns(AiriWarning, match="one hand"):
        assert read_visibilities(path).load().polarised_jy.tolist() == [[0], [0]]


def test_only_like_feeds_keep_their_correlations_when_joined():
    first, like = polarised_ms(LINEAR), polarised_ms(LINEAR, "like.ms")
    unlike = polarised_ms(CIRCULAR, "unlike.ms")
    assert read_visibilities([first, like]).load().polarised_jy.tolist() == [[Q]] * 4
    mixed = read_visibilities([first, unlike])
    assert mixed.correlations == ()
    assert [chunk.polarised_jy for chunk in mixed.chunks()] == [None, None]
    with pytest.raises(AiriError, match="linear and circular"):
        read_visibilities([first, unlike], ALL_FOUR)


def test_rephasing_and_sorting_treat_every_parameter_as_stokes_i(tmp_path):
    observation = rephased(read_visibilities(polarised_ms(LINEAR), ALL_FOUR), PhaseCentre(0.1, 0.6))
    bins = dict.fromkeys(observation.load().frequency_hz.tolist(), 0)
    (data,) = sort_into_bins(observation, bins, tmp_path)[0]()
    phasors = data.values_jy / TOTAL
    assert np.abs(phasors - 1).min() > 0.1
    assert data.polarised_jy == pytest.approx(np.outer(phasors, [Q, U, V]), rel=1e-6)
