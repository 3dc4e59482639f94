"""What a larger σ does to data with errors of calibration, on validation skies."""

import warnings
from dataclasses import replace

import numpy as np
from timing import row

import airi_lightning as airi

ARRAYS = [("vlba-like", 8, 15, 2.5), ("vla-a", 1, 60, 1.5)]  # Hours, their samples, oversampling.
GAIN_ERRORS = {"jet-0": 0.01, "jet-1": 0.04, "procedural-0": 0.02, "disc-0": 0.03}
MULTIPLES = 1, 3
KNOTS = 5


def drifting(case: airi.Case, error: float, rng: np.random.Generator) -> airi.Observation:
    """Each antenna's complex gain runs straight between a few random values."""
    observation, antennas = case.observation(), len(case.positions)
    first, second = np.triu_indices(antennas, 1)
    values = observation.load().values_jy.reshape(-1, len(first))
    knots = error / np.sqrt(2) * rng.standard_normal((antennas, 2 * KNOTS)).view(complex)
    times = np.linspace(0, KNOTS - 1, len(values))
    gains = 1 + np.stack([np.interp(times, range(KNOTS), own) for own in knots], 1)
    values = values * gains[:, first] * gains[:, second].conj()
    return observation.mapped(lambda chunk: replace(chunk, values_jy=values.ravel()))


def scores(case: airi.Case, observation: airi.Observation) -> list[tuple[float, float]]:
    problem = airi.set_up(observation, airi.ImagingSettings())
    models = [airi.solve(problem, airi.Airi(multiple=multiple)).model for multiple in MULTIPLES]
    return [(airi.snr(model, case.truth), airi.log_snr(model, case.truth)) for model in models]


if __name__ == "__main__":
    warnings.simplefilter("ignore", airi.AiriWarning)
    slow, fast, rng = [], [], np.random.default_rng(0)
    for array, hours, rate, oversampling in ARRAYS:
        for sky, error in GAIN_ERRORS.items():
            case = airi.Case(
                sky=sky,
                size=128,
                array=array,
                hours=hours,
                samples_per_hour=rate,
                oversampling=oversampling,
                isnr_db=45,
            )
            slow.append(scores(case, drifting(case, error, rng)))
            fast.append(scores(case, replace(case, gain_error=error).observation()))
    print(row("Gains", *(f"`--multiple {multiple}`" for multiple in MULTIPLES)))
    print("|---|---|---|")
    for name, found in (("Drift over the whole track", slow), ("New at each sample", fast)):
        print(row(name, *(f"{snr:.1f} / {log_snr:.1f}" for snr, log_snr in np.mean(found, 0))))
