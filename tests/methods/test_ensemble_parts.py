"""EnsembleGMKI's algebra against dense textbook formulas, and its sizes under caps."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import gmki_jax as gmki
from gmki_jax.methods.ensemble.kalman import error_rank, kalman_update, whitening
from gmki_jax.methods.ensemble.regression import RIDGES, Linearisation, linearise, principal
from gmki_jax.methods.ensemble.sizes import Sizes
from gmki_jax.methods.ensemble.state import FULL, Runs
from gmki_jax.methods.ensemble.subspace import subspace_of
from gmki_jax.methods.interface import Caps

pytestmark = pytest.mark.usefixtures("quick_compiler")


def subspace(prior, n_data=3, noise=1.0):
    statement = gmki.Problem(None, np.zeros(n_data), noise_std=noise, prior=prior).statement
    return subspace_of(statement.space, statement.noise)


@pytest.mark.parametrize("shape", [(5, 9), (140, 200), (200, 140)])
def test_principal_is_an_svd_also_of_a_matrix_with_no_full_rank(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    matrix[:2] = matrix[:, :2] = 0
    u, s, vt = jax.jit(principal)(matrix)
    np.testing.assert_allclose(u * s @ vt, matrix, atol=1e-9)
    np.testing.assert_allclose(np.sort(s)[::-1], np.linalg.svd(matrix)[1], atol=1e-6)


@pytest.mark.parametrize("size", [4, 40])
def test_the_regression_is_a_ridge_and_its_errors_leave_one_out(size):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(24, size))
    points /= np.linalg.norm(points, axis=1, keepdims=True)  # So all runs weigh alike.
    residuals = 20 + np.tanh(points @ rng.normal(size=(size, 3)))
    is_own, labels = np.arange(24) < 20, np.full(24, FULL)
    runs = Runs(points, residuals, labels, labels, labels)
    model = jax.jit(linearise)(runs, is_own, is_own, np.full(size, 1 / size), np.eye(3))
    x, y = np.c_[points, np.ones(24)][:20], residuals[:20] - residuals[:20].mean(0)
    fit = lambda ridge, kept: (
        x[kept].T @ np.linalg.solve(x[kept] @ x[kept].T + ridge * np.eye(len(y[kept])), y[kept])
    )
    slope = (model.left @ model.right).T
    ridge = min(RIDGES, key=lambda r: abs(fit(r, slice(None))[:-1] - slope).max())
    np.testing.assert_allclose(slope, fit(ridge, slice(None))[:-1], atol=1e-6)
    errors = [y[i] - x[i] @ fit(ridge, np.arange(20) != i) for i in range(20)]
    np.testing.assert_allclose(model.errors[:20] * 20**0.5, errors, atol=1e-5)
    assert not model.errors[20:].any()


@pytest.mark.parametrize("n_data", [3, 30])
def test_the_update_is_kalmans_with_the_error_added_to_the_noise(n_data):
    rng, own = np.random.default_rng(0), subspace(gmki.Normal(np.zeros(7), 1), n_data)
    left, right, residual = (
        rng.normal(size=(n_data, 5)),
        rng.normal(size=(5, 7)),
        rng.normal(size=n_data),
    )
    errors = rng.normal(size=(12, 2)) @ rng.normal(size=(2, n_data)) / 3
    model = Linearisation(None, left, right, errors, 12.0, None, None)
    new = jax.jit(kalman_update)(model, residual, 3.0, np.zeros(0), np.ones((1, n_data)), own)
    root = jax.jit(lambda: whitening(np.ones(n_data), model, 3.0)(np.eye(n_data)))()
    noise, slope = np.linalg.inv(root @ root.T), left @ right
    np.testing.assert_allclose(np.diag(noise), 1 + (errors**2).sum(0))
    shares = (noise / (errors.T @ errors))[~np.eye(n_data, dtype=bool)]
    np.testing.assert_allclose(shares, 1 - 3 / 12)
    total = noise + slope @ slope.T
    np.testing.assert_allclose(new.shift, -slope.T @ np.linalg.solve(total, residual), atol=1e-9)
    precision = new.directions.T * new.gains @ new.directions
    np.testing.assert_allclose(precision, slope.T @ np.linalg.solve(noise, slope), atol=1e-8)
    exact = multivariate_normal.logpdf(residual, cov=total) + n_data / 2 * np.log(2 * np.pi)
    assert new.log_evidence == pytest.approx(exact)


@pytest.mark.parametrize("groups", [1, 4])
def test_errors_that_move_in_groups_have_that_rank(groups):
    errors = np.repeat(np.random.default_rng(0).normal(size=(2000, groups)), 50, axis=1)
    assert jax.jit(error_rank)(errors) == pytest.approx(groups, rel=0.05)


def test_the_subspace_keeps_every_scalar_and_a_fields_smoothest_axes():
    own = subspace({"u": gmki.GaussianField((90, 90), 20.0), "rate": gmki.LogNormal(0, 1)})
    assert 4096 <= len(own.support) < 5000 and own.spectrum[-1] == pytest.approx(0.5, abs=0.02)
    white = {name: gmki.Normal(np.zeros(size), 1) for name, size in (("a", 3000), ("b", 5000))}
    assert len(subspace(white).support) == 8000


def test_a_dense_prior_is_ordered_by_its_eigenvectors():
    cov = np.exp(-abs(np.subtract.outer(range(20), range(20))) / 5)
    prior = gmki.MultivariateNormal(0, cov)
    own = subspace(prior)
    shapes = own.rotation @ prior.factor.T
    np.testing.assert_allclose(shapes @ shapes.T, np.diag(20 * own.spectrum), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_sizes_stay_within_any_caps_and_use_most_of_them(seed):
    rng = np.random.default_rng(seed)
    for _ in range(200):
        runs, rounds, workers = (int(10 ** rng.uniform(*r)) for r in ((2.3, 4), (0.6, 2), (0, 2.5)))
        sizes = Sizes.of(None, None, None, 1000, Caps(runs, rounds, workers=workers))
        assert sizes.n_iterations < sizes.n_rounds <= rounds
        assert min(0.8 * runs, 512 * min(rounds, 32)) <= sizes.n_members * sizes.n_rounds <= runs
        assert sizes.n_members >= max(6 * sizes.n_components, min(workers, runs // 8))
        uncapped = Sizes.of(None, None, None, 1000, Caps(None, rounds, workers=workers))
        assert uncapped.n_members % workers == 0
