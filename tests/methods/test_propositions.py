"""The paper's theory, on the discrete algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax, softmax, xlogy
from scipy.stats import multivariate_normal, norm

import gmki_jax as gmki
from benchmarks.references import grids
from gmki_jax.methods.exploration import explore, matched_draws
from tests.helpers import linear_problem, random_mixture, slow, start_at, trajectory

pytestmark = pytest.mark.usefixtures("quick_compiler")

KEY = jax.random.key(0)


def each(mixtures):
    return [
        jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i]), mixtures)
        for i in range(len(mixtures.means))
    ]


@pytest.mark.parametrize("dt", [0.1, 0.5, 0.9])
def test_gmki_is_the_exact_scheme_on_a_linear_problem_and_contracts_kl(dt):
    """ρ ← ρ^(1−dt) posterior^dt, on a grid."""
    problem = gmki.Problem(lambda t: 2 * t, [1.0], noise_std=0.5, prior=gmki.Normal(0, 1))
    x = np.linspace(-15, 20, 7001)
    log_posterior = log_softmax(norm.logpdf(1, 2 * x, 0.5) + norm.logpdf(x))
    log_rho = log_softmax(norm.logpdf(x, 3, 2))
    bound = np.exp(log_rho) @ (log_rho - log_posterior)
    method = gmki.GMKI(dt=dt, n_iterations=6)
    for mixture in each(trajectory(method, problem, KEY, start_at([3.0], 4))[1]):
        log_rho, bound = (1 - dt) * log_rho + dt * log_posterior, (1 - dt) * bound
        found = log_softmax(mixture.log_prob(x))
        np.testing.assert_allclose(np.exp(found), softmax(log_rho), atol=1e-10)
        assert np.exp(found) @ (found - log_posterior) <= bound


@pytest.mark.parametrize("seed", range(5))
@slow
def test_exploration_matches_a_grid_repels_and_raises_entropy(seed):
    mixture, x = random_mixture(2, 1, seed), np.linspace(-20, 20, 8001)
    new = jax.jit(explore, static_argnums=3)(
        mixture, matched_draws(KEY, 200_000, 1, float), 0.5, True
    )
    assert (
        np.sign(new.means - mixture.means) == np.sign(mixture.means - mixture.means[::-1])
    ).all()
    before, after = (np.exp(m.log_prob(x)) for m in (mixture, new))
    assert -xlogy(after, after).sum() > -xlogy(before, before).sum()
    parts = (
        mixture.weights[:, None]
        * norm.pdf(x, mixture.means, mixture.factors[:, 0])
        / np.sqrt(before)
    )
    np.testing.assert_allclose(new.weights, parts.sum(1) / parts.sum(), atol=3e-3)
    np.testing.assert_allclose(new.means[:, 0], parts @ x / parts.sum(1), atol=1e-2)


@pytest.mark.parametrize("count", [1, 3])
@slow
def test_kl_falls_on_a_linear_problem(count):
    problem, mean, cov = linear_problem(2, 3)
    grid, posterior = (
        grids.Grid(lambda x: 0 * x[:, 0], [(-9, 9)] * 2, 200),
        multivariate_normal(mean, cov),
    )
    method = gmki.GMKI(dt=0.1, n_iterations=20, n_samples=20_000)
    divergences = []
    for mixture in each(trajectory(method, problem, KEY, random_mixture(count, 2, spread=2))[1]):
        divergences.append(
            grid.masses_of(mixture)
            @ (mixture.log_prob(grid.points) - posterior.logpdf(grid.points))
        )
    assert (np.diff(divergences) < 0).all() and divergences[-1] < divergences[0] / 10


@slow
def test_separated_modes_converge_exponentially():
    problem = gmki.Problem(jnp.abs, [5.0], noise_std=0.1, prior=gmki.Normal(0.1, 1))
    means = (0.1 + np.array([-500, 500])) / 101
    weights = softmax(norm.logpdf([-5, 5], 0.1, 1.01**0.5))
    mixtures = trajectory(gmki.GMKI(n_iterations=24), problem, KEY, start_at([-4.5, 5.2], 0.04))[1]
    for error in (mixtures.means[..., 0] - means, mixtures.covariances[..., 0, 0] - 1 / 101):
        size = np.abs(error).max(1)
        np.testing.assert_allclose(size[9:] / size[8:-1], 0.5, atol=0.01)
    assert (np.abs(mixtures.weights - weights).max(1) < 4 * 0.6 ** np.arange(24)).all()


@pytest.mark.parametrize(
    ("matrix", "power", "n_samples", "tolerance"),
    [([[2, 0], [-30, 0.1]], 2, None, 1e-8), ([[0.3, -2], [1, 1]], 1, 400_000, 0.01)],
    ids=["triangular", "any map, linear problem"],
)
@slow
def test_affine_invariance(matrix, power, n_samples, tolerance):
    matrix, shift, start = np.array(matrix), np.array([5.0, -1.0]), random_mixture(3, 2)
    method = gmki.GMKI(n_iterations=5, n_samples=n_samples)

    def solved(a, b):
        inverse = np.linalg.inv(a)
        prior = gmki.MultivariateNormal(b, a @ a.T)
        problem = gmki.Problem(
            lambda t: (inverse @ (t - b)) ** power, [1, 2], noise_std=0.7, prior=prior
        )
        init = gmki.GaussianMixture(
            start.weights, start.means @ a.T + b, a @ start.covariances @ a.T
        )
        mixture = gmki.solve(problem, method, init=init).mixture
        return (
            mixture.weights,
            (mixture.means - b) @ inverse.T,
            inverse @ mixture.covariances @ inverse.T,
        )

    for plain, mapped in zip(solved(np.eye(2), np.zeros(2)), solved(matrix, shift)):
        np.testing.assert_allclose(mapped, plain, atol=tolerance)
