"""The likelihood in a result, outputs with no data, and guesses in the user's units."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gmki_jax as gmki
from tests.helpers import CHEAP, DATA, assert_same, slow, told

Y, PRIOR = np.array([0.9, 1.4, 0.7, 1.1, 1.3, 0.6]), {"m": gmki.Normal(0, 2)}
LEVEL, LINEAR = gmki.BlackBox(lambda p: np.full(6, p["m"])), gmki.GMKI(n_components=1)
COV = 0.09 * 0.5 ** abs(np.arange(6)[:, None] - np.arange(6))


def left_out(cov, kept=slice(None)):
    """The log density of each observation given the others, with the level integrated out."""
    whole, y = (cov + 4)[kept][:, kept], Y[kept]
    rest = lambda i: stats.multivariate_normal.logpdf(
        np.delete(y, i), cov=np.delete(np.delete(whole, i, 0), i, 1)
    )
    return np.array(
        [stats.multivariate_normal.logpdf(y, cov=whole) - rest(i) for i in range(len(y))]
    )


def pointwise_loo(data):
    found = arviz.loo(data, pointwise=True)
    return found.elpd_i if hasattr(found, "elpd_i") else found.loo_i


@pytest.mark.parametrize("cov", [0.09 * np.eye(6), COV])
def test_loo_agrees_with_the_closed_form_also_for_correlated_and_masked_data(cov):
    noise = {"noise_std": 0.3} if cov is not COV else {"noise_cov": cov}
    for y in (Y, np.ma.array(Y, mask=np.arange(6) == 2)):
        result = gmki.solve(gmki.Problem(LEVEL, y, prior=PRIOR, **noise), LINEAR)
        expected = left_out(cov, ~np.ma.getmaskarray(y))
        np.testing.assert_allclose(pointwise_loo(result.to_arviz()), expected, atol=0.08)


def test_a_users_terms_survive_saving_and_let_arviz_compare(tmp_path):
    terms = lambda y, level, p: jax.scipy.stats.norm.logpdf(y, level, 0.3)
    good = gmki.solve(gmki.Problem(LEVEL, Y, log_likelihood=terms, prior=PRIOR))
    good.save(tmp_path / "result")
    saved = gmki.load(tmp_path / "result")
    for data in (good.to_arviz(2000, 1), saved.to_arviz()):
        np.testing.assert_allclose(pointwise_loo(data), left_out(0.09 * np.eye(6)), atol=0.08)
    assert not hasattr(saved.to_arviz(seed=1), "log_likelihood")
    vague = gmki.solve(gmki.Problem(LEVEL, Y, noise_std=3, prior=PRIOR), LINEAR)
    assert arviz.compare({"vague": vague.to_arviz(), "good": data}).index[0] == "good"


def test_each_run_has_its_likelihood_at_its_best_noise(tmp_path):
    flaky = gmki.BlackBox(lambda p: np.full(6, p["m"] if p["m"] > -3 else np.nan))
    problem = gmki.Problem(flaky, Y, noise_std=gmki.LogNormal(0, 1), prior=PRIOR)
    gmki.solve(problem, max_evaluations=300).save(tmp_path / "result")
    result = gmki.load(tmp_path / "result")
    runs, best = result.runs, result.best
    assert runs.failed.any() and np.array_equal(np.isnan(runs.log_likelihood), runs.failed)
    for i in np.flatnonzero(~runs.failed)[::40]:
        at = lambda log, i=i: stats.norm.logpdf(Y, runs.outputs[i], np.exp(log)).sum()
        log = optimize.minimize_scalar(lambda log, at=at: log**2 / 2 - at(log)).x
        assert runs.log_likelihood[i] == pytest.approx(at(log), abs=0.05)
    assert best.log_likelihood == np.nanmax(runs.log_likelihood)
    assert best.parameters["m"] == best.outputs[0] == pytest.approx(Y.mean(), abs=0.02)
    expected = stats.norm.logpdf(Y, best.outputs, best.parameters["noise_std"]).sum()
    assert best.log_likelihood == pytest.approx(expected)


def test_earlier_files_have_their_likelihoods_or_none():
    result = gmki.load(DATA / "format-3" / "result.npz")
    expected = stats.norm.logpdf([1, 0], result.runs.outputs, 0.1).sum(1)
    np.testing.assert_allclose(result.runs.log_likelihood, expected)
    assert gmki.load(DATA / "format-1" / "result.npz").best is None


def with_forecast(p):
    return {"later": p["m"] ** 2 * np.arange(3), "y": p["m"] * np.ones(6)}


@pytest.mark.parametrize("forward", [with_forecast, gmki.BlackBox(with_forecast)])
def test_a_forecast_comes_back_by_name_and_changes_nothing(forward, tmp_path):
    problem = gmki.Problem(forward, {"y": Y}, noise_std=0.3, prior=PRIOR)
    result = gmki.solve(problem, checkpoint=tmp_path / "run")
    assert_same(gmki.solve(problem, checkpoint=tmp_path / "run"), result)
    assert result.reliable and result.mean["m"] == pytest.approx(6 / 6.0225, abs=0.005)
    for found in (gmki.load(tmp_path / "run"), gmki.solve(problem, reuse=result)):
        for m, outputs in (
            (found.sample(50)["m"], found.predict(50)),
            (found.runs.parameters["m"], found.runs.outputs),
        ):
            np.testing.assert_allclose(outputs["later"][:, 1], m**2, atol=1e-3)
    assert set(result.to_arviz(8).predictions.data_vars) == {"y", "later"} and result.plot_fit()


def with_blobs(t):
    """As is common, a point of zero likelihood has none."""
    if t[0] < -1:
        return -np.inf
    return -((t[0] - 1) ** 2) / 0.02, {"square": t[0] ** 2, "wild": np.sin(1e4 * t[0])}


def test_blobs_are_checked_like_any_prediction(tmp_path):
    problem = gmki.Problem.from_log_likelihood(gmki.BlackBox(with_blobs), gmki.Normal([0], 1))
    result = gmki.solve(problem)
    assert result.reliable and result.mean[0] == pytest.approx(1 / 1.01, abs=0.005)
    with pytest.warns(UserWarning, match="'wild'") as caught:
        squares = result.predict(50)["square"]
    assert "square" not in str(caught[0].message)
    np.testing.assert_allclose(squares, result.sample(50)[:, 0] ** 2, atol=0.01)
    runs = result.runs
    assert np.array_equal(np.isnan(runs.outputs["square"]), runs.log_likelihood == -np.inf)
    assert result.best.outputs["square"] == result.best.parameters[0] ** 2


@slow
def test_blobs_go_through_ask_and_tell_and_reuse(tmp_path):
    problem = gmki.Problem.from_log_likelihood(gmki.BlackBox(with_blobs), gmki.Normal([0], 1))
    result = gmki.solve(problem)
    assert_same(told(problem, with_blobs, tmp_path / "state", batch_size=100), result)
    for earlier in (result, (result.runs.parameters, result.runs.outputs)):
        assert "wild" in gmki.solve(problem, reuse=earlier).runs.outputs


@pytest.mark.parametrize(
    "fn",
    [
        lambda t: (-t @ t, jnp.stack([t[0], 2 * t[1]])),
        gmki.BlackBox(lambda t: (-t @ t, t[0], 2 * t[1])),
        gmki.BlackBox(lambda t: (-(t**2).sum(1), t * [1, 2]), batched=True),
        gmki.BlackBox(lambda t: (-(t**2).sum(1), t[:, 0], 2 * t[:, 1]), batched=True),
        gmki.BlackBox(lambda t: (-(t**2).sum(1), {"extras": t * [1, 2]}), batched=True),
    ],
)
def test_blobs_with_no_names_are_extras(fn):
    problem = gmki.Problem.from_log_likelihood(fn, gmki.Normal([0, 0], 1))
    runs = gmki.solve(problem, max_evaluations=20).runs
    np.testing.assert_allclose(runs.outputs["extras"], runs.parameters * [1, 2])
    np.testing.assert_allclose(runs.log_likelihood, -(runs.parameters**2).sum(1))


NAMED = {"depth": gmki.Uniform(0, 100), "n": 3, "rates": gmki.Ordered(gmki.LogNormal(0, 1), 2)}
GUESS = {"depth": 37.0, "rates": [0.5, 2.0]}


@pytest.mark.parametrize(
    ("prior", "init", "expected"),
    [
        (NAMED, GUESS, [[37, 0.5, 2]]),
        (NAMED, [GUESS, GUESS | {"depth": 5, "n": 3}], [[37, 0.5, 2], [5, 0.5, 2]]),
        (NAMED, {"depth": [1, 2], "rates": [[1, 2], [3, 4]]}, [[1, 1, 2], [2, 3, 4]]),
        (PRIOR, pd.DataFrame({"m": [-3, 2]}), [[-3], [2]]),
        (gmki.LogNormal([0, 0], 1), [3, 4], [[3, 4]]),
        (gmki.Normal([5, 5], 2), np.array([[3, 4], [5, 6]]), [[3, 4], [5, 6]]),
    ],
)
def test_guesses_in_the_users_units_are_run_first(prior, init, expected):
    problem = gmki.Problem(None, [0], noise_std=1, prior=prior)
    for method, step in ((None, 1), (CHEAP, 2 * len(expected[0]) + 1)):
        asked = gmki.Inversion(problem, method, init=init).ask()
        if isinstance(asked, dict):
            asked = np.column_stack([x for name, x in asked.items() if name != "n"])
        np.testing.assert_allclose(asked[::step][: len(expected)], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("init", "cause"),
    [
        (GUESS | {"depth": 120}, "outside the prior"),
        (GUESS | {"rates": [2, 1]}, "outside the prior"),
        ({"depth": 37}, "model takes"),
        ([37, 0.5, 2], "no names"),
        (GUESS | {"rates": [1, 2, 3]}, "shape"),
        (GUESS | {"n": 4}, "fixed"),
    ],
)
def test_a_faulty_guess_is_refused(init, cause):
    with pytest.raises(ValueError, match=cause):
        gmki.Inversion(gmki.Problem(None, [0], noise_std=1, prior=NAMED), init=init)
