import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from astropy.io import fits
from support import blob, build_problem, fourier_matrix, relative_error

from airi_lightning import (
    Airi,
    AiriForwardBackward,
    ImagingSettings,
    Observation,
    Sara,
    Usara,
    UsaraForwardBackward,
    Visibilities,
    read_antennas,
    set_up,
    solve,
)
from airi_lightning.geometry.grids import ImageGrid
from airi_lightning.io.ms.writing import write_ms
from airi_lightning.methods.support import lagged
from airi_lightning.methods.support.fast import data_step_of
from airi_lightning.operators import gridding, host_fourier, normal
from airi_lightning.simulation.observing import nyquist_cell, uvw_tracks
from airi_lightning.solvers.data_step import DataStep

SHAPE, NOISE = (64, 80), 0.005
POINTS = [(9.3, 70.6, 1.0), (55.45, 12.2, 0.1), (40.7, 60.5, 0.01)]


def field(rng, phase, rate=4):
    """Points between pixels and a blob, by the direct sum, with this rms w phase at the corner."""
    uvw = uvw_tracks(read_antennas(), 4, -40, 0, rate).reshape(-1, 3)
    grid = ImageGrid(SHAPE, 0.6 * nyquist_cell(uvw))
    depth = (np.hypot(*SHAPE) / 2 * grid.cell_rad) ** 2 / 2
    uvw[:, 2] *= phase / (2 * np.pi * depth * np.sqrt(np.mean(uvw[:, 2] ** 2)))
    sky = 1e-3 * blob(SHAPE, (25, 30), 1.5)
    sources = [*POINTS, *((r, c, sky[r, c]) for r, c in np.argwhere(sky > 1e-5))]
    rows, columns, fluxes = np.array(sources).T
    north, east = (rows - 32) * grid.cell_rad, (40 - columns) * grid.cell_rad
    directions = np.array([east, north, np.sqrt(1 - east**2 - north**2) - 1])
    values = np.exp(2j * np.pi * uvw @ directions) @ fluxes
    values += NOISE / np.sqrt(2) * rng.standard_normal(2 * len(uvw)).view(complex)
    data = Visibilities(uvw, values, np.full(len(uvw), NOISE))
    return replace(Observation.from_visibilities(data, 1e9), grid=grid), fluxes.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "most_passes"), [(0.04, 10), (2.0, 20)])
def test_a_wide_field_reaches_the_noise_in_few_passes(airi, rng, monkeypatch, phase, most_passes):
    observation, flux = field(rng, phase)
    write_ms("data.ms", observation)
    passes, gridded = [], gridding.Gridder._batches
    monkeypatch.setattr(gridding.Gridder, "_batches", lambda *a: passes.append(1) or gridded(*a))

    assert airi("image", "data.ms", "-o", "out").status == 0

    with open("out/summary.json") as file:
        summary = json.load(file)
    assert len(passes) <= most_passes
    assert summary["flux_jy"] == pytest.approx(flux, rel=2e-3)
    assert summary["noise_from_data_jy"] == pytest.approx(NOISE, rel=0.05)
    assert fits.getdata("out/residual.fits").std() < 1.5 * NOISE / np.sqrt(2 * 32256)
    for (row, column, jy), found in zip(POINTS, summary["points"], strict=False):
        spread = 5 * summary["thermal_rms_jy"] / jy  # Half of the beam's width, over the SNR.
        position = found["row"], found["column"]
        assert position == pytest.approx((row, column), abs=0.005 + 4 * spread)
        assert found["flux_jy"] == pytest.approx(jy, rel=0.01)


@pytest.mark.parametrize(("peak", "kept"), [(1e-4, False), (0.1, True)])
def test_a_slight_w_term_is_dropped_only_where_the_noise_hides_it(rng, peak, kept):
    observation, _ = field(rng, 0.04, 1)
    data, grid = observation.load(), observation.grid
    values = host_fourier.HostFourier(data.uvw_wavelengths, grid).forward(
        peak * blob(SHAPE, (20, 60), 3)
    )
    values += NOISE / np.sqrt(2) * rng.standard_normal(2 * len(data)).view(complex)
    smooth = observation.mapped(lambda chunk: replace(chunk, values_jy=values))
    assert set_up(smooth, ImagingSettings(outliers=False)).measurement.has_major_cycles == kept


def dense_problem(rng, count, depth):
    grid = ImageGrid((12, 16), 5e-3)
    uvw = rng.normal(0, 0.25, (count, 3)).clip(-1, 1) * grid.max_uv_wavelengths * [1, 1, depth]
    matrix = fourier_matrix(uvw, grid, w_term=True)
    data = Visibilities(uvw, matrix @ rng.random(192), np.ones(count))
    problem = build_problem(Observation.from_visibilities(data, 1e9), grid, w_term=True)
    return problem, matrix, data.values_jy


@pytest.mark.parametrize("slack", [0, 1e-3])
def test_the_data_step_keeps_its_residual_and_misfit_within_the_slack(rng, slack):
    problem, matrix, values = dense_problem(rng, 3000, 1)
    step = DataStep(problem.operator, problem.dirty, energy=problem.energy)
    for _ in range(12):
        w = step(step.w.float(), step.safe(3.0), 30, slack=slack)
    step.keep_within(slack)
    left = values - matrix @ w.numpy().ravel()
    exact = (matrix.conj().T @ left).real / len(left)
    assert np.abs(step.residual.numpy().ravel() - exact).max() < 2 * slack + 1e-5
    misfit = np.sqrt(np.mean(np.abs(left) ** 2))
    assert step.misfit(w, step.residual) ** 2 == pytest.approx(misfit**2, abs=slack + 1e-4)
    assert misfit < 0.02 * values.std()


@pytest.mark.slow
def test_averaged_samples_err_a_tenth_as_much_as_the_convolution(rng, monkeypatch):
    monkeypatch.setattr(normal, "_WORTH_AVERAGING", 0)
    observation, _ = field(rng, 1.0, 20)
    problem = build_problem(observation, observation.grid)
    x = torch.from_numpy(blob(SHAPE, (8, 70), 1)).double()
    exact, shortcut = problem.normal(x).numpy(), problem.operator.shortcut
    by_convolution = relative_error(problem.convolution(x), exact)
    assert shortcut.error_share == 0.1
    assert 1e-6 < relative_error(shortcut.apply(x), exact) < 0.1 * by_convolution


def test_sorted_samples_come_back_in_the_order_given(rng, monkeypatch):
    monkeypatch.setattr(host_fourier, "_WORTH_SORTING", 0)
    problem, matrix, values = dense_problem(rng, 500, 1)
    operator = host_fourier.HostFourier(
        problem.measurement.observation.load().uvw_wavelengths, problem.grid
    )
    x = rng.random(problem.grid.shape)
    assert relative_error(operator.forward(x), matrix @ x.ravel()) < 1e-4
    assert relative_error(operator.adjoint(values).ravel(), (matrix.conj().T @ values).real) < 1e-4


def test_a_rough_cycle_errs_by_a_share_of_the_residual_and_not_of_the_sky(rng):
    problem, matrix, values = dense_problem(rng, 3000, 1)
    gridder = replace(problem.measurement.gridder, accuracy=host_fourier.FINE)
    sky = np.linalg.lstsq(matrix, values, rcond=None)[0].real
    x = sky + 1e-5 * rng.standard_normal(len(sky))
    left = values - matrix @ x
    (residual,), energy = gridder.left_by(
        [torch.from_numpy(x).view(1, *problem.grid.shape)], rough=True
    )
    assert relative_error(residual.flatten(), (matrix.conj().T @ left).real / len(left)) < 3e-3
    assert energy == pytest.approx(np.mean(np.abs(left) ** 2), rel=3e-3)


@pytest.mark.slow
def test_the_solver_counts_on_from_the_first_fit_unless_the_data_have_changed(rng, monkeypatch):
    problem = set_up(field(rng, 0.5)[0], ImagingSettings(outliers=False))
    passes, gridded = [], gridding.Gridder._batches
    monkeypatch.setattr(gridding.Gridder, "_batches", lambda *a: passes.append(1) or gridded(*a))
    handed = solve(problem, Airi())
    with_handover = len(passes)
    afresh = solve(replace(problem, handover=None), Airi())
    assert with_handover == 1 < len(passes) - with_handover  # The one makes the residual image.
    assert handed.residual.std() == pytest.approx(afresh.residual.std(), rel=0.02)
    assert relative_error(handed.model, afresh.model) < 1e-3

    other = problem.with_data(2 * problem.dirty, 4 * problem.energy)
    assert torch.equal(data_step_of(other).residual, other.dirty)


def test_a_wide_field_that_no_image_fits_is_imaged_with_a_warning(airi, rng):
    observation, flux = field(rng, 0.5, 1)
    offset = observation.mapped(lambda chunk: replace(chunk, values_jy=chunk.values_jy - 0.02))
    write_ms("data.ms", offset)

    done = airi("image", "data.ms", "-o", "out", "--absorption", "off")

    assert done.status == 0, done.err
    with open("out/summary.json") as file:
        summary = json.load(file)
    assert summary["w_term"]
    assert summary["effective_noise_jy"] > 2 * summary["noise_jy"]
    assert "misfit" in [warning["kind"] for warning in summary["warnings"]]
    assert summary["flux_jy"] == pytest.approx(flux, rel=0.05)


@pytest.mark.parametrize(
    "method",
    [
        Usara(iterations=60),
        Sara(iterations=60),
        UsaraForwardBackward(iterations=60),
        AiriForwardBackward(denoiser="stable-l1", from_zero=True, iterations=60),
    ],
    ids=lambda method: type(method).__name__,
)
def test_methods_of_many_steps_take_few_major_cycles_for_the_same_image(rng, monkeypatch, method):
    problem = set_up(field(rng, 0.5, 0.5)[0], ImagingSettings(outliers=False))
    cycles, exact = [], normal.MajorCycles.__call__
    monkeypatch.setattr(normal.MajorCycles, "__call__", lambda *a: cycles.append(1) or exact(*a))
    found = method(problem).model
    assert len(cycles) <= 8
    monkeypatch.setattr(lagged._Lagged, "__call__", lambda _, x: problem.operator(x))
    assert problem.normal(found - method(problem).model).abs().max() < problem.dirty_noise
