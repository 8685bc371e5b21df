"""What ArviZ's diagnostics need of an export: groups that match, and repeats that it can see."""

import dataclasses

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmki_jax as gmki
from gmki_jax.mixtures.dense import Draws

DATA_GROUPS = ("observed_data", "posterior_predictive", "log_likelihood")
LINEAR, PRIOR = gmki.GMKI(n_components=1), {"level": gmki.Normal(0, 3)}
Y = np.array([0.4, 1.3, 0.9, 0.2, 1.1, 0.8, 1.5, 0.6])


def solved(observations, shapes, **noise):
    """Every output is the one parameter."""
    model = gmki.BlackBox(lambda p: jax.tree.map(lambda x: x + p["level"], shapes))
    problem = gmki.Problem(model, observations, prior=PRIOR, **(noise or {"noise_std": 0.5}))
    return gmki.solve(problem, LINEAR if not noise else None)


def test_leaving_one_out_of_masked_data_gives_the_closed_form_quantiles():
    hidden = np.isin(np.arange(8), [0, 5])
    data, y = solved(np.ma.array(Y, mask=hidden), np.zeros(8)).to_arviz(), Y[~hidden]
    variance = 1 / (1 / 9 + 5 / 0.25)
    expected = stats.norm.cdf(y, variance * (y.sum() - y) / 0.25, (variance + 0.25) ** 0.5)
    is_old = arviz.__version__.startswith("0.")
    found = arviz.loo_pit(data, y="y") if is_old else arviz.loo_pit(data)["y"]
    np.testing.assert_allclose(found, expected, atol=0.04)
    assert data.predictions["y"].shape == (4, 1000, 8)


def test_masked_data_sets_have_the_same_entries_and_labels_in_every_group():
    table = pd.DataFrame(Y.reshape(4, 2), pd.Index([10, 20, 30, 40], name="day"), ["a", "b"])
    table.loc[20, "b"] = np.nan
    observations = {
        "wells": gmki.masked(table),
        "wells_observed": Y[:3],
        "later": np.ma.masked_all(2),
    }
    shapes = {"wells": np.zeros((4, 2)), "wells_observed": np.zeros(3), "later": np.zeros(2)}
    data = solved(observations, shapes).to_arviz(400)
    for group in DATA_GROUPS:
        wells = data[group]["wells"]
        assert set(data[group].data_vars) == {"wells", "wells_observed"}
        assert wells[wells.dims[-1]].values.tolist() == [0, 1, 2, 4, 5, 6, 7]
        assert wells["wells_day"].values.tolist() == [10, 10, 20, 30, 30, 40, 40]
        assert np.isfinite(wells).all()
    np.testing.assert_array_equal(data.observed_data["wells"], np.delete(Y, 3))
    assert np.isfinite(arviz.loo(data, var_name="wells", pointwise=True).pareto_k).all()


def with_few_draws(result, count=400):
    """The result as a short chain would leave it, with evenly spread draws of its posterior."""
    spread = stats.norm.ppf((np.arange(count)[:, None] + 0.5) / count)
    points = result.mixture.mean + spread * result.mixture.cov[0, 0] ** 0.5
    details = dataclasses.replace(result._details, draws=Draws(points, np.full(count, 1 / count)))
    return dataclasses.replace(result, _details=details)


@pytest.mark.parametrize("n", [4000, 20_000])
def test_repeated_draws_do_not_pass_for_independent_ones(n):
    result = with_few_draws(solved(Y, np.zeros(8)))
    for seed in range(3):
        data = result.to_arviz(n, seed)
        levels = data.posterior["level"].values
        np.testing.assert_array_equal(
            np.sort(levels, None), np.sort(result.sample(n, seed)["level"])
        )
        assert 250 < float(arviz.ess(data)["level"]) < 550
        # Leaving out one of eight like observations gives weights with a tail index of 1/8.
        assert arviz.loo(data, pointwise=True).pareto_k.max() < 0.5


@pytest.mark.parametrize("most", [2**24, 4 * 8 * 300])
def test_each_draw_keeps_its_own_terms_also_in_a_file(most, tmp_path, monkeypatch):
    monkeypatch.setattr("gmki_jax.reporting.export.EXPORTED_NUMBERS", most)
    terms = lambda y, level, _: jax.scipy.stats.norm.logpdf(y, level, 0.5)
    result = with_few_draws(solved(Y, np.zeros(8), log_likelihood=terms))
    result.save(tmp_path / "result")
    for data in (result.to_arviz(), gmki.load(tmp_path / "result").to_arviz()):
        found = data.log_likelihood["y"].values
        levels = data.posterior["level"].values[:, : found.shape[1], None]
        assert found.shape[1] == min(1000, most // 32)
        np.testing.assert_allclose(found, stats.norm.logpdf(Y, levels, 0.5), atol=1e-3)
        np.testing.assert_allclose(data.predictions["y"][..., :1], levels, atol=1e-3)
