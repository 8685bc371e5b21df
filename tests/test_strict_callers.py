"""Stating a problem and reading its result bear `numpy.seterr(all="raise")`."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki
from tests.helpers import CHEAP, base_result, slow, start_at


def test_a_prior_with_vanishing_correlations_can_be_stated():
    places = np.arange(30.0)
    cov = np.exp(-((places[:, None] - places) ** 2))
    with np.errstate(all="raise"):
        prior = {
            "dense": gmki.MultivariateNormal(np.zeros(30), cov),
            "field": gmki.GaussianField((40, 40), length=0.01),
        }
        assert "30 observations" in repr(gmki.Problem(None, places, noise_cov=cov, prior=prior))


def test_a_mixtures_density_far_from_a_component():
    with np.errstate(all="raise"):
        found = start_at([0, 100]).log_prob(np.zeros(1))
    assert found == pytest.approx(stats.norm.logpdf(0) - np.log(2))


def test_a_result_reads_the_same(tmp_path):
    def read():
        base_result().save(tmp_path / "result")
        result = gmki.load(tmp_path / "result")
        mode, draws = result.modes[0], [result.sample(9), result.predict(9)]
        return [str(result), str(mode), mode.quantile(0.1), result.quantile(0.1), *draws]

    expected = read()
    with np.errstate(all="raise"):
        found = read()
    np.testing.assert_equal(found, expected)


@slow
def test_a_result_is_plotted_and_exported():
    result = base_result()
    with np.errstate(all="raise"):
        assert result.plot(priors=True).axes and result.plot_fit().axes
        assert result.plot_convergence().axes and result.to_arviz().posterior.sizes["draw"] == 1000


def test_a_jax_model_and_a_likelihood_are_traced_under_the_callers_setting():
    seen = {"model": set(), "likelihood": set()}

    def model(t):
        seen["model"].add(np.geterr()["under"])
        return t

    def likelihood(y, t, _):
        seen["likelihood"].add(np.geterr()["under"])
        return -jnp.square(y - t)

    with np.errstate(under="raise"):
        gmki.Problem(model, [1.0], log_likelihood=likelihood, prior=gmki.Normal([0], 1))
        gmki.solve(gmki.Problem(model, [1.0], noise_std=1, prior=gmki.Normal([0], 1)), CHEAP)
    assert seen == {"model": {"raise"}, "likelihood": {"raise"}}


def test_a_warning_of_predict_names_the_callers_line():
    wild = gmki.BlackBox(lambda t: {"y": t, "wild": np.sin(1e4 * t)})
    problem = gmki.Problem(wild, {"y": [1.0]}, noise_std=0.1, prior=gmki.Normal([0], 1))
    result = gmki.solve(problem, CHEAP)
    with pytest.warns(UserWarning, match="wild") as caught:
        result.predict(5)
    assert caught[0].filename == __file__
