"""The low-rank mixture against the dense one that its formula gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.mixtures.low_rank import LowRankMixture
from gmki_jax.model.priors.roots import DenseRoot


def pair(seed, is_dense):
    rng, support = np.random.default_rng(seed), np.array([5, 0, 2, 3])
    scale = np.tril(0.3 * rng.normal(size=(6, 6)), -1) * is_dense + np.diag(rng.uniform(1, 2, 6))
    directions = np.linalg.qr(rng.normal(size=(2, 4, 3)))[0].mT
    gains, means = 10 ** rng.uniform(-1, 2, (2, 3)), rng.normal(size=(2, 6))
    whole = directions @ np.eye(6)[support]
    covs = scale @ np.linalg.inv(np.eye(6) + whole.mT * gains[:, None] @ whole) @ scale.T
    given = scale if is_dense else np.diag(scale)
    low_rank = LowRankMixture(np.log([0.3, 0.7]), means, given, support, directions, gains)
    return low_rank, gmki.GaussianMixture([0.3, 0.7], means, covs)


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_it_has_the_dense_ones_moments_density_and_marginals(seed, is_dense):
    found, dense = pair(seed, is_dense)
    x, close = dense.sample(0, 5), lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9)
    for name in ("weights", "mean", "cov", "covariances", "factors"):
        close(getattr(found, name), getattr(dense, name))
    close(found.log_prob(x), dense.log_prob(x))
    close(found.marginal([4, 0]).cov, dense.marginal([4, 0]).cov)
    close(found.variances(slice(1, 4)), dense.variances(slice(1, 4)))
    close(found.subset(np.array([1])).cov, dense.covariances[1])
    if not is_dense:
        close(found.covariance_norms(), dense.covariance_norms())


def test_variances_through_a_root():
    found, root = pair(0, False)[0], DenseRoot(np.random.default_rng(1).normal(size=(9, 4)))
    found.scale = np.ones(6)
    covs = found.covariances[:, 1:5, 1:5]
    exact = np.diagonal(root.factor @ covs @ root.factor.T, 0, 1, 2)
    np.testing.assert_allclose(found.variances(slice(1, 5), root), exact)


def test_draws_have_its_moments_on_the_host_and_under_jit():
    found, dense = pair(0, True)
    traced = jax.jit(lambda m: (m.sample(0, 40_000), m.log_prob(dense.mean)))
    draws, height = traced(jax.tree.map(jnp.asarray, found))
    assert height == pytest.approx(dense.log_prob(dense.mean))
    for x in (draws, found.sample(0, 40_000)):
        np.testing.assert_allclose(x.mean(0), dense.mean, atol=0.04)
        np.testing.assert_allclose(np.cov(x.T), dense.cov, atol=0.1)
