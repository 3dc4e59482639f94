"""The scores that Terris et al. (2023) print, as (SNR, logSNR) in dB."""

import math
from collections.abc import Mapping
from typing import Any

PUBLISHED_USARA = "uSARA (Algorithms 1 and 2)"
_L1, _L2 = "AIRI-l1 (Algorithm 3)", "AIRI-l2 (Algorithm 3)"

# Experiment 1: 3c353 at τ = 1e-4.
_DENOISING = {"uSARA": (53.8, 33.1), "AIRI-l2": (53.7, 35.1), "AIRI-l1": (53.9, 35.8)}
# Experiment 2: 3c353 at 4 h, by twice the binary logarithm of the multiple of ν.
_HEURISTIC = {
    PUBLISHED_USARA: {
        -5: (25.71, 23.47),
        -3: (24.31, 25.12),
        -1: (22.77, 24.48),
        3: (18.90, 21.54),
    },
    _L2: {-5: (25.14, 19.03), -3: (26.05, 24.03), 0: (25.93, 24.62), 3: (24.57, 21.09)},
    _L1: {-5: (26.64, 21.27), -3: (28.31, 26.02), 0: (28.85, 26.83), 3: (27.13, 24.86)},
}
# Experiment 3: Hercules A, by hours.
_COMPARISON = {
    "WSClean": {1: (4.90, 9.26), 2: (5.05, 8.96), 4: (5.19, 8.95)},
    "UNet": {1: (11.05, 1.24), 2: (12.22, 1.19), 4: (13.81, 1.0)},
    "SARA": {1: (23.78, 22.99), 2: (25.44, 23.63), 4: (26.34, 24.69)},
    PUBLISHED_USARA: {1: (19.73, 21.47), 2: (20.53, 22.61), 4: (22.42, 23.97)},
    _L2: {1: (22.40, 21.22), 2: (23.54, 23.15), 4: (24.41, 23.77)},
    _L1: {1: (24.13, 21.80), 2: (25.30, 24.76), 4: (26.41, 25.81)},
}


def paper_scores(row: Mapping[str, Any], multiple_swept: bool) -> str:
    """The paper's figure for this row's algorithm, if it ran that, with the sky it is for."""
    method, found, sky = row["method"], None, "3c353"
    if row["tau"]:  # No solver runs, so the prior alone counts.
        same = (row["tau"], row["multiple"]) == (1e-4, 1)
        found = _DENOISING.get(method.split(" ")[0]) if same else None
    elif (
        (row["array"], row["isnr_db"], row["antennas"]) != ("meerkat", 30, None)
        or method == "WSClean"
        and row["variant"] not in ("", "preset=paper")
    ):
        return ""
    elif multiple_swept and row["multiple"] and row["hours"] == 4:
        position = 2 * math.log2(row["multiple"])
        if abs(position - round(position)) < 0.05:
            found = _HEURISTIC.get(method, {}).get(round(position))
    elif not multiple_swept:
        found, sky = _COMPARISON.get(method, {}).get(row["hours"]), "Hercules A"
    return f"{found[0]:g} / {found[1]:g} ({sky})" if found else ""
