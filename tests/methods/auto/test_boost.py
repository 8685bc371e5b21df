"""The boost of far tails, and the weights that undo it."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import gmki_jax as gmki
from gmki_jax.methods.auto.chains.boost import Boost, thinned
from gmki_jax.methods.auto.chains.records import Chains
from gmki_jax.methods.auto.chains.region import Region
from gmki_jax.methods.auto.chains.sampling import follow
from gmki_jax.methods.auto.checks.diagnostics import Stratum, assess
from gmki_jax.methods.auto.checks.tail_probes import TailProbes
from gmki_jax.mixtures.dense import Draws
from tests.methods.auto.stages import Bench

LINE = np.linspace(-8, 8, 3201)


def boost_of(prior):
    """For a posterior that is the prior, and its logarithm along the line."""
    space = gmki.Problem(None, [0], noise_std=1, prior={"a": prior}).statement.space
    boost = Boost.of(space, Draws(LINE[:, None], softmax(-(LINE**2) / 2)))
    return boost, boost.log_factor(LINE[:, None])


@pytest.mark.parametrize("prior", [gmki.Normal(3, 2), gmki.Uniform(0, 1), stats.cauchy()])
def test_short_tails_and_those_with_no_variance_get_next_to_nothing(prior):
    logs = boost_of(prior)[1]
    assert not logs[abs(LINE) < 3.5].any() and softmax(-(LINE**2) / 2) @ np.exp(logs) < 1.001


def test_a_long_tail_is_boosted_by_its_square_in_the_users_units():
    mean, variance = stats.lognorm(1.5).stats()
    expected = np.log1p(np.maximum((np.exp(1.5 * LINE) - mean) ** 2 / variance - 16, 0) / 4)
    near = (LINE > 3) & (LINE < 6)
    np.testing.assert_allclose(boost_of(gmki.LogNormal(0, 1.5))[1][near], expected[near], atol=0.05)


def test_boosted_draws_settle_a_long_tails_deviation_and_state_their_errors():
    prior, (boost, logs) = gmki.LogNormal(0, 1.5), boost_of(gmki.LogNormal(0, 1.5))
    model = gmki.BlackBox(lambda p: 0 * p["a"][:, None], batched=True)
    inputs = Bench(gmki.Problem(model, [0], noise_std=1, prior={"a": prior})).inputs
    chances, errors, scores = softmax(logs - LINE**2 / 2), [], []
    for rng in map(np.random.default_rng, range(40)):
        z = rng.choice(LINE, (40, 64, 1), p=chances)
        weights = np.exp(-boost.log_factor(z))
        variance = np.cov(np.exp(1.5 * z.ravel()), aweights=weights.ravel())
        errors.append(variance**0.5 / stats.lognorm(1.5).std() - 1)
        labels = np.zeros((40, 64), int)
        found = assess(
            inputs, [Stratum(z, -z[..., 0], labels, 1, 0, weights / weights.mean())], 400
        )
        assert not found.faults
        scores.append(np.log(weights.mean() / (chances @ np.exp(-logs))) / found.weights_noise)
    assert np.sqrt(np.mean(np.square(errors))) < 0.04 and 0.7 < np.std(scores) < 1.3


def test_thinning_undoes_a_factor():
    kept = thinned(np.arange(4000), np.log(np.tile([1, 4], 2000)))
    assert kept[::2].all() and kept[1::2].mean() == pytest.approx(0.25, abs=0.005)


def test_a_plateau_that_no_draw_has_seen_cannot_take_all_the_chains():
    """It holds a thousandth of the mass, ten decades from the bulk."""
    prior = {"a": stats.loguniform(1e-5, 1e5)}
    space = gmki.Problem(None, [0], noise_std=1, prior=prior).statement.space
    z = np.random.default_rng(0).normal(-1.5, 0.02, (500, 1))
    boost = Boost.of(space, Draws(z, np.full(500, 1 / 500)))
    assert 1e-2 < 1e-3 * np.exp(boost.log_factor(np.array([2.0]))) < 0.2


def test_probes_measure_a_plateau_beyond_the_draws_and_chains_follow_them():
    """Five noise deviations from the data the model saturates, and the prior's tail takes over."""
    model = gmki.BlackBox(lambda t: t / (1 + t), batched=True)
    problem = gmki.Problem(model, [0.5], noise_std=0.1, prior=gmki.LogNormal([0], 2.2))
    bench, rng = Bench(problem).searched(), np.random.default_rng(0)
    values = np.exp(2.2 * LINE)
    masses = softmax(-(LINE**2) / 2 - (values / (1 + values) - 0.5) ** 2 / 0.02)
    near = LINE < 1
    batch = bench.run(rng.choice(LINE[near], (2000, 1), p=masses[near] / masses[near].sum()))
    inputs, chains = bench.inputs, Chains(batch.points, batch.misfits, batch.runs)
    region, draws = (
        Region.at(inputs, inputs.laplace(), None, chains),
        Draws(batch.points, np.full(2000, 1 / 2000)),
    )
    probes = TailProbes.of(inputs, region.mixture, chains.points, chains.misfits)
    while not probes.is_done:
        probes.absorb(inputs, bench.run(probes.request(inputs)), lambda z: np.ones(len(z), bool))
    beyond = masses[~near] @ (values[~near] - 1) ** 2 / np.exp(2.2 * batch.points).var()
    assert probes.shares(inputs, draws.points, *draws)[0] == pytest.approx(beyond, rel=0.4)
    far = probes.beyond(inputs, draws.points)
    weights = np.r_[draws.weights, far.weights]
    both = Draws(np.vstack([draws.points, far.points]), weights / weights.sum())
    region.boost = Boost.of(inputs.space, both)
    # The plateau holds half of the variance, and so enough of the boosted mass to keep chains.
    boosted = masses * np.exp(region.boost.log_factor(LINE[:, None]))
    assert 0.05 < boosted[LINE > 2].sum() / boosted.sum() < 0.3
    follow(inputs, region, probes, rng)
    assert 0.2 < (region.boost.log_factor(region.chains.points) > 0).mean() < 0.3
