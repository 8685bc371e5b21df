"""A likelihood's misfits and derivatives on the host, against JAX's through the prior's map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import gmki_jax as gmki

Y, PRIOR = (
    np.array([[0.5, 1.5, -1], [2, 0, 1]]),
    {"a": gmki.LogNormal(0, 1), "b": gmki.Normal(0, 2)},
)
NOISES = {
    "levels": {"noise_std": gmki.LogNormal(np.zeros((2, 1)), 0.5)},
    "a tabulated level": {"noise_std": stats.gamma(3)},
    "the user's": {
        "log_likelihood": lambda y, g, p: norm.logpdf(y, g, p["s"]),
        "noise_prior": {"s": gmki.Uniform(0.5, 3)},
    },
}


@pytest.fixture(params=NOISES)
def likelihood(request):
    statement = gmki.Problem(None, Y, prior=PRIOR, **NOISES[request.param]).statement
    return statement.likelihood(statement.data.layout)


def test_the_curvature_is_the_hessian_for_a_linear_model(likelihood):
    rng, space = np.random.default_rng(0), likelihood.space
    row, jacobian = 2 * rng.normal(size=6), rng.normal(size=(6, 2))
    z = 0.3 * rng.normal(size=space.dim)
    misfit = lambda y: likelihood.traced(row + jacobian @ y[:2], space.standard_values(z + y))
    both = jax.jit(lambda y: (misfit(y), jax.grad(misfit)(y), jax.hessian(misfit)(y)))
    value, gradient, hessian = map(np.asarray, both(jnp.zeros(space.dim)))
    found = likelihood.curvature(row, jacobian, z)
    assert likelihood.misfits(row[None], z[None])[0] == pytest.approx(value)
    np.testing.assert_allclose(found.gradient, gradient, rtol=1e-5)
    for block in (np.s_[:2, :2], np.s_[2:, 2:]):
        np.testing.assert_allclose((found.rows.T @ found.rows)[block], hessian[block], 1e-4, 1e-6)
    first, second = likelihood.noise_derivatives(row[None], z[None])
    np.testing.assert_allclose(first[0], gradient[2:], rtol=1e-5)
    np.testing.assert_allclose(second[0], hessian[2:, 2:], 1e-4, 1e-6)


@pytest.mark.parametrize("rank", [1, 6])
def test_restricted_misfits_are_those_of_the_whole_outputs(likelihood, rank):
    rng = np.random.default_rng(0)
    offset, basis = rng.normal(size=6), rng.normal(size=(rank, 6))
    coefficients, z = rng.normal(size=(9, rank)), rng.normal(size=(9, likelihood.space.dim))
    restricted = likelihood.restricted(offset, basis)
    expected = likelihood.misfits(offset + coefficients @ basis, z)
    np.testing.assert_allclose(restricted.misfits(coefficients, z), expected)
    np.testing.assert_allclose(jax.jit(jax.vmap(restricted.misfit))(coefficients, z), expected)
