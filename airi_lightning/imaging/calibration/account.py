"""What self-calibration did, in numbers and in a sentence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from airi_lightning.instrument.gains import Gains
from airi_lightning.samples.calibration import Calibration

_ODD_GAIN, _ODD_OVER_USUAL = 0.2, 5.0  # An antenna's mean log amplitude, alone and over the rest.
_ODD_DEGREES = 10.0
_MOST_NAMED = 5


def _of_gains(gains: Gains, names: list[str]) -> dict[str, Any]:
    logs, counts = gains.logarithms, gains.measured.sum(0)
    used, weights = np.flatnonzero(counts), gains.measured / counts.clip(1)
    means = gains.mean_log_amplitudes
    odd = np.abs(means) > max(_ODD_GAIN, _ODD_OVER_USUAL * np.median(np.abs(means[used])))
    amplitudes, degrees = (
        np.sqrt((np.square(part).mean((1, 2)) * weights).sum(0))
        for part in (logs.real, np.angle(np.exp(1j * logs.imag), True))
    )
    usual_degrees = float(np.median(degrees[used]))
    turned = np.flatnonzero(degrees > max(_ODD_DEGREES, _ODD_OVER_USUAL * usual_degrees))
    return {
        "amplitude_rms": float(np.median(amplitudes[used])),
        "phase_rms_deg": usual_degrees,
        "by_hand": logs.shape[2] > 1,
        "across_band": logs.shape[1] > 1,
        "odd_antennas": {names[a]: float(np.exp(means[a])) for a in np.flatnonzero(odd)},
        "odd_phases_deg": {names[a]: float(degrees[a]) for a in turned},
    }


def account_of(calibration: Calibration) -> dict[str, Any]:
    """The rms of the gains is the median antenna's. A bad antenna has mostly bad baselines."""
    gains, factors, lost = calibration.gains, calibration.noise_factors, calibration.lost_antennas
    factors = np.ones((0, 0)) if factors is None else factors
    if gains and lost:
        gains = replace(
            gains, measured=gains.measured & ~np.isin(range(gains.measured.shape[1]), lost)
        )
    count = max(len(factors), gains.measured.shape[1] if gains else 0, *(a + 1 for a in lost))
    names = calibration.names(count)
    bad = (factors > 1).sum(1)
    whole = bad > max(np.count_nonzero(bad) / 2, 2)
    alone = np.argwhere(np.triu(factors > 1) & ~whole & ~whole[:, None])
    return {
        "gains": gains and _of_gains(gains, names),
        "flagged": len(calibration.flagged or ()),
        "broken_antennas": [names[a] for a in lost],
        "noisy_antennas": {
            names[a]: float(np.median(factors[a][factors[a] > 1])) for a in np.flatnonzero(whole)
        },
        "noisy_baselines": {f"{names[a]}-{names[b]}": float(factors[a, b]) for a, b in alone},
    }


def _listed(kind: str, names: list[str]) -> str:
    more = ", ..." * (len(names) > _MOST_NAMED)
    return f"{len(names)} {kind}{'s' * (len(names) > 1)} ({', '.join(names[:_MOST_NAMED])}{more})"


def sentence(account: Mapping[str, Any], total_flux_jy: float | None) -> str:
    parts = []
    if gains := account["gains"]:
        size = f"gains of {gains['amplitude_rms']:.1%} and {gains['phase_rms_deg']:.1f} deg"
        size += " rms on the median antenna"
        odd = [f"{name} at {gain:.2g}" for name, gain in gains["odd_antennas"].items()]
        odd += [f"{name} at {rms:.0f} deg" for name, rms in gains["odd_phases_deg"].items()]
        parts += [size + (f", and {_listed('odd antenna', odd)}" if odd else "")]
        parts += [
            f"scaled to {total_flux_jy:.3g} Jy, at an arbitrary position"
            if total_flux_jy
            else "kept the input's flux scale and position"
        ]
    if flagged := account["flagged"]:
        parts += [f"flagged {flagged:,} sample{'s' * (flagged > 1)} as interference"]
    if broken := account["broken_antennas"]:
        parts += [f"left out {_listed('broken antenna', broken)}"]
    for kind in ("antenna", "baseline"):
        if names := list(account[f"noisy_{kind}s"]):
            parts += [f"weighted down {_listed(kind, names)}"]
    return f"Self-calibrated: {'; '.join(parts)} (see gains.png and --self-cal)"
