"""Input as people have it: labelled, tied, on a bound, or with more in it than is needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import xarray as xr
from scipy.special import ndtri

import gmki_jax as gmki
from gmki_jax.model.parameters import read_guesses
from gmki_jax.running.reuse import reused
from tests.helpers import CHEAP, slow

U = gmki.Uniform


def problem_of(prior, observations=0.0, model=None, **noise):
    return gmki.Problem(model, observations, prior=prior, **noise or {"noise_std": 1.0})


def series(**entries):
    return pd.Series(entries, dtype=float)


@pytest.mark.parametrize(
    ("prior", "at_one"),
    [
        (lambda: gmki.Normal(series(k=1, s=10), series(s=2, k=0.1)), [1.1, 12]),
        (lambda: gmki.LogNormal(series(k=0, s=1), series(s=2, k=1)), np.exp([1, 3])),
        (
            lambda: U(series(k=0, s=10), series(s=20, k=1)),
            np.array([0, 10]) + [0.8413447, 8.413447],
        ),
        (lambda: scipy.stats.norm(series(k=1, s=10), scale=series(s=2, k=0.1)), [1.1, 12]),
        (
            lambda: gmki.Normal(
                xr.DataArray([1, 10], {"name": ["k", "s"]}),
                xr.DataArray([2, 0.1], {"name": ["s", "k"]}),
            ),
            [1.1, 12],
        ),
        (
            lambda: gmki.MultivariateNormal(
                series(k=1, s=10), pd.DataFrame([[0, 4], [0.01, 0]], ["s", "k"], ["k", "s"])
            ),
            [1.1, 12],
        ),
    ],
)
def test_a_priors_arguments_are_matched_by_label(prior, at_one):
    np.testing.assert_allclose(problem_of({"x": prior()}).parameters(np.ones(2))["x"], at_one)


def test_labels_that_a_priors_argument_lacks_are_named():
    with pytest.raises(ValueError, match="std match those of mean only in part: it lacks 's'"):
        gmki.Normal(series(k=1, s=10), series(k=1, z=1))


@pytest.mark.parametrize(
    "dependent",
    [
        lambda p: U(p["a"], p["b"]),
        lambda p: gmki.Ordered(U(p["a"], p["b"]), 2),
        lambda p: gmki.Normal(0, p["b"] - p["a"]),
    ],
)
def test_a_conditional_prior_that_is_seldom_invalid_is_refused(dependent):
    with pytest.raises(ValueError, match="keep its bounds in order"):
        problem_of({"a": gmki.Normal(0, 1), "b": gmki.Normal(3.9, 1), "x": dependent})


def test_bounds_that_cross_only_far_out_are_not_turned_round():
    problem = problem_of({"a": gmki.Normal(0, 1), "x": lambda p: U(p["a"], 4.5)})
    x = np.array([[4.4, 0], [4.6, 0]])
    for found in (problem.parameters(x), jax.jit(problem.parameters)(x)):
        np.testing.assert_allclose(found["x"], [4.45, np.nan])


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_function_may_tie_numbers_to_earlier_entries(xp):
    prior = {
        "k": gmki.Normal(5, 2),
        "pair": lambda p: xp.array([0.1, 2]) * p["k"],
        "x": lambda p: gmki.Normal(p["pair"][1], 1),
    }
    found = problem_of(prior).parameters(np.array([[1.0, 3, -3, 1], [0, 1, 1, 0]]))
    np.testing.assert_allclose(found["pair"], [[0.7, 14], [0.5, 10]])
    np.testing.assert_allclose(found["x"], [15, 10])


@pytest.mark.parametrize(
    ("prior", "guess"),
    [
        (U([0, 0], [3, 1]), [3, 0]),
        (gmki.LogNormal([0, 0], 1), [0, 2]),
        (gmki.Flat(2, low=1), [1, 7]),
        (scipy.stats.expon([0, 0]), [0, 0.5]),
        (scipy.stats.dirichlet([1, 1, 1]), [0, 0.4, 0.6]),
        (gmki.Ordered(U(0, 1), 2), [0.3, 0.3]),
        (gmki.PriorTransform(lambda u: 4 * u, 2), [4, 1]),
    ],
)
def test_a_guess_on_a_bound_starts_just_inside(prior, guess):
    problem = problem_of(prior)
    start = read_guesses(guess, problem.statement.space).means[0]
    np.testing.assert_allclose(problem.parameters(start), guess, atol=1e-4)
    with pytest.raises(ValueError, match="outside the prior"):
        read_guesses(np.array(guess) - 5, problem.statement.space)


DAYS = pd.date_range("2020-01-01", periods=30)


@pytest.mark.parametrize(
    ("labels", "seen"),
    [
        (DAYS, [22, 3, 10]),
        (DAYS, [3, 3, 10]),
        (pd.Index([f"well {i}" for i in range(30)]), [7]),
        (pd.Index(np.arange(3000) * 0.1), [2999, 0, 1501]),
    ],
)
def test_outputs_and_noise_may_have_more_labels_than_the_data(labels, seen):
    everything = pd.Series(np.arange(len(labels)) + 1.0, labels)
    statement = problem_of(U(0, 1), everything.iloc[seen], noise_std=2 * everything).statement
    np.testing.assert_array_equal(statement.layout.row(everything, "output"), np.add(seen, 1))
    np.testing.assert_array_equal(statement.noise.std, 2 * np.add(seen, 1))


def test_a_covariance_may_be_sparse_or_cover_more_labels():
    cov = 2 * np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1)
    sparse = problem_of(U(0, 1), np.zeros(4), noise_cov=scipy.sparse.csr_array(cov))
    np.testing.assert_array_equal(sparse.statement.noise.cov, cov)
    some = problem_of(U(0, 1), series(c=0, b=0), noise_cov=pd.DataFrame(cov, [*"abcd"], [*"abcd"]))
    np.testing.assert_array_equal(some.statement.noise.cov, [[2, 1], [1, 2]])


@pytest.mark.parametrize("names", [range(6), [f"run {i}" for i in range(6)]])
@pytest.mark.parametrize(
    "orders", [([3, 1, 2, 5, 0, 4],) * 2, ([3, 1, 2, 5, 0, 4], [1, 0, 5, 2, 4, 3])]
)
def test_the_tables_of_reused_runs_are_matched_by_row(names, orders):
    a = pd.Series(np.linspace(-1, 1, 6), list(names))
    parameters, outputs = pd.DataFrame({"a": a}), pd.DataFrame(np.outer(a, [1, 2]), list(names))
    statement = problem_of({"a": gmki.Normal(0, 1)}, [0, 0]).statement
    archive = reused((parameters.iloc[orders[0]], outputs.iloc[orders[1]]), statement).archive
    np.testing.assert_allclose(archive.outputs(), archive.points * [1, 2])


@pytest.mark.parametrize(
    ("blobs", "expected"),
    [
        (lambda v: (v[0], 2 * v), {"extras_0": 1, "extras_1": [2, 4]}),
        (lambda v: ("ok", v[1]), {"extras_1": 2}),
        (lambda v: (np.array((v[1], 3), [("a", "f8"), ("n", "i4")]),), {"a": 2, "n": 3}),
        (lambda v: ({"fit": {"a": v[1]}, "solver": object()},), {"fit.a": 2}),
        (lambda v: (v[0], v[1]), {"extras": [1, 2]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The log likelihood returns a")
def test_the_numbers_of_any_blob_are_kept(blobs, expected):
    statement = gmki.Problem.from_log_likelihood(None, U([0, 0], 3)).statement
    output = (-1.0, *blobs(np.array([1.0, 2])))
    layout, outputs = statement.read_layout(statement.layout, [output], 1, "output")
    found = layout.split(layout.rows(outputs, 1, "output")[0])
    assert {key: x.tolist() for key, x in found.items()} == {"log_likelihood": -1} | expected


def test_only_a_coordinate_with_nothing_but_steps_is_discrete():
    flagged = problem_of(gmki.PriorTransform(lambda u: np.append(u, u[0] > u[1]), 2))
    assert flagged.parameters(np.array([1.0, 0, 0]))[2] == 1
    with pytest.raises(TypeError, match="discrete"):
        problem_of(gmki.PriorTransform(lambda u: [u[0], 2 * u[0], np.floor(3 * u[1])], 2))


def test_a_family_that_raises_in_its_far_tail_is_used_up_to_there():
    class Fragile(scipy.stats.rv_continuous):
        _pdf, _ppf = staticmethod(scipy.stats.norm.pdf), staticmethod(ndtri)

        def _isf(self, q):
            if (q < 1e-20).any():
                raise OverflowError
            return -ndtri(q)

    space = problem_of(Fragile()()).statement.space
    np.testing.assert_allclose(
        space.standard_values(np.array([[-10.0], [3], [7]]))[:, 0], [-10, 3, 7]
    )


def test_a_blank_error_bar_beside_a_masked_observation():
    y, bars, prior = gmki.masked([1.0, np.nan]), np.array([0.5, np.nan]), gmki.Normal([0, 0], 1)
    terms = lambda y, fit, p: jax.scipy.stats.norm.logpdf(y, fit, bars * p.get("scale", 1))
    statement = problem_of(prior, y, lambda t: t, log_likelihood=terms).statement
    found = statement.likelihood(statement.layout).curvature(np.zeros(2), np.eye(2), np.zeros(2))
    np.testing.assert_allclose(
        [found.gradient, (found.rows**2).sum(0)], [[-4, 0], [4, 0]], atol=1e-9
    )
    with pytest.raises(ValueError, match=r"masked observations at index \[1\]"):
        problem_of(prior, y, log_likelihood=terms, noise_prior={"scale": U(1, 2)})


BASIS = np.random.default_rng(0).standard_normal((800, 3)) / 3


@pytest.mark.parametrize(
    ("field", "count"),
    [(lambda x: 1 + x, 3), (np.exp, 3), (np.tanh, 800), (lambda x: np.minimum(x, 5), 800)],
)
def test_a_truncated_expansion_has_a_coordinate_for_each_term(field, count):
    problem = problem_of(gmki.PriorTransform(lambda u: field(BASIS @ ndtri(u)), 3))
    z = np.pad([0.3, -1, 2], (0, count - 3))
    np.testing.assert_allclose(problem.parameters(z), field(BASIS @ z[:3]), atol=1e-9)


@slow
def test_a_truncated_log_normal_field_gets_the_checked_answer(tmp_path):
    prior = {"k": gmki.PriorTransform(lambda u: np.exp(BASIS @ ndtri(u)).reshape(40, 20), 3)}
    model, y = gmki.BlackBox(lambda p: np.log(p["k"][0, :5])), BASIS[:5].sum(1)
    gmki.solve(problem_of(prior, y, model, noise_std=0.2)).save(tmp_path / "field.npz")
    result, seen = gmki.load(tmp_path / "field.npz"), BASIS[:5] / 0.2
    cov = np.linalg.inv(np.eye(3) + seen.T @ seen)
    logs, variances = BASIS @ cov @ seen.T @ y / 0.2, (BASIS @ cov * BASIS).sum(1)
    assert result.reliable and result.n_evaluations < 1000
    np.testing.assert_allclose(result.mean["k"].ravel(), np.exp(logs + variances / 2), rtol=0.03)
    again = gmki.solve(problem_of(prior, y, model), CHEAP, reuse=result, init=result.mean)
    assert len(again.runs.failed) > result.n_evaluations


@pytest.mark.parametrize("wrap", [gmki.BlackBox, lambda model: model])
def test_a_dict_of_outputs_for_an_array_of_data_is_told_what_to_do(wrap):
    model = wrap(lambda t: {"seen": t, "forecast": 2 * t})
    with pytest.raises((TypeError, ValueError), match="give the observations as a dict"):
        gmki.solve(gmki.Problem(model, [1.0, 2.0], noise_std=1, prior=gmki.Normal([0, 0], 1)))
