"""The fast solver on a problem: its units, its prior, and when it ends."""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from airi_lightning.geometry.grids import Box
from airi_lightning.inversion.problem import Problem
from airi_lightning.networks.bfloat16 import bfloat16_if_faster
from airi_lightning.networks.denoiser import Denoiser
from airi_lightning.networks.guided import GuidedDenoiser
from airi_lightning.networks.occupied import where_occupied
from airi_lightning.solvers.data_step import DataStep
from airi_lightning.solvers.forward_backward import with_random_flips
from airi_lightning.solvers.metric_admm import Denoise, MetricAdmm, Prior, Scales, uniform_prior
from airi_lightning.solvers.schedule import Schedule
from airi_lightning.solvers.windows import first_box

AVERAGED = 3  # The last iterates differ by their flips, so their mean is a small ensemble.
MOST_ONWARDS = 400
_WORTH_A_FALL, _TRIAL = 0.8, 0.5  # The most that a fall may leave of the misfit, and of σ.
_LEAST_EFFORT, _MORE_EFFORT = 0.5, 1.5  # Factors on the schedule, without and for far sidelobes.
_WIDE_GAPS = 0.4
_SOLVED_IN_A_BOX = 50_000  # Pixels.
# A beam's power under which flux is penalised, and by how much. Its limit spares bright sources.
_DIM_POWER, _DIMNESS, _MOST_DIMNESS = 0.4, 1.0, 8.0
_NOISE_LIKE = 1.1  # A residual whose rms is under this multiple of the noise's is noise.
_IMPROVING = 0.97  # The most that is left of an improving residual, after `_PATIENCE` stages.
_PATIENCE = 3


def scales_of(problem: Problem) -> Scales:
    convolution = problem.convolution
    gain = convolution.local_norm
    colour = math.sqrt(
        problem.measurement.noise_spectrum.local_norm / gain
    )  # 1 under natural weights.
    scales = Scales.of(colour * problem.dirty_noise, gain, convolution.broad_gain)
    return scales if problem.blind is None else scales._replace(blindness=float(problem.blind))


def dimness_of(problem: Problem) -> Tensor | float:
    """A prior on the true sky's flux costs 1/P for each jansky that appears through a beam P."""
    power = problem.measurement.beam_power
    if power is None or problem.blind is False:
        return 0.0
    return (_DIM_POWER / power.abs() - 1).mul(_DIMNESS).clamp(0, _MOST_DIMNESS)


def precision_of(problem: Problem) -> torch.dtype:
    """Wide gaps condition the data step so badly that rounding would show in the image."""
    return torch.float64 if problem.convolution.far_sidelobes > _WIDE_GAPS else torch.float32


def effort_for(problem: Problem) -> float:
    """Gaps in the coverage are filled slowly, and a dense array gains nothing from more effort."""
    return _LEAST_EFFORT + _MORE_EFFORT * problem.convolution.far_sidelobes


def box_of(problem: Problem, least_pixels: int) -> Box | None:
    """Where the solver starts, if that need not be the whole image."""
    is_large = problem.dirty.numel() > least_pixels and problem.measurement.response.is_identity
    has_gaps = is_large and problem.convolution.far_sidelobes > _WIDE_GAPS
    return first_box(problem.masked(problem.dirty)) if has_gaps else None


def data_step_of(problem: Problem) -> DataStep:
    precision = precision_of(problem)
    data = DataStep(problem.operator, problem.dirty, problem.mask, precision, problem.energy)
    data.missed_gain = problem.missed_gain
    if problem.handover:
        data.take_over(problem.handover)
    return data


def _guided_prior(network: GuidedDenoiser) -> Prior:
    def prior(planes: Tensor, _: float) -> Tensor:
        if type(network) is not GuidedDenoiser:  # A subclass may not keep its image in float32.
            return where_occupied(network, planes)
        with bfloat16_if_faster(planes[0]):
            return where_occupied(network, planes)

    return prior


def start(
    problem: Problem,
    denoise: Denoise,
    schedule: Schedule | Mapping[str, float] | None,
    multiple: float,
    seed: int,
    data: DataStep | None = None,
) -> MetricAdmm:
    """By default a guided denoiser brings its own schedule."""
    prior, own, step = uniform_prior(denoise), Schedule(), data or data_step_of(problem)
    if isinstance(denoise, Denoiser) and isinstance(network := denoise.network, GuidedDenoiser):
        learned = {name: value.item() for name, value in network.schedule().items()}
        prior, own = _guided_prior(network), Schedule(**learned)
        if not data:  # Other denoisers may count on the image's shape.
            step.box = box_of(problem, _SOLVED_IN_A_BOX)
    effort = effort_for(problem)
    own = replace(
        own, stages_per_decade=own.stages_per_decade * effort, cg_error=own.cg_error / effort**2
    )
    schedule = schedule if isinstance(schedule, Schedule) else own.changed(schedule or {})
    scaled = {name: multiple * getattr(schedule, name) for name in ("first_sigma", "last_sigma")}
    flipped = with_random_flips(prior, seed)
    scales = scales_of(problem)._replace(dimness=dimness_of(problem))
    return MetricAdmm(step, flipped, replace(schedule, **scaled), scales, problem.outline)


def falling(
    solver: MetricAdmm, stages: int, noise: float = 1.0, begin: float = 0.0
) -> Iterator[Tensor]:
    """Along the schedule from a progress of `begin`, with σ times `noise`."""
    for left in reversed(range(stages)):
        yield solver.advance(1 - (1 - begin) * left / max(stages - 1, 1), noise)


def _further_falls(solver: MetricAdmm, problem: Problem) -> Generator[Tensor, None, float]:
    """What the first fit could not explain may yet be sky, so σ falls again while that helps.

    Returns the factor on σ. A fall that only fits the data's errors a little better is undone.
    """
    measured, levels = problem.measurement, problem.measurement.noise

    def misfit() -> float:
        found = solver.data.misfit(solver.x, solver.data.residual_at(solver.x))
        return found / (measured.claimed_noise_jy * levels.effective)

    highest, lowest = map(levels.in_an_image, (levels.effective, levels.thermal))
    noise, least = 1.0, lowest / highest
    while least < _WORTH_A_FALL * noise:
        before, state = misfit(), solver.state()
        fits_already = before < _WORTH_A_FALL * noise
        if not fits_already and least > _TRIAL * _WORTH_A_FALL * noise:
            break
        lower = max(before if fits_already else _TRIAL * noise, least)
        yield from falling(solver, solver.schedule.length(solver.peak / lower) // 2, lower, 0.5)
        if not fits_already and misfit() > _WORTH_A_FALL * before:
            solver.restore(state)
            yield solver.x
            break
        noise = lower
    return noise


def onwards(solver: MetricAdmm, problem: Problem) -> Iterator[Tensor]:
    """The stages after the first fall, until the residual is noise or has stopped improving."""
    noise = yield from _further_falls(solver, problem)
    history: list[float] = []
    while True:
        box = solver.data.box
        yield (x := solver.advance(1, noise))
        if solver.data.box != box:  # What it has found is not yet in the image.
            history.clear()
            continue
        history.append(float(solver.data.residual_at(x).square().mean().sqrt()))
        stalled = len(history) > _PATIENCE and history[-1] > _IMPROVING * history[-1 - _PATIENCE]
        is_noise = history[-1] < _NOISE_LIKE * problem.measurement.thermal_dirty_noise
        if len(history) >= AVERAGED - 1 and (stalled or is_noise):
            return


def averaged(iterates: Iterator[Tensor], first: int, window: int = AVERAGED) -> Iterator[Tensor]:
    """The iterates, and from number `first` on the mean of the last few."""
    recent: list[Tensor] = []
    for count, x in enumerate(iterates, 1):
        recent = [*recent[1 - window :], x] if count > first else [x]
        yield torch.stack(recent).mean(0) if len(recent) > 1 else x
