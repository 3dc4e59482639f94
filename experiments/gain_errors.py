"""What self-calibration recovers and costs, and whether it leaves sound data alone."""

import argparse
import json
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import chdir
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.optimize import least_squares
from timing import heading, measured, row

import airi_lightning as airi
from airi_lightning.samples.calibration import Calibration

ARRAYS: dict[str, dict[str, Any]] = {
    "vlba-like": {"hours": 8, "samples_per_hour": 12, "oversampling": 1.5},
    "vla-a": {"hours": 4, "samples_per_hour": 10, "oversampling": 1.5},
    "meerkat": {"hours": 2, "samples_per_hour": 10},
}
SKIES = "jet-81", "disc-82", "procedural-83"
FLAWS: dict[str, dict[str, Any]] = {
    "None": {},
    "3% and 5°": {"gain_amplitude": 0.03, "gain_phase_deg": 5},
    "10% and 30°": {"gain_amplitude": 0.1, "gain_phase_deg": 30},
    "0.5% of spikes": {"spikes": 0.005},
    "One antenna at 0.3": {"weak_antenna": 0.3},
}
OFF = airi.ImagingSettings(self_cal="off")


def timed(
    observation: airi.Observation, settings: airi.ImagingSettings | None = None
) -> tuple[airi.Reconstruction, float]:
    started = time.process_time()
    return airi.reconstruct(observation, settings=settings), time.process_time() - started


def scores(result: airi.Reconstruction, case: airi.Case) -> np.ndarray:
    return np.array([score(result.estimate, case.truth) for score in (airi.snr, airi.log_snr)])


def registered(
    observation: airi.Observation, calibration: Calibration, clean: airi.Observation, cell: float
) -> airi.Observation:
    """The calibrated data at the true place and scale, which no calibration can know."""
    data = calibration(observation.load())
    truth = clean.load().values_jy[~calibration.leaves_out(observation.load())]

    def moved(guess: np.ndarray) -> np.ndarray:
        turns = cell * data.uvw_wavelengths[:, :2] @ guess[1:]
        return data.values_jy * np.exp(guess[0] + 2j * np.pi * turns)

    best = least_squares(lambda guess: (moved(guess) - truth).view(float), np.zeros(3)).x
    return observation.mapped(lambda _: replace(data, values_jy=moved(best)))


def mean_gain(flawed: airi.Case, observation: airi.Observation) -> float:
    """The factor on the flux that all the antennas' wandering shares, which no data can show."""
    times = np.unique(np.asarray(observation.load().time_s))
    gains = flawed.flaws.gains(flawed.noise_seed, times, len(flawed.positions))
    return float(np.exp(2 * np.log(np.abs(gains)).mean())) if flawed.gain_amplitude else 1.0


def losses() -> None:
    found = defaultdict(list)
    for seed, (array, sky) in enumerate(product(ARRAYS, SKIES), 81):
        case = airi.Case(sky=sky, size=128, array=array, isnr_db=35, seed=seed, **ARRAYS[array])
        best, plain_s = timed(case.observation(), OFF)
        for name, flaw in FLAWS.items():
            observation = (flawed := replace(case, **flaw)).observation()
            before, off_s = timed(observation, OFF) if flaw else (best, plain_s)
            moved, seconds = after, _ = timed(observation)
            if after.calibration and after.calibration.gains:
                twins = observation, after.calibration, case.observation()
                moved = timed(registered(*twins, after.grid.cell_rad), OFF)[0]
            lost = [scores(best, case) - scores(each, case) for each in (before, after, moved)]
            flux = after.model.sum() / best.model.sum()
            errors = abs(flux - 1), abs(flux / mean_gain(flawed, observation) - 1)
            found[name, array].append([*np.ravel(lost), *errors, seconds / off_s])
    columns = (
        "`off`",
        "`auto`",
        "Its worst",
        "Registered",
        "Its worst",
        "Flux error, worst",
        "Less the mean gain",
    )
    print(heading("Loss in dB", "Flaw", "Array", *columns, "Time over `off`"))
    for name, array in product(FLAWS, ARRAYS):
        mean, worst = np.mean(found[name, array], 0), np.max(found[name, array], 0)
        pairs = [
            f"{a:.1f} / {b:.1f}"
            for a, b in (mean[:2], mean[2:4], worst[2:4], mean[4:6], worst[4:6])
        ]
        fluxes = (f"{error:.1%}" for error in worst[6:8])
        print(row(name, array, *pairs, *fluxes, f"{mean[8]:.1f}"), flush=True)


def safety(draws: int = 100) -> None:
    """Pure noise, and skies from far under it to a few times over it, with 6 to 64 antennas."""
    changed = sources = 0
    for seed in range(draws):
        array, antennas = [("vla-a", 6), ("vlba-like", None), ("vla-a", 27), ("meerkat", 64)][
            seed % 4
        ]
        isnr = (-200, -20, -10, 0, -200)[seed % 5]
        sampling: Any = {"hours": 4, "samples_per_hour": 2 if antennas == 64 else 8}
        case = airi.Case(
            sky=f"jet-{seed}",
            size=64,
            array=array,
            antennas=antennas,
            isnr_db=isnr,
            seed=seed,
            **sampling,
        )
        result = airi.reconstruct(case.observation())
        changed += result.calibration is not None
        sources += isnr == -200 and result.model.max() > result.details["thermal_rms_jy"]
    print(f"\nOf {draws} draws, {changed} were changed, and {sources} of pure noise gave a source.")


def memory() -> None:
    """Of the whole command, on ever more channels of one MeerKAT track with 3% and 5°."""
    command = sys.executable, "-m", "airi_lightning"
    print(heading("Memory", "Visibilities", "Peak GB", "CPU seconds", "SNR", "logSNR", "Gains"))
    for channels in (6, 62):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            fits.writeto("sky.fits", airi.procedural_sky(512, 84))
            flaws = "--gain-amplitude 0.03 --gain-phase-deg 5"
            band = f"--channels {channels} --bandwidth 2MHz --isnr 15"
            measured([*command, *f"simulate sky.fits -o data.ms {band} {flaws}".split()])
            usage = measured([*command, "image", "data.ms", "-o", "out", "-q", "--truth=sky.fits"])
            found = json.loads(Path("out/summary.json").read_text())
        degrees = f"{found['self_calibration']['gains']['phase_rms_deg']:.1f}°"
        figures = usage.peak_gb, usage.cpu_s, found["snr"], found["log_snr"]
        print(row(f"{found['visibilities']:,}", *figures, degrees), flush=True)


if __name__ == "__main__":
    parts: Any = {"losses": losses, "safety": safety, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", airi.AiriWarning)
    for part in parser.parse_args().parts:
        parts[part]()
