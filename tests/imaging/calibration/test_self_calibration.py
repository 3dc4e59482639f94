import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from gaussian_skies import Gaussian, visibilities, within
from scipy.optimize import least_squares
from support import blob, shared, two_blobs

from airi_lightning import (
    ARCSEC,
    AiriError,
    AiriWarning,
    Case,
    ImagingSettings,
    Observation,
    Visibilities,
    read_antennas,
    read_visibilities,
    reconstruct,
    set_up,
    simulate,
    snr,
)
from airi_lightning.imaging.calibration import self_calibration
from airi_lightning.imaging.calibration.account import account_of
from airi_lightning.imaging.calibration.broken_hands import broken_hands
from airi_lightning.imaging.cubes.all_channels import AllChannels
from airi_lightning.instrument.gains import Gains
from airi_lightning.simulation.observing import uvw_tracks

pytestmark = pytest.mark.filterwarnings("ignore::airi_lightning.AiriWarning")

CORE, HAZE = Gaussian(3, -2, 1.0, 1.5), Gaussian(-18, 16, 0.05, 9)
SETTINGS, TIMES = ImagingSettings(size=48, cell_rad=2 * ARCSEC), 16


@cache
def sampled(antennas, channels):
    """Uvw, frequency, time and both antennas, of an array that sees broad emission too."""
    stations = np.random.default_rng(antennas).normal(size=(antennas, 3))
    stations *= (
        np.geomspace(300, 2000, antennas)[:, None] / np.linalg.norm(stations, axis=1)[:, None]
    )
    uvw = uvw_tracks(read_antennas()[0] + stations, 8, -60, 0, TIMES / 8, 3e9)
    slot, baseline, channel = np.indices((*uvw.shape[:2], channels)).reshape(3, -1)
    ratio, (first, second) = 1 + 0.002 * channel, np.triu_indices(antennas, 1)
    uvw = uvw[slot, baseline] * ratio[:, None]
    return uvw, 3e9 * ratio, slot, channel, first[baseline], second[baseline]


def wandering(antennas, amplitude=0.03, degrees=10, seed=0):
    """(time, channel, antenna), with a mean log amplitude of 0."""
    rates, starts = np.random.default_rng(seed).uniform(0.2, 0.7, (2, 2, 1, 1, antennas))
    first, second = np.sqrt(2) * np.sin(rates * np.arange(TIMES)[:, None, None] + 30 * starts)
    return np.exp(amplitude * (first - first.mean()) + 1j * np.radians(degrees) * second)


def observed(sources, antennas=20, gains=None, noise=0.004, channels=1, seed=0, other_hand=None):
    uvw, hertz, slot, channel, first, second = sampled(antennas, channels)
    rng, hands = np.random.default_rng(seed), []
    for own in (gains, gains if other_hand is None else other_hand):
        own = np.broadcast_to(1 if own is None else own, (TIMES, channels, antennas))
        seen = own[slot, channel, first] * own[slot, channel, second].conj()
        hands += [
            seen * visibilities(sources, uvw) + noise * (rng.normal(size=(len(uvw), 2)) @ [1, 1j])
        ]
    data = Visibilities(
        uvw,
        (hands[0] + hands[1]) / 2,
        np.full(len(uvw), noise),
        frequency_hz=hertz,
        time_s=5e9 + 1800.0 * slot,
        antenna1=first,
        antenna2=second,
        polarised_jy=(hands[0] - hands[1])[:, None] / 2,
    )
    known = {"antennas": tuple(f"A{n}" for n in range(antennas)), "correlations": ("RR", "LL")}
    return replace(Observation.from_visibilities(data, hertz.mean()), **known)


def calibration_of(observation, **settings):
    return set_up(observation, replace(SETTINGS, **settings)).measurement.calibration


def chi_square(calibration, observation, sources):
    """Of the calibrated samples against the true sky, which may have moved and been scaled."""
    data = calibration(observation.load())
    truth, uv = visibilities(sources, data.uvw_wavelengths), data.uvw_wavelengths[:, :2]

    def left(guess):
        moved = truth * np.exp(guess[0] + 2j * np.pi * ARCSEC * (uv @ guess[1:]))
        return ((data.values_jy - moved) / data.noise_jy).view(float)

    return 2 * least_squares(left, np.zeros(3)).cost / len(data)


@pytest.mark.parametrize("antennas", [6, 20, 64])
def test_gains_are_undone_and_faint_diffuse_emission_keeps_its_flux(antennas):
    observation = observed([CORE, HAZE], antennas, wandering(antennas), noise=3e-4 * antennas**0.5)
    result = reconstruct(observation, settings=SETTINGS)
    assert result.model[within(result.grid, CORE, 8)].sum() == pytest.approx(1, rel=0.02)
    assert result.model[within(result.grid, HAZE, 15)].sum() == pytest.approx(0.05, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 5])
def test_large_gains_on_a_resolved_source_leave_no_pedestal(seed):
    sky = [Gaussian(0, 0, 1, 8), Gaussian(6, 3, 0.3, 2), haze := Gaussian(-25, 20, 0.05, 12)]
    track = {"hours": 4, "dec_deg": 40, "samples_per_hour": 15, "frequency_hz": 1.4e9}
    observation = simulate(np.ones((8, 8)), read_antennas("vla-a"), **track)
    data, rng = observation.load(), np.random.default_rng(seed)
    noise = 0.01 * 2**0.5 * ([1, 1j] @ rng.normal(size=(2, len(data), 4))[..., ::3].mean(2))
    times, slots = np.unique(data.time_s, return_inverse=True)
    alike = np.exp(-0.5 * ((times[:, None] - times) / 1200) ** 2) + 1e-8 * np.eye(len(times))
    logs = np.linalg.cholesky(alike) @ rng.normal(size=(2, len(times), 27))
    gains = np.exp(0.1 * logs[0] + 1j * np.radians(30) * logs[1])
    values = gains[slots, data.antenna1] * gains[slots, data.antenna2].conj()
    values = values * visibilities(sky, data.uvw_wavelengths) + noise
    data = replace(data, values_jy=values, noise_jy=np.full(len(data), 0.01 * 2**0.5))
    settings = ImagingSettings(size=256, cell_rad=0.4 * ARCSEC)
    result = reconstruct(observation.holding(data), settings=settings)
    near, bright = (within(result.grid, *where) for where in ((haze, 18), (sky[0], 16)))
    share = result.model[near].sum() / result.model[bright].sum()
    assert share == pytest.approx(0.05 / 1.3, rel=0.1)


def test_ten_antennas_gains_do_not_follow_a_pedestal_of_noise():
    track = {"hours": 8, "samples_per_hour": 12, "oversampling": 1.5, "array": "vlba-like"}
    flaws = {"gain_amplitude": 0.1, "gain_phase_deg": 30}
    case = Case(sky="disc-15", size=128, isnr_db=35, seed=15, **track, **flaws)
    model = reconstruct(case.observation()).model
    assert model[case.truth < 1e-5].sum() < 5e-4 * model.sum()


def test_a_jump_in_phase_is_followed_and_flags_nothing():
    gains = wandering(20)
    gains[TIMES // 2 :, :, 3] *= np.exp(2j)
    calibration = calibration_of(observation := observed([CORE, HAZE], 20, gains))
    assert not calibration.flagged
    assert chi_square(calibration, observation, [CORE, HAZE]) < 1.2


@pytest.mark.parametrize(("steady", "least", "most"), [(0, 0, 0.01), (0.5, 0.045, 0.055)])
def test_the_flux_scale_favours_fast_gains_unless_they_have_steady_offsets(steady, least, most):
    times, rates = np.arange(100.0), np.array([0, 0, 0, 0, 1, 1.1, 1.2, 1.3])
    logs = 0.1 * np.cos(np.outer(times, rates)) + steady * np.resize([1, -1], 8)
    gains = Gains(times, np.ones(1), logs[:, None, None] + 0j, np.ones(logs.shape, bool))
    assert least < (logs - gains.centred().logarithms[:, 0, 0].real).mean() < most


def test_antennas_that_only_wander_all_count_for_the_flux_scale():
    times, means = np.arange(100.0), [-0.022, -0.026, -0.021, 0.04, 0.055, -0.026]
    logs = 0.06 * np.cos(np.add.outer(times * np.pi / 50, np.arange(6))) + means
    gains = Gains(times, np.ones(1), logs[:, None, None] + 0j, np.ones(logs.shape, bool))
    assert gains.centred().logarithms.real == pytest.approx(logs[:, None, None], abs=0.003)


@pytest.mark.parametrize(("hand", "other"), [(1, 0), (0.1, 1), (1, -1), (0, 0)])
def test_a_broken_antenna_is_left_out_and_drags_no_other_with_it(hand, other):
    hands = np.array([wandering(20)] * 2)
    hands[..., 6] *= np.reshape([hand, other], (2, 1, 1))
    observation = observed([CORE, HAZE], 20, hands[0], other_hand=hands[1])
    result = reconstruct(observation, settings=SETTINGS)
    assert account_of(result.calibration)["broken_antennas"] == ["A6"]
    assert len(result.calibration(observation.load())) == TIMES * 19 * 18 // 2
    assert chi_square(result.calibration, observation, [CORE, HAZE]) < 1.1
    assert result.model.sum() == pytest.approx(1.05, rel=0.02)


def test_errors_of_single_baselines_are_measured_and_make_no_knots():
    """Eight channels share each baseline's error, which so averages out eight times slower."""
    observation = observed([CORE, HAZE], 20, wandering(20), noise=0.002, channels=8)
    data, rng = observation.load(), np.random.default_rng(5)
    errors = 0.002 * (rng.normal(size=(len(data) // 8, 2)) @ [1, 1j]) / np.sqrt(2)
    flawed = observation.holding(replace(data, values_jy=data.values_jy + errors.repeat(8)))
    result = reconstruct(flawed, settings=replace(SETTINGS, size=96, bands=1))
    assert result.calibration.remainder.persistent == pytest.approx(np.sqrt(1 + 8), rel=0.1)
    empty = ~within(result.grid, CORE, 10) & ~within(result.grid, HAZE, 20)
    assert result.model[empty].sum() < 1e-4


def test_a_source_in_one_hand_alone_breaks_no_antenna():
    """As a maser is, which the outer antennas resolve out."""
    observation = observed([Gaussian(0, 0, 1, 25)], other_hand=0, noise=0.001)
    assert broken_hands(observation.load()) == []
    with pytest.warns(AiriWarning, match="LL holds almost none"):
        set_up(observation, replace(SETTINGS, self_cal="off", outliers=False))


@pytest.mark.parametrize(("noise", "times"), [(0.15, TIMES), (0.004, 1)])
def test_mild_gains_are_undone_under_much_noise_and_in_a_snapshot(noise, times):
    sources = [CORE, Gaussian(-18, 16, 0.5, 9)]
    observation = observed(sources, 27, wandering(27, degrees=5), noise)
    observation = observation.holding(observation.load()[: times * 27 * 26 // 2])
    assert chi_square(calibration_of(observation), observation, sources) < 1.1


def test_an_antenna_whose_phase_is_far_off_is_named():
    gains = np.exp(1j * np.radians(100) * (np.arange(20) == 4))
    account = account_of(calibration_of(observed([CORE, HAZE], 20, gains)))
    assert account["gains"]["odd_phases_deg"] == {"A4": pytest.approx(100, abs=6)}


def test_phases_that_mimic_no_shift_leave_the_source_in_its_place():
    """Each antenna's phase is steady, while a shift's turns with the Earth."""
    phases = np.radians(40) * np.random.default_rng(1).normal(size=20)
    result = reconstruct(observed([CORE, HAZE], 20, np.exp(1j * phases)), settings=SETTINGS)
    core = result.model * within(result.grid, CORE, 8)
    centroid = (np.indices(core.shape) * core).sum((1, 2)) / core.sum()
    assert centroid == pytest.approx([24 + CORE.north / 2, 24 - CORE.east / 2], abs=0.05)


def test_large_phases_that_wander_move_the_source_by_under_half_a_pixel():
    sampling = {"array": "vlba-like", "hours": 8, "samples_per_hour": 12, "oversampling": 1.5}
    flaws = {"gain_amplitude": 0.1, "gain_phase_deg": 30}
    case = Case(sky="procedural-13", size=128, isnr_db=35, seed=13, **sampling, **flaws)
    flawed, true = case.observation(), replace(case, gain_amplitude=0, gain_phase_deg=0)
    data = flawed.load()
    gains = set_up(flawed, ImagingSettings()).measurement.calibration.gains_of(data)
    turned = data.values_jy / gains * true.observation().load().values_jy.conj()
    slopes = flawed.grid.frequencies(data.uvw_wavelengths).T
    move = least_squares(lambda d: (turned * np.exp(1j * slopes @ d)).imag, np.zeros(2)).x
    assert np.linalg.norm(move) < 0.5


def white(antennas, amplitude, degrees, seed):
    first, second = np.random.default_rng(seed).normal(size=(2, TIMES, 1, antennas))
    return np.exp(amplitude * (first - first.mean()) + 1j * np.radians(degrees) * second)


def test_the_noise_that_gains_fit_does_not_raise_the_flux():
    ratios, point = [], CORE._replace(width=0)
    for seed in range(3):
        flawed = observed([point], 27, white(27, 0.1, 30, seed), 0.9, channels=1, seed=seed)
        data = calibration_of(flawed)(flawed.load())
        ratios += [
            abs(
                np.average(
                    data.values_jy / visibilities([point], data.uvw_wavelengths),
                    weights=data.noise_jy**-2,
                )
            )
        ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("slip", [2.8j, 0.5])
def test_a_gain_that_slips_for_a_moment_is_no_interference(slip):
    gains = white(20, 0.03, 20, 0)
    gains[5, :, 7] *= np.exp(slip)
    observation = observed([CORE, HAZE], 20, gains)
    calibration = calibration_of(observation)
    assert not calibration.flagged
    assert chi_square(calibration, observation, [CORE, HAZE]) < 1.05


def test_phase_only_leaves_every_amplitude_and_phases_do_not_pass_for_noise():
    observation = observed([CORE], gains=wandering(20, 0, 40))
    measured = set_up(observation, replace(SETTINGS, self_cal="phase")).measurement
    assert measured.noise.thermal == pytest.approx(1, abs=0.1)
    found = measured.calibration
    assert not found.gains.logarithms.real.any()
    assert chi_square(found, observation, [CORE]) < 1.2


def test_each_hand_and_each_channel_gets_its_own_gain_but_keeps_the_skys_polarisation(rng):
    ripple = np.exp(0.03 * rng.normal(size=(4, 18)) + 0.1j * rng.normal(size=(4, 18)))
    ripple /= np.exp(np.log(abs(ripple)).mean(1, keepdims=True))
    gains, apart = wandering(18) * ripple, np.exp(0.2j * rng.normal(size=18))
    hands = {"gains": gains * apart * 1.05**0.5, "other_hand": gains / apart * 0.95**0.5}
    observation = observed([CORE], 18, channels=4, **hands)
    found = calibration_of(observation)
    assert found.gains.logarithms.shape == (TIMES, 4, 2, 18)
    assert chi_square(found, observation, [CORE]) < 1.2
    data = found(observation.load())
    assert np.mean(data.polarised_jy[:, 0] / data.values_jy) == pytest.approx(0.05, abs=0.003)


def test_a_source_beyond_the_image_is_calibrated_on_too():
    sources = [CORE._replace(flux_jy=0.1), Gaussian(150, 90, 1.0)]
    observation = observed(sources, gains=wandering(20, degrees=20))
    measured = set_up(observation, SETTINGS).measurement
    assert chi_square(measured.calibration, observation, sources) < 1.3
    assert measured.outliers[0].flux_jy == pytest.approx(1, rel=0.02)


def test_bad_samples_baselines_and_antennas_are_named(rng):
    gains = np.where(np.arange(20) == 11, 0.3, 1)
    data = (observation := observed([CORE, HAZE], gains=gains)).load()
    noisy = (data.antenna1 == 4) | (data.antenna2 == 4)
    values = data.values_jy + 0.04 * noisy * (rng.normal(size=(len(data), 2)) @ [1, 1j])
    values += 0.1 * ((data.antenna1 == 7) & (data.antenna2 == 15))
    spiked = [5, 700, 1500, 2222, 3000]
    values[spiked] += 30
    found = calibration_of(observation.holding(replace(data, values_jy=values)))
    account = account_of(found)
    assert np.flatnonzero(found.leaves_out(data)).tolist() == spiked
    assert account["noisy_antennas"] == {"A4": pytest.approx(14, rel=0.3)}
    assert list(account["noisy_baselines"]) == ["A7-A15"]
    assert account["gains"]["odd_antennas"] == {"A11": pytest.approx(0.3, rel=0.02)}


def test_arbitrary_phases_are_solved_given_the_total_flux(rng):
    sources = [Gaussian(0, 0, 1.0, 3), Gaussian(-6, 4, 0.4, 4)]
    gains = 3 * np.exp(2j * np.pi * rng.random((TIMES, 1, 10)))
    observation = observed(sources, 10, gains, noise=0.2)
    result = reconstruct(observation, settings=replace(SETTINGS, total_flux_jy=1.4))
    assert result.model.sum() == pytest.approx(1.4, rel=0.02)
    assert chi_square(result.calibration, observation, sources) < 2


def test_a_total_flux_is_refused_where_no_gains_can_be_solved():
    data = observed([CORE]).load()
    plain = Visibilities(data.uvw_wavelengths, data.values_jy, data.noise_jy)
    with pytest.raises(AiriError, match="needs times and antennas"):
        calibration_of(Observation.from_visibilities(plain, 3e9), total_flux_jy=1)
    with pytest.raises(AiriError, match="in full, not phase"):
        ImagingSettings(total_flux_jy=1, self_cal="phase")


def test_a_line_is_not_interference_but_a_noisy_channel_is(rng):
    data = (observation := observed([CORE], 10, channels=16)).load()
    line, noisy = (data.frequency_hz == np.unique(data.frequency_hz)[k] for k in (3, 9))
    values = data.values_jy + line * visibilities([Gaussian(-9, 5, 2)], data.uvw_wavelengths)
    values += 2 * noisy * np.exp(7j * rng.random(len(data)))
    found = calibration_of(observation.holding(replace(data, values_jy=values)), bands=1)
    assert np.array_equal(found.leaves_out(data), noisy)


@pytest.mark.parametrize(
    ("times", "flux_jy", "seen"), [(1, 0.03, 0), (4, 0.03, 0), (2, 1, 0), (2, 1, 5)]
)
def test_times_off_the_source_or_on_another_leave_the_flux_scale(times, flux_jy, seen):
    data = (observation := observed([source := CORE._replace(flux_jy=flux_jy)])).load()
    early = data.time_s < 5e9 + 1800 * times
    values = data.values_jy + early * (seen - visibilities([source], data.uvw_wavelengths))
    result = reconstruct(observation.holding(replace(data, values_jy=values)), settings=SETTINGS)
    assert result.model.sum() == pytest.approx(flux_jy, rel=0.02)


def test_a_pedestal_does_not_hide_the_gains_of_a_few_antennas():
    sources = [Gaussian(6, -4, 1.0), Gaussian(-20, 14, 0.3)]
    result = reconstruct(observed(sources, 7, wandering(7, 0.05)), settings=SETTINGS)
    assert result.model.sum() == pytest.approx(1.3, rel=0.03)


def test_spikes_go_where_the_antennas_are_unknown():
    data = observed([CORE]).load()
    values = data.values_jy + 30 * np.isin(np.arange(len(data)), [9, 99])
    plain = Visibilities(data.uvw_wavelengths, values, data.noise_jy)
    found = calibration_of(Observation.from_visibilities(plain, 3e9))
    assert np.flatnonzero(found.leaves_out(plain)).tolist() == [9, 99]


def test_gains_from_a_share_of_the_samples_are_finished_on_all(monkeypatch):
    monkeypatch.setattr(self_calibration, "_WORKED_ON", 2500)
    data = (observation := observed([CORE], gains=wandering(20), channels=4)).load()
    values = data.values_jy + 30 * (np.arange(len(data)) % 1000 == 0)
    observation = observation.holding(replace(data, values_jy=values))
    found = calibration_of(observation)
    assert len(found.flagged) == 13
    assert chi_square(found, observation, [CORE]) < 1.02


@pytest.mark.parametrize("antennas", [6, 20, 64])
@pytest.mark.parametrize(
    ("sources", "settings"),
    [
        ([], {}),
        ([CORE._replace(flux_jy=0.002)], {}),
        ([CORE, HAZE], {}),
        ([CORE, Gaussian(150, 90, 0.3)], {"outliers": False}),
        ([CORE, Gaussian(-10, 12, -0.3)], {}),
        ([CORE, Gaussian(-10, 12, -3, 25)], {}),
        ([CORE, Gaussian(20, 0, 20, 90)], {}),
        ([CORE, HAZE._replace(flux_jy=1)], {"mask": blob((48, 48), (23, 22), 3) > 0.1}),
    ],
    ids=["noise", "faint", "bright", "beyond", "negative", "bowl", "too wide", "masked"],
)
def test_sound_data_are_left_alone_even_where_the_model_cannot_fit(sources, settings, antennas):
    assert calibration_of(observed(sources, antennas), **settings) is None


@pytest.mark.slow
def test_a_baseline_that_the_first_fit_misses_brings_no_gains():
    case = Case(sky=str(shared("images/3c353.fits")), hours=1, noise="weights")
    assert case.problem("cpu").measurement.calibration is None


def simulated(airi, sky, *options):
    fits.writeto("sky.fits", sky)
    np.savetxt("array.txt", read_antennas()[::3])
    common = "--array", "array.txt", "--samples-per-hour", 5, "--isnr", 35, "--gain-amplitude", 0.03
    done = airi("simulate", "sky.fits", "-o", "data.ms", *common, "--gain-phase-deg", 10, *options)
    assert done.status == 0, done.err


def test_the_command_calibrates_says_so_and_its_gains_apply(airi):
    simulated(airi, sky := two_blobs(), "--spikes", 0.005)
    done = airi("image", "data.ms", "-o", "out")
    assert "kept the input's flux scale and position; flagged 23 samples" in done.out
    assert "warning" not in done.err
    calibrated = fits.getdata("out/model.fits").squeeze()
    assert snr(calibrated, sky) > 25
    assert json.loads(Path("out/summary.json").read_text())["self_calibration"]["flagged"] == 23
    assert airi("apply", "out", "data.ms", "-o", "new.ms").status == 0
    assert "Self-calibrated" not in airi("image", "new.ms", "-o", "out").out
    assert snr(fits.getdata("out/model.fits").squeeze(), calibrated) > 40
    assert not list(Path("out").glob("gains.*"))


def test_a_cube_takes_its_gains_from_all_its_channels_and_keeps_its_line(airi):
    line = blob((48, 64), (30, 22), 2) * np.array([0, 3, 0])[:, None, None]
    sky = (two_blobs() + line).astype(np.float32)
    simulated(airi, sky, "--channels", 3, "--bandwidth", "3MHz")
    done = airi("image", "data.ms", "-o", "out", "--cube")
    assert "Self-calibrated: gains" in done.out
    assert "does not fit" not in done.err
    planes = fits.getdata("out/model.fits").squeeze()
    assert planes.sum((1, 2)) == pytest.approx(sky.sum((1, 2)), rel=0.03)
    assert airi("apply", "out", "data.ms", "-o", "new.ms").status == 0
    assert len(read_visibilities("new.ms").load()) == len(read_visibilities("data.ms").load())


@pytest.mark.parametrize("channels", [[2], [1, 2]])
def test_lines_do_not_bend_a_cubes_gains(channels):
    clean = observed([CORE], 20, wandering(20), channels=4)
    flawless, data = observed([CORE], 20, channels=4).load(), clean.load()
    errors = (data.values_jy - flawless.values_jy) / visibilities([CORE], data.uvw_wavelengths) + 1
    values = data.values_jy.copy()
    for k in channels:
        line = visibilities([Gaussian(-20, 10 * k, 0.3, 2)], data.uvw_wavelengths)
        values += errors * line * (sampled(20, 4)[3] == k)
    lined = clean.holding(replace(data, values_jy=values))
    too_wide_to_average = replace(SETTINGS, size=128)
    calibration = AllChannels(lined, too_wide_to_average, widens=False).gains().calibration
    assert chi_square(calibration, clean, [CORE]) < 1.03


def test_a_wide_band_mosaic_is_calibrated(airi):
    sky = two_blobs()
    band = "--channels", 3, "--bandwidth", "400MHz", "--spectral-index", -1
    simulated(airi, sky, *band, "--dish", 400, "--pointings", 2)
    done = airi("image", "data.ms", "-o", "out", "--field", "all")
    assert done.status == 0, done.err
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["bands"] > 1
    assert summary["misfit_over_epsilon"] < 1.05, done.out
    assert summary["flux_jy"] == pytest.approx(sky.sum(), rel=0.03)
