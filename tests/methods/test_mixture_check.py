"""`check_mixture` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.special import i0

import gmki_jax as gmki
from gmki_jax.mixtures.low_rank import LowRankMixture
from tests.helpers import base_problem, slow, start_at

pytestmark = pytest.mark.usefixtures("quick_compiler")


def checked(problem, mixture):
    return jax.jit(lambda mixture: gmki.check_mixture(0, problem, mixture))(mixture)


def squared(noise=0.05, model=jnp.square):
    return gmki.Problem(model, [1.0], noise_std=noise, prior=gmki.Normal([0.3], 1))


def test_a_rough_mixture_is_corrected_in_the_users_units():
    prior = {"a": {"rate": gmki.LogNormal(1, 1)}, "b": gmki.Normal([0, 2], 3)}
    model = lambda p: jnp.append(jnp.log(p["a"]["rate"]), p["b"])
    problem = gmki.Problem(model, [1, 3, 2], noise_std=[1, 3, 3], prior=prior)
    check = checked(problem, start_at([[0.2, 0.2, -0.2]], 0.4))
    rate = scipy.stats.lognorm(0.5**0.5, scale=np.e)
    assert check.passed and check.weights.sum() == pytest.approx(1)
    assert [check.mean["a"]["rate"], check.std["a"]["rate"]] == pytest.approx(
        [rate.mean(), rate.std()], rel=0.06
    )
    np.testing.assert_allclose(
        [check.mean["b"], check.std["b"]], [[1.5, 2], [4.5**0.5] * 2], atol=0.1
    )
    expected = scipy.stats.norm.logpdf([0, 3, 0], 0, 2**0.5 * np.array([1, 3, 3])).sum()
    assert abs(check.log_evidence - expected) < 3 * check.log_evidence_error < 0.05


def test_a_batch_says_which_mixtures_to_trust():
    """The first has both modes with weights that are far off, and the second lacks one. The third
    misses both, but by so little that the pilot runs lead it there."""
    means = np.array([[1, -1], [1, 1], [0.8, -0.8]])[..., None]
    build = lambda m: gmki.GaussianMixture(np.array([1e-9, 1]), m, jnp.full((2, 1, 1), 0.025**2))
    check = jax.jit(jax.vmap(lambda m: gmki.check_mixture(0, squared(), build(m))))(means)
    upper = (check.weights * (check.points[..., 0] > 0)).sum(1)
    is_right = abs(upper - 1 / (1 + np.exp(-0.6))) < 0.02
    assert check.passed[0] and check.passed[2] and (is_right | ~check.passed).all()
    assert check.masses[0, 0] == pytest.approx(upper[0])
    assert not gmki.check_mixture(0, squared(), build(means[1]), 2048).passed


def test_failed_runs_among_the_mixtures_draws_fail_the_check():
    problem = squared(model=lambda x: jnp.where(x > 1.02, jnp.nan, x**2))
    check = checked(problem, start_at([1, -1], 0.025**2))
    assert not check.passed and check.effective_draws > 2000 and check.n_failed > 300
    assert np.isfinite(check.mean) and not check.weights[check.points[:, 0] > 1.02].any()


@pytest.mark.parametrize("variance", [0.1, pytest.param(2.0, marks=slow)])
def test_an_angle_on_its_seam(variance):
    problem = gmki.Problem.from_log_likelihood(
        lambda a: -4 * jnp.cos(a[0]), gmki.Periodic([-np.pi], [np.pi])
    )
    check = checked(problem, start_at([3**0.5], variance))
    assert check.passed and np.cos(check.mean[0]) < -0.999
    assert check.std[0] == pytest.approx(
        scipy.stats.circstd(scipy.stats.vonmises.rvs(4, size=10**5, random_state=0)), rel=0.04
    )
    assert check.log_evidence == pytest.approx(np.log(i0(4)), abs=0.04)


@slow
def test_a_low_rank_mixture_and_a_correlated_prior():
    cov, y = np.array([[2, 1], [1, 2.0]]), np.array([1.0, -1])
    problem = gmki.Problem(lambda t: t, y, noise_std=2, prior=gmki.MultivariateNormal([0, 0], cov))
    check = checked(problem, LowRankMixture.around(np.zeros((2, 2)), np.linalg.cholesky(cov)))
    total = cov + 4 * np.eye(2)
    np.testing.assert_allclose(check.mean, cov @ np.linalg.solve(total, y), atol=0.05)
    expected = scipy.stats.multivariate_normal.logpdf(y, cov=total)
    assert check.passed and check.log_evidence == pytest.approx(expected, abs=0.02)


def test_a_batch_has_no_triangular_solves_that_could_wait_for_each_other():
    check = lambda m: gmki.check_mixture(0, squared(), start_at(np.ones(3)), 100).mean + m
    text = jax.jit(jax.vmap(check)).lower(np.zeros(2)).as_text()
    assert "lapack" in text and "trsm" not in text


def test_mistakes():
    one = start_at([1.0])
    with pytest.raises(TypeError, match="JAX forward model"):
        gmki.check_mixture(0, base_problem(), one)
    with pytest.raises(ValueError, match="batch of mixtures"):
        gmki.check_mixture(0, squared(), jax.tree.map(lambda leaf: np.stack([leaf] * 2), one))
    with pytest.raises(ValueError, match="n_draws must be at least"):
        gmki.check_mixture(0, squared(), one, 3)
