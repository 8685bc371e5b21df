import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gmki_jax import GaussianMixture
from gmki_jax.mixtures.low_rank import LowRankMixture
from gmki_jax.mixtures.modes import clusters
from tests.helpers import random_mixture, slow, start_at

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("dim", [1, 3, 128])
def test_density_matches_scipy(dim, convert):
    mixture = random_mixture(3, dim)
    x = np.random.default_rng(1).normal(size=(5, dim))
    parts = zip(mixture.weights, mixture.means, mixture.covariances)
    expected = np.logaddexp.reduce(
        [np.log(w) + multivariate_normal(m, c).logpdf(x) for w, m, c in parts]
    )
    mixture = jax.tree.map(convert, mixture)
    np.testing.assert_allclose(mixture.log_prob(x), expected, rtol=1e-11)
    assert mixture.log_prob(x[0]).shape == ()


def test_density_far_out_and_of_no_points():
    mixture = GaussianMixture([1, 0, 1], [0, 1, 2], [1, 1, 1])
    found = mixture.log_prob([-1e3, 1e200, np.nan])
    np.testing.assert_allclose(found, [-5e5 - np.log(8 * np.pi) / 2, -np.inf, np.nan], rtol=1e-14)
    assert mixture.log_prob(np.empty((0, 1))).shape == (0,)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_draws_have_the_stated_moments(wrap):
    mixture = random_mixture(3, 2, spread=2)
    draws = np.asarray(wrap(lambda key: mixture.sample(key, 200_000))(jax.random.key(0)))
    np.testing.assert_allclose(draws.mean(0), mixture.mean, atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), mixture.cov, atol=0.04)


def test_marginal_takes_the_covariances_submatrix():
    mixture = random_mixture(2, 4)
    marginal = mixture.marginal([3, 1])
    np.testing.assert_allclose(
        marginal.covariances, mixture.covariances[:, [3, 1]][:, :, [3, 1]], atol=1e-13
    )
    np.testing.assert_array_equal(marginal.means, mixture.means[:, [3, 1]])
    for bad in ([4], [0, 0], [], [0.5]):
        with pytest.raises(ValueError, match="indices"):
            mixture.marginal(bad)


def test_keeps_float64_while_x64_is_off():
    with jax.enable_x64(False):
        mixture = GaussianMixture([1], [[1e8 + 0.25]], [[[0.01]]])
        assert mixture.log_prob([1e8 + 0.25]) == pytest.approx(-0.5 * np.log(2 * np.pi * 0.01))
        assert mixture.sample(0, 1000).std() == pytest.approx(0.1, rel=0.1)


def test_can_be_built_and_differentiated_in_traced_code():
    slope = jax.grad(
        lambda m: GaussianMixture(jnp.ones(1), m[None], 4 * jnp.eye(2)[None]).log_prob(jnp.ones(2))
    )
    np.testing.assert_allclose(jax.jit(slope)(jnp.zeros(2)), [0.25, 0.25])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1], [[0.0]], [[[1.0]]]), "shapes"),
        (([-1], [[0.0]], [[[1.0]]]), "weights"),
        (([1], [[np.nan]], [[[1.0]]]), "means"),
        (([1], [[0, 0]], [[[1, 2], [2, 1]]]), "positive definite"),
    ],
)
def test_refuses_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaussianMixture(*arguments)


@pytest.mark.parametrize("pairs_at_once", [1, 1000])
def test_components_group_into_modes(pairs_at_once, monkeypatch):
    monkeypatch.setattr("gmki_jax.mixtures.modes.PAIR_NUMBERS", pairs_at_once)
    assert [
        len(group)
        for group in clusters(start_at([-5.5, -5, -4.5, -4, 4, 4.5, 5, 5.5]), np.zeros(1))
    ] == [4, 4]
    assert len(clusters(start_at(np.arange(20.0)), np.zeros(1))) == 1
    bridged = GaussianMixture([0.5, 1e-4, 0.5], [-6, 0, 6], [1, 9, 1])
    assert len(clusters(bridged, np.zeros(bridged.means.shape[1]))) == 2
    nested = GaussianMixture([0.5, 0.5], [0, 0.3], [1e-6, 1])
    assert len(clusters(nested, np.zeros(nested.means.shape[1]))) == 1


@pytest.mark.parametrize("xp", [np, pytest.param(jnp, marks=slow)])
@pytest.mark.parametrize("kind", ["dense", "low rank"])
def test_a_batch_gives_what_its_members_give(kind, xp):
    members = [random_mixture(4, 2, seed) for seed in range(3)]
    if kind == "low rank":
        narrowed = np.arange(2), np.tile([[[0.6, 0.8]]], (4, 1, 1)), np.arange(4.0)[:, None]
        members = [LowRankMixture(m.log_weights, m.means, np.ones(2), *narrowed) for m in members]
    batch = jax.tree.map(lambda *leaves: xp.stack(leaves), *members)
    x, draws = np.random.default_rng(0).normal(size=(5, 2)), batch.sample(0, 3000)
    for figure in (
        lambda m: m.cov,
        lambda m: m.log_prob(x),
        lambda m: m.log_prob(x[0]),
        lambda m: m.marginal(1).means,
        lambda m: m.marginal([1, 0]).covariances,
    ):
        np.testing.assert_allclose(figure(batch), list(map(figure, members)))
    np.testing.assert_allclose(draws.mean(1), batch.mean, atol=0.1)
    assert abs(np.corrcoef(draws[..., 0])[0, 1]) < 0.06
    own = [member.log_prob(np.asarray(points)) for member, points in zip(members, draws)]
    np.testing.assert_allclose(batch.log_prob(draws), own)
    with pytest.raises(ValueError, match=r"\(3, n, 2\)"):
        batch.log_prob(draws[:2])
