"""Problems that are built while JAX is tracing their data, noise or prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.stats import multivariate_normal

import gmki_jax as gmki
from tests.helpers import slow

pytestmark = pytest.mark.usefixtures("quick_compiler")

PRIOR, Y = gmki.Normal([0, 0], 1), np.array([0.5, -1.0])
COV = np.array([[0.5, 0.2], [0.2, 0.3]])


def log_likelihood(problem, outputs):
    statement = problem.statement
    likelihood = statement.likelihood(statement.layout)
    return likelihood.log_normaliser - likelihood.traced(outputs, jnp.zeros(2))


@pytest.mark.parametrize(
    ("name", "noise", "cov"),
    [
        ("noise_std", 0.5, 0.25 * np.eye(2)),
        ("noise_std", np.array([0.5, 2]), np.diag([0.25, 4])),
        ("noise_cov", COV, COV),
    ],
)
def test_traced_data_and_noise_give_the_normal_density(name, noise, cov):
    build = lambda y, noise: gmki.Problem(lambda t: t, y, prior=PRIOR, **{name: noise})
    found = jax.jit(lambda *given: log_likelihood(build(*given), jnp.ones(2)))(Y, noise)
    assert found == pytest.approx(multivariate_normal.logpdf(Y, np.ones(2), cov))


def test_a_dict_may_mix_traced_and_masked_data_sets():
    def density(y, noise):
        data = {"a": y, "b": gmki.masked([2.0, np.nan])}
        model = lambda t: {"a": t[0], "b": t}
        problem = gmki.Problem(model, data, noise_std={"a": 1, "b": noise}, prior=PRIOR)
        return log_likelihood(problem, jnp.zeros(3))

    expected = scipy.stats.norm.logpdf([3, 2], 0, [1, 0.5]).sum()
    assert jax.jit(density)(3, 0.5) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda y: {"observations": y[:1]}, "shapes are never broadcast"),
        (lambda y: {"noise_std": jnp.tile(y, 2)}, "must be a scalar or have"),
        (lambda y: {"noise_std": None, "noise_cov": y}, r"must have shape \(2, 2\)"),
        (lambda y: {"observations": 1j * y}, "complex"),
        (lambda y: {"observations": gmki.masked(y)}, "very large noise_std"),
        (lambda y: {"prior": {"a": gmki.Normal(y, 1), "b": lambda p: PRIOR}}, "outside jit"),
        (lambda y: {"prior": {"a": PRIOR, "b": y}}, "close over"),
    ],
)
def test_mistakes_are_still_named(options, message):
    usual = {"observations": Y, "noise_std": 1, "prior": PRIOR}
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda y: gmki.Problem(lambda t: t, **usual | options(y)).forward, Y)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize("start", [gmki.solve, gmki.Inversion])
@pytest.mark.parametrize(
    "build",
    [
        lambda y: gmki.Problem(lambda t: t[0], y.sum(), noise_std=1, prior=PRIOR),
        lambda y: gmki.Problem(lambda t: t, Y, noise_std=y.sum(), prior=PRIOR),
        lambda y: gmki.Problem(lambda t: t * y[0], Y, noise_std=1, prior=PRIOR),
    ],
)
def test_the_host_refuses_a_traced_problem(build, start, transform):
    with pytest.raises(TypeError, match="for one data set at a time"):
        transform(lambda y: start(build(y)))(jnp.ones((2, 2)))


@pytest.mark.parametrize(
    "prior",
    [
        lambda m: gmki.Normal(m * jnp.ones(2), 1),
        lambda m: gmki.MultivariateNormal(m * jnp.ones(2), jnp.eye(2)),
        lambda m: {"x": gmki.Normal(m * jnp.ones(2), 1), "other": gmki.Uniform(0, m)},
    ],
)
@pytest.mark.parametrize(
    "method",
    [
        gmki.GMKI(n_components=1),
        pytest.param(gmki.EnsembleGMKI(n_components=1, n_members=24, n_iterations=8), marks=slow),
    ],
)
def test_each_data_set_may_have_a_prior_of_its_own(prior, method):
    def mean(centre):
        model = lambda p: p["x"] if isinstance(p, dict) else p
        problem = gmki.Problem(model, Y, noise_std=1, prior=prior(centre))
        step = lambda state, _: method.step(state, problem)
        state = jax.lax.scan(step, method.init(0, problem), length=method.n_iterations)[0]
        return model(problem.parameters(state.mixture.mean))

    centres = np.array([1.0, 3.0])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(mean))(centres), (centres[:, None] + Y) / 2, atol=0.02
    )


def test_a_prior_with_functions_may_be_built_under_jit():
    def values(y):
        prior = {
            "low": scipy.stats.expon(),
            "x": lambda p: gmki.Uniform(p["low"], p["low"] + 2),
            "cube": gmki.PriorTransform(lambda u: 4 * jnp.sqrt(u), 1),
        }
        return gmki.Problem(lambda p: p["x"], y, noise_std=1, prior=prior).parameters(jnp.zeros(3))

    found = jax.jit(values)(1.0)
    assert [found["x"], *found["cube"]] == pytest.approx([np.log(2) + 1, 8**0.5])
