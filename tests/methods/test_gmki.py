import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg

import gmki_jax as gmki
from benchmarks.references import grids
from tests.helpers import (
    final_mixtures,
    linear_problem,
    quick_first,
    random_mixture,
    slow,
    start_at,
)
from tests.textbook import gmki_step

quick = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("exploration", ["matched", "paper"])
@pytest.mark.parametrize(
    ("dim", "count"), quick_first([(4, 3), (1, 3), (2, 3), (10, 3), (20, 3), (16, 11)])
)
@quick
def test_one_step_equals_the_textbook(dim, count, exploration):
    """Of many components, some lie far off, so that their pairs are skipped."""
    rng, n = np.random.default_rng(dim), 7
    matrix, y = rng.normal(size=(dim, n)) / dim**0.5, rng.normal(size=n)
    noise, prior = random_mixture(1, n, 1).covariances[0], random_mixture(1, dim, 2)
    problem = gmki.Problem(
        lambda t: jnp.sin(t @ matrix) + 0.3 * (t @ matrix) ** 2,
        y,
        noise_cov=noise,
        prior=gmki.MultivariateNormal(prior.mean, prior.cov),
    )
    method, start = (
        gmki.GMKI(dt=0.4, exploration=exploration),
        random_mixture(count, dim, spread=0.7),
    )
    start.means[6:] += 6
    state = method.init(jax.random.key(0), problem, start)
    draws = np.asarray(method._draws(state))
    if exploration == "matched":
        draws = np.broadcast_to(np.vstack([draws, -draws]), (count, 1000, dim))
    expected = gmki_step(
        *(start.weights, start.means, start.covariances, draws),
        F=lambda t: np.hstack([np.sin(t @ matrix) + 0.3 * (t @ matrix) ** 2, t]),
        x=np.append(y, prior.mean),
        Sigma=scipy.linalg.block_diag(noise, prior.cov),
        dt=0.4,
        unbiased=exploration == "paper",
    )
    mixture = jax.jit(lambda state: method.step(state, problem))(state)[0].mixture
    for found, wanted in zip((mixture.weights, mixture.means, mixture.covariances), expected):
        np.testing.assert_allclose(found, wanted, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("dim", "x64", "tolerance"), [(128, True, 1e-6), (128, False, 1e-2), (1280, True, 1e-6)]
)
@slow
def test_linear_problem_is_exact(dim, x64, tolerance):
    with jax.enable_x64(x64):
        problem, mean, cov = linear_problem(dim, 100, noise=1.0)
        method = gmki.GMKI(
            n_components=1, dt=0.95 if dim > 128 else 0.5, n_iterations=6 if dim > 128 else 30
        )
        state, step = (
            method.init(jax.random.key(0), problem),
            jax.jit(lambda s: method.step(s, problem)[0]),
        )
        for _ in range(method.n_iterations):
            state = step(state)
        assert state.mixture.means.dtype == (np.float64 if x64 else np.float32)
        np.testing.assert_allclose(state.mixture.means[0], mean, atol=tolerance)
        np.testing.assert_allclose(state.mixture.covariances[0], cov, atol=tolerance)


@pytest.mark.parametrize("dim", [3, 20])
@quick
@slow
def test_a_condition_number_of_1e9_does_no_harm(dim):
    axes, scales = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0],
        np.logspace(0, 9, dim),
    )
    problem = gmki.Problem(
        lambda t: t @ axes, np.zeros(dim), noise_std=1 / scales, prior=gmki.Normal(np.zeros(dim), 1)
    )
    factor = gmki.solve(problem, gmki.GMKI(n_components=1, n_iterations=40)).mixture.factors[0]
    whitened = np.sqrt(1 + scales**2)[:, None] * (axes.T @ factor)
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(dim), atol=1e-5)


@pytest.mark.parametrize("means", [[-2.43, 1.75], [-2.43, 1.75, -0.9]])
@pytest.mark.parametrize(
    ("case", "published"), [("A", 0.087), ("B", 0.28), ("C", 0.36), ("D", 0.35)]
)
@quick
@slow
def test_reproduces_the_published_errors_in_one_dimension(case, published, means):
    result = gmki.solve(gmki.problems.square_map(case), gmki.GMKI(), init=start_at(means, 4))
    assert grids.square_map(case).l1(result.mixture) == pytest.approx(published, abs=0.03)
    assert result.n_evaluations == 30 * 3 * len(means) and result.history.weights.shape == (
        30,
        len(means),
    )


@pytest.mark.parametrize("case", "AB")
@quick
@slow
def test_two_dimensions_over_twenty_seeds(case):
    grid = grids.bimodal(case)
    assert (
        np.median(
            [grid.l1(m) for m in final_mixtures(gmki.GMKI(), gmki.problems.bimodal(case), 20)]
        )
        <= 0.14
    )


@pytest.mark.parametrize(("x64", "n_iterations"), [(True, 30), (False, 30), (True, 1200)])
@slow
def test_the_circle_ends_in_a_warning(x64, n_iterations):
    with jax.enable_x64(x64):
        result = gmki.solve(
            gmki.problems.circle(), gmki.GMKI(n_components=10, n_iterations=n_iterations)
        )
    assert (
        any("curved ridge or manifold" in warning for warning in result.warnings)
        and not result.reliable
    )
    assert np.isfinite(result.mixture.covariances).all() and np.isfinite(result.mean).all()


@quick
@slow
def test_a_light_component_beside_a_heavy_one_stays_sound():
    problem = linear_problem(30, 5)[0]
    start = gmki.GaussianMixture([1, 1e-10], np.zeros((2, 30)), [np.eye(30), 0.3 * np.eye(30)])
    mixture = gmki.GMKI().step(gmki.GMKI().init(0, problem, start), problem)[0].mixture
    assert np.linalg.eigvalsh(mixture.covariances).min() > 0.01


@quick
def test_overflow_is_flagged_and_never_nan():
    problem = gmki.Problem(lambda t: jnp.exp(t**2), [1.0], noise_std=1, prior=gmki.Normal(0, 1))
    state, info = gmki.GMKI().step(
        gmki.GMKI().init(0, problem, start_at([0.1, 100], 0.01)), problem
    )
    assert info.broke_down.tolist() == [False, True] and info.n_failed == 3
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


@quick
@slow
def test_a_schedule_sets_each_step():
    problem, _, cov = linear_problem(2, 3)
    schedule = optax.linear_schedule(0.6, 0.1, 5)
    result = gmki.solve(problem, gmki.GMKI(n_components=1, n_iterations=4, dt=schedule))
    left = np.prod([1 - float(schedule(i)) for i in range(4)])
    precision = left * np.eye(2) + (1 - left) * np.linalg.inv(cov)
    np.testing.assert_allclose(np.linalg.inv(result.mixture.cov), precision, rtol=1e-6)
