import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki
from gmki_jax.model.space import Space
from tests.helpers import slow

PAIRS = [
    (gmki.Normal(3, 2), stats.norm(3, 2)),
    (gmki.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (gmki.Uniform(0, 1e-3), stats.uniform(0, 1e-3)),
    (stats.beta(2, 5), stats.beta(2, 5)),
    (stats.gamma(a=3, scale=2), stats.gamma(3, scale=2)),
]


@pytest.mark.parametrize(
    "method", [gmki.Auto(), gmki.GMKI(n_components=1), gmki.DFGMVI(n_components=1)]
)
@pytest.mark.parametrize(("prior", "truth"), PAIRS)
@slow
def test_silent_data_give_back_the_prior(prior, truth, method):
    low, high = truth.support()

    def forward(p):
        assert low < p["x"] < high and np.ndim(p["x"]) == 0
        return 0.0

    result = gmki.solve(
        gmki.Problem(gmki.BlackBox(forward), 0.0, noise_std=1, prior={"x": prior}), method
    )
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
    space = Space(
        {"a": gmki.Uniform(0.1, 0.3), "b": gmki.LogNormal(0, 5), "c": stats.beta(0.5, 0.5)}
    )
    values = np.asarray(
        space.values(convert(np.outer([-1e3, -40, 40, 1e3], np.ones(3))), dtype), float
    )
    assert (values > [0.1, 0, 0]).all() and (values < [0.3, np.inf, 1]).all()


class Parabola(stats.rv_continuous):
    """Known by its density alone."""

    def _pdf(self, x):
        return 3 * x**2


OTHERS = {
    "new": (
        stats.truncate(stats.Normal(mu=1, sigma=2), 0, 4),
        stats.truncnorm(-0.5, 1.5, 1, 2).cdf,
    ),
    "circular": (stats.vonmises(2, 1), stats.vonmises(2, 1).cdf),
    "own": (Parabola(a=0, b=1)(), lambda x: x**3),
    "histogram": (
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])),
        lambda x: np.interp(x, range(4), [0, 0.25, 0.25, 1]),
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_scipy_priors_map_to_their_quantiles(name):
    (prior, cdf), z = OTHERS[name], np.linspace(-4, 4, 41)[:, None] + 0.003
    space = Space({"x": prior})
    np.testing.assert_allclose(stats.norm.ppf(cdf(space.values(z))), z, atol=1e-4)
    np.testing.assert_allclose(space.standard_points(space.values(z, quick=True)), z, atol=1e-6)


def test_a_prior_without_an_inverse_is_not_searched_value_by_value(monkeypatch):
    prior, asked, ppf = stats.vonmises(2), [], stats.rv_continuous.ppf
    monkeypatch.setattr(
        stats.rv_continuous,
        "ppf",
        lambda self, q, *a, **k: asked.append(np.size(q)) or ppf(self, q, *a, **k),
    )
    Space(prior).values(np.linspace(-3, 3, 1000)[:, None])
    assert 0 < sum(asked) < 10


@slow
def test_every_kind_of_prior_takes_every_path(tmp_path):
    prior = {f"p{i}": pair[0] for i, pair in enumerate(PAIRS)} | {
        name: pair[0] for name, pair in OTHERS.items()
    }
    prior |= {
        "angle": gmki.Periodic(0, 1),
        "flat": gmki.Flat(1),
        "fixed": 2,
        "pair": gmki.MultivariateNormal([0, 0], np.eye(2)),
    }
    forward = gmki.BlackBox(
        lambda p: None if p["p3"] > 0.6 else [p["flat"][0], p["fixed"] * p["p0"]], workers=1
    )
    problem = gmki.Problem(forward, [0, 6], noise_std=1, prior=prior)
    result = gmki.solve(
        problem, gmki.GMKI(n_components=1, n_iterations=2), checkpoint=tmp_path / "run"
    )
    loaded = gmki.load(tmp_path / "run")
    assert (
        result.n_failed > 0 and "histogram" in result.first_failure and str(loaded) == str(result)
    )
    for name, values in result.sample(5).items():
        np.testing.assert_allclose(loaded.sample(5)[name], values, rtol=1e-6)
    assert set(loaded.to_arviz(8).posterior.data_vars) == set(prior) - {"fixed"}
    for name in ("new", "own", "histogram", "angle"):
        assert loaded.plot(name, priors=True).axes[0].lines[-1].get_label() == "prior"


def by_quadrature(prior, log_likelihood):
    z = np.linspace(-10, 10, 200_001)
    x = np.where(z < 0, prior.ppf(stats.norm.cdf(z)), prior.isf(stats.norm.sf(z)))
    weights = np.exp(log_likelihood(x) - z**2 / 2)
    mean = np.average(x, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, weights=weights))


@pytest.mark.parametrize(
    ("prior", "model", "y", "noise"),
    [
        (stats.loguniform(1e-12, 1e3), lambda x: x, 4, 1),
        (stats.lognorm(2), lambda x: x / (1 + x), 0.5, 0.1),
        (stats.t(3), np.tanh, 0.5, 0.3),
        (stats.halfcauchy(), lambda x: x, 3, 2),
    ],
)
@slow
def test_wide_and_heavy_priors_come_out_right_in_the_users_units(prior, model, y, noise):
    mean, std = by_quadrature(prior, lambda x: stats.norm.logpdf(y, model(x), noise))
    for seed in range(2):
        result = gmki.solve(
            gmki.Problem(gmki.BlackBox(model), [y], noise_std=noise, prior=prior), seed=seed
        )
        assert result.reliable and abs(result.mean[0] - mean) < 0.05 * std
        assert result.std[0] == pytest.approx(std, rel=0.07)


@slow
def test_a_plateau_that_sets_the_deviation_is_sampled_or_named():
    prior, model = stats.lognorm(2.5), lambda x: x / (1 + x)
    _, std = by_quadrature(prior, lambda x: stats.norm.logpdf(0.5, model(x), 0.1))
    result = gmki.solve(gmki.Problem(gmki.BlackBox(model), [0.5], noise_std=0.1, prior=prior))
    is_named = not result.reliable and "Use quantiles" in result.warnings[0]
    assert is_named or (result.reliable and result.std[0] == pytest.approx(std, rel=0.07))


@pytest.mark.parametrize(("prior", "has_mean"), [(stats.cauchy(), False), (stats.t(1.5), True)])
@slow
def test_a_moment_that_does_not_exist_is_not_reported(prior, has_mean):
    result = gmki.solve(gmki.Problem(gmki.BlackBox(np.tanh), [0.0], noise_std=100, prior=prior))
    assert not result.reliable and "not exist" in result.warnings[-1]
    assert result.std[0] == np.inf and np.isfinite(result.mean[0]) == has_mean
    assert result.quantile(0.9)[0] == pytest.approx(prior.ppf(0.9), rel=0.05)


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
@slow
def test_a_mode_at_the_seam_splits_its_mass(angle):
    forward = gmki.BlackBox(lambda p: [np.cos(p["phase"]), np.sin(p["phase"])])
    prior = {"phase": gmki.Uniform(0, 2 * np.pi)}
    problem = gmki.Problem(forward, [np.cos(angle), np.sin(angle)], noise_std=0.1, prior=prior)
    expected = 1 - stats.vonmises(100).cdf(-angle)
    for seed in range(3):
        phases = gmki.solve(problem, seed=seed).sample(50_000)["phase"]
        assert (phases < np.pi).mean() == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(
    "prior",
    [
        stats.invgamma(0.001, scale=0.001),
        stats.invgamma(0.01),
        stats.gamma(0.001),
        stats.beta(0.01, 1),
    ],
)
def test_a_vague_prior_is_exact_wherever_its_values_can_be_held(prior):
    space, x = Space({"x": prior}), np.geomspace(1e-3, 0.9, 20)[:, None] * [1, 1e-50, 1e50]
    x = x[(prior.cdf(x) > 1e-6) & (prior.sf(x) > 1e-6)][:, None]
    z = stats.norm.ppf(prior.cdf(x))
    for values in (space.values, jax.jit(space.values)):
        np.testing.assert_allclose(values(z), x, rtol=1e-4)
        assert np.isfinite(values(np.linspace(-30, 30, 99)[:, None])).all()
    assert (space.tail_indices[1] < 1) == (prior.dist.name == "invgamma")
