"""Nested dicts as priors, flat priors, and the parameters at a mixture's points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import gmki_jax as gmki
from tests.helpers import CHEAP, assert_same, slow

TREE = {
    "soil": {"top": {"k": gmki.Normal(1, 2), "layers": 3}, "depth": gmki.Normal([0, 0], 1)},
    "rain": gmki.Normal(0, 1),
}
FLAT = {"k": TREE["soil"]["top"]["k"], "depth": TREE["soil"]["depth"], "rain": TREE["rain"]}
GUESS = {"soil": {"top": {"k": 0.5}, "depth": [0.1, 0.2]}, "rain": 0.3}


def model(p):
    top = p["soil"]["top"]
    return np.array([top["k"] * top["layers"], *p["soil"]["depth"], p["rain"]])


def problem_of(forward=model, prior=TREE):
    return gmki.Problem(gmki.BlackBox(forward), [3, 1, 0, -1], noise_std=0.5, prior=prior)


@pytest.fixture(scope="module")
def result():
    return gmki.solve(problem_of(), CHEAP, init=GUESS)


def test_a_tree_gives_what_the_flat_dict_gives(result):
    flat = problem_of(lambda p: np.array([3 * p["k"], *p["depth"], p["rain"]]), FLAT)
    expected = gmki.solve(flat, CHEAP, init={"k": 0.5, "depth": [0.1, 0.2], "rain": 0.3})
    assert_same(result, expected)
    assert result.mean["soil"]["top"] == {"k": expected.mean["k"]}
    np.testing.assert_array_equal(result.sample(3)["soil"]["depth"], expected.sample(3)["depth"])
    shape = jax.tree.structure(result.mean)
    others = result.std, result.quantile(0.5), result.modes[0].mean, result.runs.parameters
    assert all(jax.tree.structure(other) == shape for other in others)
    assert "soil.top.k" in str(result)


def test_a_tree_is_saved_resumed_and_reused(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = gmki.load(tmp_path / "result.npz")
    jax.tree.map(np.testing.assert_array_equal, loaded.sample(2), result.sample(2))
    for reuse in (loaded, (result.runs.parameters, result.runs.outputs)):
        again = gmki.solve(problem_of(), CHEAP, reuse=reuse)
        assert len(again.runs.failed) >= result.n_evaluations + again.n_evaluations - 4
    gmki.solve(problem_of(), CHEAP, checkpoint=tmp_path / "run.npz", max_rounds=1)
    resumed = gmki.solve(problem_of(), CHEAP, checkpoint=tmp_path / "run.npz")
    assert_same(resumed, gmki.solve(problem_of(), CHEAP))


def test_a_batch_of_runs_comes_as_a_tree():
    asked = gmki.Inversion(problem_of(), CHEAP).ask()
    count = len(asked["rain"])
    assert asked["soil"]["depth"].shape == (count, 2)
    assert asked["soil"]["top"]["layers"].tolist() == [3] * count


@slow
def test_a_tree_is_plotted_and_exported(result):
    figure = result.plot("soil.top", truths=GUESS)
    assert [ax.get_xlabel() for ax in figure.axes] == ["soil.top.k"]
    assert len([ax for ax in result.plot("soil").axes if ax.get_xlabel()]) == 3
    assert set(result.to_arviz(40).posterior.data_vars) == {"soil.top.k", "soil.depth", "rain"}


def test_a_name_with_a_dot_stays_one_key(tmp_path):
    problem = problem_of(lambda p: p["a.b"] * np.ones(4), {"a.b": gmki.Normal(0, 1)})
    gmki.solve(problem, CHEAP).save(tmp_path / "result.npz")
    assert list(gmki.load(tmp_path / "result.npz").mean) == ["a.b"]


def test_functions_and_likelihoods_get_the_whole_tree():
    prior = {
        "site": {
            "scale": 2.0,
            "level": gmki.Normal(1, 1),
            "x": lambda p: gmki.Normal(p["site"]["level"], p["site"]["scale"]),
            "pair": gmki.PriorTransform(lambda u: {"a": u[0], "b": 3 * u[1]}, 2),
        }
    }
    problem = gmki.Problem(
        lambda p: p["site"]["x"],
        0.0,
        prior=prior,
        noise_prior={"error": {"size": gmki.Normal(5, 1), "floor": 7.0}},
        log_likelihood=lambda y, x, p: (
            x + p["error"]["size"] * p["error"]["floor"] * p["site"]["scale"]
        ),
    )
    x = np.array([1.0, 1, 0, 0, 1])
    site = {"level": 2, "x": 4, "pair": {"a": 0.5, "b": 1.5}}
    assert problem.parameters(x) == {"site": site | {"scale": 2}}
    assert problem.parameters(x, noise=True) == {"site": site, "error": {"size": 6}}
    statement = problem.statement
    assert statement.likelihood(statement.layout).misfits(np.array([[4.0]]), x[None]) == -88


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": {}, "b": gmki.Normal(0, 1)}, r"prior\['a'\] is an empty dict"),
        ({"a": {1: gmki.Normal(0, 1)}}, "strings for keys"),
        ({"a": {"b": "text"}}, r"prior\['a'\]\['b'\] must be one of"),
        ({"a": {"b": 1.0}}, "at least one entry that is a distribution"),
        ({"a": {"b": gmki.Normal(0, 1)}, "a.b": 1.0}, "both called 'a.b'"),
        ({"a": {"b": gmki.Normal(0, 1), "c": lambda p: gmki.Normal(p["b"], 1)}}, "whole path"),
    ],
)
def test_faulty_trees_are_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problem_of(prior=prior)


def test_parameters_keep_leading_axes_and_are_pure():
    prior = {"a": {"rate": gmki.LogNormal(0, 2)}, "u": gmki.GaussianField((3, 2), 1.0), "n": 4}
    problem = gmki.Problem(lambda p: p["a"]["rate"] * p["u"][0], [1, 1], noise_std=1, prior=prior)
    x = np.random.default_rng(0).normal(size=(5, 4, problem.statement.space.dim))
    found = problem.parameters(x)
    assert found["u"].shape == (5, 4, 3, 2) and found["n"].shape == (5, 4)
    np.testing.assert_allclose(found["a"]["rate"], np.exp(2 * x[..., 0]))
    jax.tree.map(np.testing.assert_allclose, jax.jit(problem.parameters)(x), found)
    assert jax.grad(lambda x: problem.parameters(x)["a"]["rate"])(0 * x[0, 0])[0] == 2
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 7\)"):
        problem.parameters(x[..., 1:])


def test_parameters_of_a_scipy_transform_come_from_the_host():
    problem = problem_of(prior=gmki.PriorTransform(scipy.stats.expon.ppf, 4))
    np.testing.assert_allclose(problem.parameters(jnp.zeros(4)), np.log(2))
    with pytest.raises(TypeError, match="cannot trace"):
        jax.jit(problem.parameters)(jnp.zeros(4))


def test_flat_is_one_number_by_default():
    problem = gmki.Problem(lambda p: p["x"], 40.0, noise_std=2, prior={"x": gmki.Flat()})
    result = gmki.solve(problem, gmki.GMKI(n_components=1))
    assert np.shape(result.mean["x"]) == ()
    assert [result.mean["x"], result.std["x"]] == pytest.approx([40, 2], rel=1e-3)
    with pytest.raises(ValueError, match="Uniform"):
        gmki.Flat(low=0, high=1)


@pytest.mark.parametrize("bound", [{"low": 2.0}, {"high": -1.0}])
def test_a_half_line_has_the_density_one(bound):
    space = problem_of(prior=gmki.Flat(**bound)).statement.space
    z = np.linspace(-5, 5, 10_001)[:, None]
    values = space.values(z)
    density = np.exp(-space.prior_misfit(z) - space.log_volume)
    np.testing.assert_allclose(np.gradient(values[:, 0], z[:, 0])[1:-1], density[1:-1], rtol=1e-4)
    np.testing.assert_allclose(space.standard_points(values), z, atol=1e-8)
    assert abs(values - [*bound.values()]).min() < 1e-6
    assert np.isnan(space.standard_points(np.zeros((1, 1))))


@pytest.mark.parametrize("y", [0.1, 1.2, 30.0])
@pytest.mark.parametrize(
    "method", [gmki.Auto(), pytest.param(gmki.Auto(exact_draws=400), marks=slow)]
)
def test_a_half_line_gives_the_truncated_normal(y, method, tmp_path):
    problem = gmki.Problem(gmki.BlackBox(lambda x: -x), [y], noise_std=0.5, prior=gmki.Flat(high=0))
    gmki.solve(problem, method).save(tmp_path / "result.npz")
    result, true = gmki.load(tmp_path / "result.npz"), scipy.stats.truncnorm(-2 * y, np.inf, y, 0.5)
    assert result.reliable
    assert [-result.mean[0], result.std[0]] == pytest.approx([true.mean(), true.std()], abs=0.05)
    assert result.log_evidence == pytest.approx(scipy.stats.norm.logcdf(2 * y), abs=0.1)


@slow
@pytest.mark.parametrize("size", [0.01, 20.0])
def test_a_noise_level_may_be_flat(size):
    y = size * np.random.default_rng(0).normal(size=12)
    model, prior = gmki.BlackBox(lambda p: np.full(12, p["mean"])), {"mean": gmki.Flat()}
    result = gmki.solve(gmki.Problem(model, y, noise_std=gmki.Flat(low=0), prior=prior))
    variance = scipy.stats.invgamma((len(y) - 2) / 2, scale=len(y) * y.var() / 2)
    assert result.reliable
    expected = variance.ppf([0.1, 0.5, 0.9]) ** 0.5
    np.testing.assert_allclose(result.quantile([0.1, 0.5, 0.9])["noise_std"], expected, rtol=0.03)


@pytest.mark.parametrize("y", [0.3, 8.0])
@pytest.mark.parametrize("method", [gmki.GMKI, gmki.DFGMVI, pytest.param(gmki.GMVI, marks=slow)])
def test_the_flows_take_both_parts_of_a_half_line(method, y):
    problem = gmki.Problem(lambda x: x, [y], noise_std=0.02, prior=gmki.Flat(low=0))
    result = gmki.solve(problem, method(n_components=1, dt=0.3, n_iterations=60))
    assert [result.mean[0], result.std[0]] == pytest.approx([y, 0.02], abs=0.003)
