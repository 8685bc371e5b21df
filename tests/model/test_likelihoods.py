"""Unknown noise, the user's own likelihoods and angles, each against a grid or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as density
from scipy import stats

import gmki_jax as gmki
from benchmarks.references.grids import Grid
from tests.helpers import Counted, assert_same, slow, told

X = np.linspace(0, 1, 12)
NOISE = np.random.default_rng(0).standard_normal(12)
PRIOR, LEVEL = {"a": gmki.Normal(0, 1)}, {"s": gmki.LogNormal(-1, 1)}
LINE, OUTLIERS = X + 0.3 * NOISE, X + 0.1 * NOISE + 4 * (np.arange(12) % 5 == 2)
LAGS = abs(X[:, None] - X)


def line(p):
    return p["a"] * X


def correlated(y, g, s):
    return density.multivariate_normal.logpdf(y, g, 0.09 * jnp.exp(-LAGS / s) + 1e-3 * np.eye(12))


# The model, the data, and the log likelihood of (observations, prediction, noise parameter).
KINDS = {
    "Student's t with outliers": (line, OUTLIERS, lambda y, g, s: density.t.logpdf(y, 3, g, s)),
    "counts with zeros": (
        lambda p: np.exp(3 * p["a"] * X),
        [0, 0, 1, 0, 2, 0, 1, 3, 2, 6, 4, 9],
        lambda y, g, s: density.poisson.logpmf(y, s * g),
    ),
    "proportional noise": (
        lambda p: np.exp(p["a"] * X),
        np.exp(X) * (1 + 0.2 * NOISE),
        lambda y, g, s: density.norm.logpdf(y, g, s * g),
    ),
    "censored": (
        line,
        np.maximum(LINE, 0.4),
        lambda y, g, s: jnp.where(
            y > 0.4, density.norm.logpdf(y, g, s), density.norm.logcdf(0.4, g, s)
        ),
    ),
    "correlation length": (line, X + 0.1 * NOISE.cumsum(), correlated),
    "zero over part of the prior": (
        line,
        LINE,
        lambda y, g, s: jnp.where(g < 1.05, density.norm.logpdf(y, g, s), -jnp.inf),
    ),
}


def assert_agrees_with_a_grid(result, model, y, terms, name="s"):
    total = jax.jit(jax.vmap(lambda g, s: terms(jnp.array(y, float), g, s).sum()))

    def log_density(z):
        return total(model({"a": z[:, :1]}), np.exp(z[:, 1] - 1)) + stats.norm.logpdf(z).sum(1)

    grid = Grid(log_density, [(-1.95, 3.05), (-4.5, 5.5)], 200)
    values = np.column_stack([grid.points[:, 0], np.exp(grid.points[:, 1] - 1)])
    mean = grid.masses @ values
    std = np.sqrt(grid.masses @ (values - mean) ** 2)
    assert result.reliable and not result.warnings and result.n_evaluations < 700
    np.testing.assert_allclose(([result.mean["a"], result.mean[name]] - mean) / std, 0, atol=0.04)
    np.testing.assert_allclose([result.std["a"], result.std[name]], std, rtol=0.04)
    assert result.log_evidence == pytest.approx(grid.log_evidence, abs=0.03)


@pytest.mark.parametrize("kind", KINDS)
@slow
def test_likelihoods_agree_with_a_grid(kind):
    model, y, terms = KINDS[kind]

    def forward(p):
        assert set(p) == {"a"}
        return model(p)

    options = {
        "log_likelihood": lambda y, g, p: terms(y, g, p["s"]),
        "noise_prior": LEVEL,
        "prior": PRIOR,
    }
    with jax.enable_x64(False):
        result = gmki.solve(gmki.Problem(gmki.BlackBox(forward), y, **options))
    assert_agrees_with_a_grid(result, model, y, terms)
    assert len(np.unique(result.runs.parameters["a"])) == result.n_evaluations


@pytest.fixture(scope="module")
def unknown_level():
    problem = gmki.Problem(
        gmki.BlackBox(lambda p: p["a"] * X, workers=1), LINE, noise_std=LEVEL["s"], prior=PRIOR
    )
    return problem, gmki.solve(problem)


@slow
def test_an_unknown_level_agrees_with_a_grid(unknown_level):
    assert_agrees_with_a_grid(unknown_level[1], line, LINE, density.norm.logpdf, "noise_std")


@slow
def test_an_unknown_level_survives_saving_at_every_turn(unknown_level, tmp_path):
    problem, expected = unknown_level
    assert_same(told(problem, line, tmp_path / "state"), expected)


@slow
def test_levels_by_column_and_data_set_have_their_conjugate_posteriors():
    rng = np.random.default_rng(0)
    table = np.ma.masked_greater(rng.normal(size=(60, 2)) * [0.1, 2], 3)
    prior = stats.gengamma([[3, 3]], -2)  # The variance is inverse gamma.
    forward = gmki.BlackBox(lambda t: {"table": np.zeros((60, 2)), "one": t})
    noise = {"table": prior, "one": 1}
    result = gmki.solve(
        gmki.Problem(
            forward, {"table": table, "one": [1.0]}, noise_std=noise, prior=gmki.Normal(0, 1)
        )
    )
    variances = stats.invgamma(3 + table.count(0) / 2, scale=1 + (table**2).sum(0).data / 2)
    np.testing.assert_allclose(
        result.quantile([0.1, 0.9])["noise_std_table"][:, 0] ** 2,
        variances.ppf([[0.1], [0.9]]),
        rtol=0.02,
    )
    assert result.reliable and result.mean["theta"] == pytest.approx([0.5], abs=0.02)


@slow
def test_masked_terms_are_left_out_and_a_prediction_may_have_any_shape(tmp_path):
    y = np.ma.masked_invalid(np.append(LINE, np.nan))
    terms = lambda y, g, p: density.norm.logpdf(y, g["slope"] * np.append(X, 1), p["s"])
    problem = gmki.Problem(None, y, log_likelihood=terms, noise_prior=LEVEL, prior=PRIOR)
    result = told(
        problem,
        lambda p: None if p["a"] < -1 else {"slope": p["a"], "spare": np.ones((2, 2))},
        tmp_path / "state",
    )
    assert result.predict(3)["spare"].shape == (3, 2, 2) and result.n_failed > 0
    result.warnings.clear()
    assert_agrees_with_a_grid(result, line, LINE, density.norm.logpdf)


@pytest.mark.parametrize("wrap", [gmki.BlackBox, lambda fn: fn])
@slow
def test_a_log_likelihood_alone_with_a_region_of_zero(wrap):
    def log_likelihood(t):
        return (np if wrap is gmki.BlackBox else jnp).where(
            t[0] > 0.8, -np.inf, -((t[0] - 0.5) ** 2) / 0.18
        )

    result = gmki.solve(gmki.Problem.from_log_likelihood(wrap(log_likelihood), gmki.Normal(0, 1)))
    grid = Grid(lambda x: stats.norm.logpdf(x[:, 0]) - (x[:, 0] - 0.5) ** 2 / 0.18, [(-3, 0.8)])
    assert result.reliable and result.n_failed == 0 and result.sample(5000).max() < 0.83
    np.testing.assert_allclose([result.mean, result.std], [grid.mean, grid.std], atol=0.015)
    assert result.log_evidence == pytest.approx(grid.log_evidence, abs=0.04)


@pytest.mark.parametrize(("angle", "noise"), [(0.0, 0.1), (6.25, 0.3), (3.0, 1.0)])
@slow
def test_a_mode_on_the_seam_is_one_mode(angle, noise):
    forward = gmki.BlackBox(lambda p: [np.cos(p["phase"]), np.sin(p["phase"])])
    prior, y, kappa = (
        {"phase": gmki.Periodic(0, 2 * np.pi)},
        [np.cos(angle), np.sin(angle)],
        noise**-2,
    )
    result, truth = (
        gmki.solve(gmki.Problem(forward, y, noise_std=noise, prior=prior)),
        stats.vonmises(kappa),
    )
    std, mean = np.sqrt(-2 * np.log(truth.expect(np.cos))), result.mean["phase"]
    assert (
        result.reliable
        and len(result.modes) == 1
        and abs(np.exp(1j * mean) - np.exp(1j * angle)) < 0.04 * std
    )
    assert result.std["phase"] == pytest.approx(std, rel=0.03)
    np.testing.assert_allclose(
        result.quantile([0.1, 0.9])["phase"] - mean, truth.ppf([0.1, 0.9]), rtol=0.05
    )
    assert result.log_evidence == pytest.approx(
        np.log(kappa / (2 * np.pi) ** 2) - truth.logpdf(0), abs=0.02
    )
    assert (
        result.runs.parameters["phase"].min() > 0
        and result.runs.parameters["phase"].max() < 2 * np.pi
    )


@pytest.mark.parametrize("hessian", ["exact", "gauss-newton"])
@slow
def test_gmvi_takes_any_jax_problem(hessian):
    terms = lambda y, g, p: density.norm.logpdf(y, g + p["shift"], 0.3)
    problem = gmki.Problem(
        line, LINE, log_likelihood=terms, noise_prior={"shift": gmki.Normal(0, 1)}, prior=PRIOR
    )
    result = gmki.solve(
        problem, gmki.GMVI(n_components=1, n_iterations=60, dt=0.5, hessian=hessian)
    )
    design = np.column_stack([X, np.ones(12)]) / 0.3
    cov = np.linalg.inv(np.eye(2) + design.T @ design)
    np.testing.assert_allclose(list(result.mean.values()), cov @ design.T @ LINE / 0.3, atol=1e-6)
    np.testing.assert_allclose(result.mixture.cov, cov, atol=1e-6)


@pytest.mark.parametrize("method", [gmki.GMKI(), gmki.DFGMVI()])
def test_the_kalman_methods_refuse_and_name_auto(method):
    problem = gmki.Problem(line, LINE, noise_std=LEVEL["s"], prior=PRIOR)
    for start in (lambda: gmki.solve(problem, method), lambda: method.init(0, problem)):
        with pytest.raises(TypeError, match="Auto"):
            start()


def squares(y, g, p):
    return -((y - g) ** 2)


@pytest.mark.parametrize("wrap", [gmki.BlackBox, lambda fn: fn])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihood": lambda y, g, p: stats.norm.logpdf(y, g)}, "cannot trace"),
        ({"log_likelihood": lambda y, g, p: 0.0 if g[0] > 0 else -1.0}, "cannot trace"),
        ({"log_likelihood": lambda y, g: g}, "cannot trace"),
        ({"log_likelihood": lambda y, g, p: g * p["sigma"]}, "KeyError"),
        ({"log_likelihood": lambda y, g, p: (y - g)[:3]}, "has shape"),
        ({"log_likelihood": lambda y, g, p: y[:, None] - g[None]}, "has shape"),
        ({"log_likelihood": lambda y, g, p: -((y - p["a"]) ** 2)}, "ignores the prediction"),
        (
            {
                "log_likelihood": lambda y, g, p: density.gamma.logcdf(y, p["s"] * g**2),
                "noise_prior": LEVEL,
            },
            "cannot differentiate",
        ),
        (
            {"log_likelihood": lambda y, g, p: jax.lax.while_loop(lambda x: x[0] > 1, jnp.sqrt, g)},
            "cannot differentiate",
        ),
        ({"log_likelihood": squares, "noise_prior": PRIOR}, "'a' names both"),
        ({"log_likelihood": squares, "noise_std": 1}, "exactly one"),
        ({"noise_std": 1, "noise_prior": LEVEL}, "noise_prior"),
        ({"noise_std": gmki.Normal(1, 0.1)}, "negative"),
        ({"noise_std": stats.uniform(-1, 3)}, "negative"),
        ({"noise_std": gmki.LogNormal([0, 0], 1)}, "shape"),
        (
            {
                "log_likelihood": lambda y, g, p: squares(y, g, p).sum(),
                "observations": np.ma.masked_less(X, 0.2),
            },
            "masked",
        ),
    ],
)
def test_bad_noise_is_refused_before_any_run(options, message, wrap):
    with pytest.raises((TypeError, ValueError), match=message):
        gmki.Problem(wrap(line), **{"observations": LINE, "prior": PRIOR} | options)


@slow
def test_a_likelihood_that_gives_nan_is_not_blamed_on_the_model():
    def solved(floor):
        terms = lambda y, g, p: density.norm.logpdf(y, g, 0.3) + 0 * jnp.log(g[-1] - floor)
        return gmki.solve(
            gmki.Problem(gmki.BlackBox(Counted(line)), LINE, log_likelihood=terms, prior=PRIOR),
            max_evaluations=600,
        )

    for floor, reliable in ((-1, True), (0.9, False)):
        result = solved(floor)
        assert (
            result.n_failed == 0
            and result.reliable == reliable
            and "log_likelihood was NaN" in result.warnings[-1]
        )
    with pytest.raises(gmki.InversionError, match="log_likelihood is NaN for every run"):
        solved(100)


@pytest.mark.parametrize("alone", [True, False])
def test_huge_negative_numbers_are_zero_likelihood(alone):
    def first_rounds(zero):
        def terms(xp, a):
            return xp.where(a > 0.8, zero, -((a - 0.75) ** 2) / 0.02)

        problem = gmki.Problem.from_log_likelihood(
            gmki.BlackBox(lambda p: terms(np, p["a"])), PRIOR
        )
        if not alone:
            likelihood = lambda y, g, p: terms(jnp, g)
            problem = gmki.Problem(
                gmki.BlackBox(lambda p: p["a"]), 0, log_likelihood=likelihood, prior=PRIOR
            )
        return gmki.solve(problem, max_evaluations=70).runs.parameters["a"]

    expected = first_rounds(-np.inf)
    assert (expected > 0.8).any()
    for zero in (-1e30, -1e100, -1e300):
        np.testing.assert_array_equal(first_rounds(zero), expected)


@pytest.mark.parametrize("size", [0.01, 0.001])
@slow
def test_a_vague_inverse_gamma_level_agrees_with_a_grid(size):
    y, level = 2 + 0.3 * NOISE, stats.invgamma(size, scale=size)
    model = gmki.BlackBox(lambda p: np.full(12, p["a"]))
    result = gmki.solve(gmki.Problem(model, y, noise_std=level, prior=PRIOR))

    def log_density(x):
        fit = stats.norm.logpdf(y, x[:, :1], x[:, 1:]).sum(1)
        return fit + stats.norm.logpdf(x[:, 0]) + level.logpdf(x[:, 1])

    grid = Grid(log_density, [(1, 3), (0, 2)])
    assert result.reliable and result.log_evidence == pytest.approx(grid.log_evidence, abs=0.03)
    np.testing.assert_allclose((list(result.mean.values()) - grid.mean) / grid.std, 0, atol=0.05)
    np.testing.assert_allclose(list(result.std.values()), grid.std, rtol=0.05)
