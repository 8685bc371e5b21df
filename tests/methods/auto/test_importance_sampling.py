"""The proposal, EM and the mixture's close fit, against SciPy's densities and differences."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import logsumexp

import gmki_jax as gmki
from gmki_jax._arrays import wrapped
from gmki_jax.methods.auto.kriging import em, mixture_fit
from gmki_jax.methods.auto.kriging.sample import Sample
from gmki_jax.methods.auto.proposal import Proposal, Shares, log_terms
from gmki_jax.methods.auto.units import Units
from gmki_jax.mixtures.dense import from_factors, log_density, normalised

SHARES = Shares((0.6, 0.25, 0.1), prior=0.05)
PRIORS = {"plain": gmki.Normal(0, 1), "angle": gmki.Periodic(0, 1)}


def random_mixture(rng, count=3, dim=2):
    factors = 0.1 * np.tril(rng.normal(size=(count, dim, dim)), -1) + 0.4 * np.eye(dim)
    return from_factors(normalised(rng.normal(size=count)), rng.normal(size=(count, dim)), factors)


def proposal_around(mixture, second="plain"):
    prior = {"a": gmki.Normal(0, 1), "b": PRIORS[second]}
    space = gmki.Problem(None, [0], noise_std=1, prior=prior).statement.space
    return Proposal.around(mixture, Units(space, np.zeros(2, bool)), SHARES)


@pytest.mark.parametrize("second", PRIORS)
def test_a_proposal_has_scipys_densities_on_the_host_and_on_a_device(second):
    rng = np.random.default_rng(0)
    proposal = proposal_around(random_mixture(rng), second)
    (means, factors, *_, periods), x = proposal.components, 3 * rng.normal(size=(70_000, 2))
    terms = np.array(
        [
            [
                stats.multivariate_normal(cov=s**2 * f @ f.T).logpdf(wrapped(x - m, periods))
                for m, f in zip(means, factors)
            ]
            for s in proposal.scales
        ]
    )
    whole = logsumexp(terms + proposal.shares[..., None], (0, 1))
    expected = logsumexp(terms[0] + proposal.own[:, None], 0), whole
    np.testing.assert_allclose(proposal.densities(x), expected, atol=1e-9)
    np.testing.assert_allclose(logsumexp(log_terms(proposal.on_device, x[:9]), (0, 1)), whole[:9])


def sample_of(target, mixture, rng, count=20_000):
    proposal = proposal_around(mixture)
    log_own, log_proposal = proposal.densities(points := proposal.draw(count, rng))
    return Sample(points, None, log_density(target, points), log_proposal, log_own, count)


@pytest.mark.parametrize("seed", range(3))
def test_em_rests_at_the_posterior_and_else_moves_towards_it(seed):
    rng = np.random.default_rng(seed)
    target, periods = random_mixture(rng), np.zeros(2)
    exact = sample_of(target, target, rng)
    assert np.exp(exact.log_ratios).mean() == pytest.approx(1, abs=0.02)
    same = em.moved(target, exact, np.ones(20_000), periods)
    np.testing.assert_allclose(same.means, target.means, atol=1e-9)
    start = from_factors(target.log_weights, target.means + 0.3, 1.3 * target.factors)
    before = sample_of(target, start, rng)
    after = sample_of(target, em.moved(start, before, np.ones(20_000), periods), rng)
    assert after.distance < before.distance / 4


@pytest.mark.parametrize("dim", [1, 3])
def test_the_close_fit_has_the_gradient_of_its_objective(dim):
    rng = np.random.default_rng(dim)
    points, a = rng.normal(size=(50, dim)), rng.dirichlet(np.ones(50))
    start = random_mixture(rng, 3, dim)
    objective = mixture_fit.Objective(start, points, a, rng.normal(size=50), 0.1, np.zeros(dim))
    x = 0.1 * rng.normal(size=objective.size)
    differences = approx_fprime(x, lambda x: objective(x)[0], 1e-7)
    np.testing.assert_allclose(objective(x)[1], differences, rtol=1e-4, atol=1e-4)
