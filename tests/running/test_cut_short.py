"""A run that a cap has cut short names that cap, and predicts rightly or not at all."""

import warnings

import numpy as np
import pytest

import gmki_jax as gmki
from tests.helpers import quick_first, slow

DIM = 12
MIXING = np.random.default_rng(0).normal(size=(DIM, 8)) / DIM**0.5


def growth(t):
    return np.exp(t @ MIXING)


def problem_of(noise):
    """The data come from the model."""
    rng = np.random.default_rng(1)
    data = growth(rng.normal(size=DIM)) + noise * rng.normal(size=8)
    model, prior = gmki.BlackBox(growth, batched=True), gmki.Normal(np.zeros(DIM), 1)
    return gmki.Problem(model, data, noise_std=noise, prior=prior)


CUTS = [
    (gmki.Auto(), {"max_evaluations": 30}),
    (gmki.GMKI(), {"max_evaluations": 160}),
    (gmki.GMKI(), {"max_rounds": 2}),
    (gmki.DFGMVI(n_components=2), {"max_evaluations": 100}),
    (gmki.EnsembleGMKI(), {"max_evaluations": 48}),
    (gmki.EnsembleGMKI(), {"max_rounds": 3}),
]


@pytest.mark.parametrize(("method", "cap"), quick_first(CUTS, 3))
def test_a_poor_fit_is_laid_to_the_cap(method, cap):
    result = gmki.solve(problem_of(1e-4), method, **cap)
    assert result.best.log_likelihood < -100
    assert result.warnings[0].startswith(f"Raise {next(iter(cap))}")
    assert not any(text.startswith("Check") or "degenerate" in text for text in result.warnings)


def test_a_budget_that_sufficed_leaves_the_blame_with_the_model():
    model = gmki.BlackBox(lambda t: [t[0], t[0]])
    problem = gmki.Problem(model, [1, -1], noise_std=0.1, prior=gmki.Normal([0], 1))
    result = gmki.solve(problem, gmki.GMKI(n_iterations=10), max_evaluations=90)
    assert "The model does not fit the data" in result.warnings[0]


@pytest.mark.parametrize("cap", [{"max_evaluations": 150}, {"max_rounds": 3}])
def test_a_search_alone_predicts_nothing_and_the_reports_do_without(cap, tmp_path):
    result = gmki.solve(problem_of(0.01), **cap)
    result.save(tmp_path / "result")
    for one in (result, gmki.load(tmp_path / "result")):
        with pytest.raises(ValueError, match=r"Run the model on sample\(n\), or solve again"):
            one.predict(10)
    assert "reliable: no" in repr(result) and result.plot_fit().axes[0].lines


@slow
def test_the_export_of_such_a_result_has_the_draws_and_no_predictions():
    exported = gmki.solve(problem_of(0.01), max_evaluations=150).to_arviz()
    assert "posterior" in exported and "predictions" not in exported


@pytest.mark.parametrize("budget", [160, 400, 1000, None])
def test_a_line_through_a_component_is_within_twice_the_spread_of_true_runs(budget):
    result = gmki.solve(problem_of(0.1), gmki.GMKI(), max_evaluations=budget)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ratios = result.predict(2000).std(0) / growth(result.sample(2000)).std(0)
    np.testing.assert_allclose(np.log(ratios), 0, atol=np.log(2))
