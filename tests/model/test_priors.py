import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki
from gmki_jax.model.space import Space

PAIRS = [
    (gmki.Normal(3, 2), stats.norm(3, 2)),
    (gmki.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (gmki.Uniform(0, 1e-3), stats.uniform(0, 1e-3)),
    (stats.beta(2, 5), stats.beta(2, 5)),
    (stats.gamma(a=3, scale=2), stats.gamma(3, scale=2)),
]


@pytest.mark.parametrize("method", [gmki.Auto(), gmki.GMKI(n_components=1), gmki.DFGMVI(n_components=1)])
@pytest.mark.parametrize(("prior", "truth"), PAIRS)
def test_silent_data_give_back_the_prior(prior, truth, method):
    low, high = truth.support()

    def forward(p):
        assert low < p["x"] < high and np.ndim(p["x"]) == 0
        return 0.0

    result = gmki.solve(gmki.Problem(gmki.BlackBox(forward), 0.0, noise_std=1, prior={"x": prior}), method)
    assert result.n_failed == 0
    assert result.mean["x"] == pytest.approx(truth.mean(), rel=1e-4)
    assert result.std["x"] == pytest.approx(truth.std(), rel=1e-4)
    assert stats.kstest(result.sample(20_000)["x"], truth.cdf).statistic < 0.015


@pytest.mark.parametrize(("prior", "truth"), PAIRS)
def test_maps_are_exact_in_both_tails_and_when_traced(prior, truth):
    space, z = Space({"x": prior}), np.linspace(-7, 7, 57)[:, None] + 0.003
    expected = np.where(z < 0, truth.ppf(stats.norm.cdf(z)), truth.isf(stats.norm.sf(z)))
    np.testing.assert_allclose(space.values(z), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(space.values)(z), expected, rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_values_stay_strictly_inside_the_bounds(dtype, convert):
    space = Space({"a": gmki.Uniform(0.1, 0.3), "b": gmki.LogNormal(0, 5), "c": stats.beta(0.5, 0.5)})
    values = np.asarray(space.values(convert(np.outer([-1e3, -40, 40, 1e3], np.ones(3))), dtype), float)
    assert (values > [0.1, 0, 0]).all() and (values < [0.3, np.inf, 1]).all()


def test_a_dict_keeps_names_shapes_and_correlations():
    cov = np.array([[2.0, 1.2], [1.2, 1.0]])
    prior = {
        "z": gmki.MultivariateNormal([1, 2], cov),
        "a": gmki.Normal(np.zeros((2, 3)), 1),
        "f": gmki.Flat(1),
    }
    problem = gmki.Problem(lambda p: p["f"] + 0 * p["a"][1, 2], [5.0], noise_std=0.5, prior=prior)
    result = gmki.solve(problem, gmki.GMKI(n_components=1))
    draws = result.sample(50_000)
    assert {name: x.shape[1:] for name, x in draws.items()} == {"z": (2,), "a": (2, 3), "f": (1,)}
    np.testing.assert_allclose(np.cov(draws["z"].T), cov, atol=0.04)
    np.testing.assert_allclose(result.std["z"], np.sqrt(np.diag(cov)), rtol=1e-6)
    np.testing.assert_allclose([result.mean["f"], result.std["f"]], [[5], [0.5]], rtol=1e-6)
    assert result.history.means["a"].shape == (30, 1, 2, 3)


@pytest.mark.parametrize("angle", [0.0, 0.05])
def test_a_mode_at_the_seam_splits_its_mass(angle):
    forward = gmki.BlackBox(lambda p: [np.cos(p["phase"]), np.sin(p["phase"])])
    prior = {"phase": gmki.Uniform(0, 2 * np.pi)}
    problem = gmki.Problem(forward, [np.cos(angle), np.sin(angle)], noise_std=0.1, prior=prior)
    expected = 1 - stats.vonmises(100).cdf(-angle)
    for seed in range(3):
        phases = gmki.solve(problem, seed=seed).sample(50_000)["phase"]
        assert (phases < np.pi).mean() == pytest.approx(expected, abs=0.015)
