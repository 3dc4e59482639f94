import numpy as np
import pytest

from airi_lightning.imaging.calibration.chains import Chains, Links, Others

ANTENNAS, KNOTS = 4, np.array([0.0, 1, 2, 5, 6, 9, 20])


def linked(rng, sign, truth):
    first, second = np.triu_indices(ANTENNAS, 1)
    slots = np.arange(len(KNOTS)).repeat(len(first)) * ANTENNAS
    ends = [slots + np.tile(end, len(KNOTS)) for end in (first, second)]
    design = np.eye(truth.size)[ends[0]] + sign * np.eye(truth.size)[ends[1]]
    weights = rng.uniform(1e3, 1e4, len(design))
    pulls = weights * (design @ truth + rng.normal(size=len(design)) / np.sqrt(weights))
    return Links(*ends, sign, len(KNOTS), ANTENNAS), design, pulls, weights


def covariances(chains):
    sizes, lengths = chains._grid[:, chains._choice]
    gaps = np.abs(KNOTS[:, None] - KNOTS)
    return [size**2 * np.exp(-gaps / length) for size, length in zip(sizes, lengths, strict=True)]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_step_is_the_dense_posterior_mean_beside_a_free_scale(rng, sign):
    truth = 0.1 * rng.normal(size=len(KNOTS) * ANTENNAS)
    links, design, pulls, weights = linked(rng, sign, truth)
    chains, equations = Chains(KNOTS, ANTENNAS, False), links.equations(pulls, weights)
    assert chains.choose(equations.band[:, 0], equations.gradient) > 100
    others = Others(weights.sum()[None, None], pulls.sum()[None], links.gathered(weights)[None])
    step, scale = chains.beside(chains.factorised(equations), others)

    prior = np.zeros((truth.size + 1,) * 2)
    for antenna, covariance in enumerate(covariances(chains)):
        own = np.arange(antenna, truth.size, ANTENNAS)
        prior[np.ix_(own, own)] = np.linalg.inv(covariance)
    design = np.column_stack([design, np.ones(len(design))])
    exact = np.linalg.solve(design.T * weights @ design + prior, design.T @ pulls)
    assert np.r_[step, scale] == pytest.approx(exact, abs=1e-7)


def test_only_the_antenna_that_varies_is_given_a_prior_that_lets_it(rng):
    truth = np.zeros((len(KNOTS), ANTENNAS))
    truth[:, 2] = 0.3
    links, _, pulls, weights = linked(rng, -1, truth.ravel())
    chains = Chains(KNOTS, ANTENNAS, False)
    for _ in range(8):
        equations = links.equations(pulls - weights * links.seen(chains.values), weights)
        chains.choose(equations.band[:, 0], equations.gradient)
        chains.values += chains.answer(chains.factorised(equations))
    assert chains.sizes[2] > 10 * np.delete(chains.sizes, 2).max()
    assert chains.values == pytest.approx(truth.ravel(), abs=0.02)
