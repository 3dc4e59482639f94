"""The sky's place, which the data leave open, since the antennas' phases can mimic any shift.

It is taken to be where those phases are least. Their own prior would serve badly: it suits the
change from one time to the next, and takes the slow drift of a shift too much to heart.
"""

import numpy as np

from airi_lightning.geometry.grids import Array
from airi_lightning.imaging.calibration.gain_fit import GainFit, Term
from airi_lightning.metrics import robust_rms
from airi_lightning.operators.gridding import Complex

_FEWEST_DRAWS = 3  # An antenna's phases count for at least so many independent ones.
_ROUNDS = 5


def _whitened(tables: Array, phases: Array, measured: Array) -> Array:
    """`tables` of (time, antenna), over the scatter that these `phases` show.

    Each antenna has a steady offset, and wanders about it. Slow wandering averages out less.
    """
    counts, used = measured.sum(0).clip(1), measured.any(0)
    offsets = (measured * phases).sum(0) / counts
    wander = (measured * (phases - offsets) ** 2).sum(0) / counts
    wander = wander.clip(np.median(wander[used]) + 1e-12)
    steps = (measured[1:] * measured[:-1] * np.diff(phases, axis=0) ** 2).sum(0) / counts
    say = np.sqrt(steps / wander).clip(_FEWEST_DRAWS / counts).clip(max=1) / wander
    steady = np.maximum(offsets**2, robust_rms(offsets[used]) ** 2)
    kept = (steady * say * counts).clip(1) ** -0.5  # Of each antenna's mean.
    tables = tables - (1 - kept) * (measured * tables).sum(1, keepdims=True) / counts
    say = say * measured
    shared = (say * tables).sum(2, keepdims=True) / say.sum(1, keepdims=True).clip(1e-300)
    return ((tables - shared) * np.sqrt(say)).reshape(len(tables), -1)


def recentring(fit: GainFit, term: Term, sky: Complex, weights: Array, shifts: Array) -> Array:
    """The change of a phase term. `shifts` are the samples' phases for a move along each axis."""
    links, (pulls, depths) = fit.links[term], fit.linearised(term, sky, weights)
    term.chains.factorised(links.equations(pulls, depths))
    patterns = np.array([term.chains.answer(links.gathered(depths * each)) for each in shifts])
    unmatched = shifts - np.array([*map(links.seen, patterns)])
    measured, move = fit.model.measured.astype(float), np.zeros(2)
    tables = np.vstack([term.chains.values, patterns]).reshape(3, *measured.shape)
    for _ in range(_ROUNDS):
        phases, *moves = _whitened(tables, np.tensordot([1, *move], tables, 1), measured)
        curvature = np.inner(moves, moves) + (unmatched * depths) @ unmatched.T
        move = -np.linalg.lstsq(curvature, np.inner(moves, phases))[0]
    return move @ patterns
