"""Whole solves that end with the chains."""

import re

import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki
from benchmarks.problems import cases, shapes
from benchmarks.problems.traps import TRAPS
from gmki_jax.methods.auto.chains.sampler import Sampler
from gmki_jax.methods.auto.stage import Estimate
from tests.helpers import (
    Counted,
    assert_same,
    base_problem,
    slow,
    square_and_identity,
    turning_problem,
)
from tests.methods.auto.stages import Bench, revived

EXACT = gmki.Auto(exact_draws=1000)


@slow
def test_exact_draws_are_true_runs_and_survive_saving(tmp_path):
    case = cases.two_modes()
    result = gmki.solve(case.problem, EXACT)
    assert result.reliable and not cases.is_wrong(case.errors(result))
    assert result.effective_draws >= 1000 and result.r_hat < 1.1
    assert result.history.stages[-1] == "sample"
    expected = [square_and_identity(t) for t in result.sample(50, seed=3)]
    np.testing.assert_allclose(result.predict(50, seed=3), expected, rtol=1e-12)
    result.save(tmp_path / "result")
    assert_same(again := gmki.load(tmp_path / "result"), result)
    np.testing.assert_array_equal(again.predict(50), result.predict(50))
    assert (again.effective_draws, again.r_hat) == (result.effective_draws, result.r_hat)


@slow
def test_a_forecast_from_the_chains_is_exact_even_where_the_fit_is_linear():
    forecast = lambda t: np.column_stack([t, np.sin(5 * t[:, 0]) * t[:, 1]])
    y, prior = gmki.masked([1, 0, np.nan]), gmki.Normal([0, 0], 1)
    problem = gmki.Problem(gmki.BlackBox(forecast, batched=True), y, noise_std=1, prior=prior)
    result = gmki.solve(problem, EXACT)
    np.testing.assert_allclose(result.predict(200), forecast(result.sample(200)), atol=1e-12)


def test_no_chains_no_diagnostics():
    result = gmki.solve(base_problem())
    assert result.reliable and result.effective_draws is None and result.r_hat is None


@pytest.mark.parametrize("count", [0, -1, 2.5, "many", True])
def test_exact_draws_must_be_a_count(count):
    with pytest.raises((TypeError, ValueError), match="exact_draws"):
        gmki.Auto(exact_draws=count)


@slow
def test_the_budget_that_is_promised_does_and_the_runs_are_kept(tmp_path):
    model, method = Counted(), gmki.Auto(exact_draws=6000)
    solve = lambda budget: gmki.solve(
        base_problem(model), method, max_evaluations=budget, checkpoint=tmp_path / "run"
    )
    short = solve(5500)
    promised = re.search(r"max_evaluations to about ([\d,]+)", short.warnings[0])[1]
    result = solve(int(promised.replace(",", "")))
    assert not short.reliable and result.reliable and result.effective_draws >= 6000
    assert result.n_evaluations == model.calls


@slow
def test_chains_with_a_network_are_saved_and_revived_at_every_turn():
    trap, ends = TRAPS["winding ridge"](np.random.default_rng(0)), []
    for between in (lambda stage: stage, revived):
        bench = Bench(trap.problem).searched(budget=600)
        stage = bench.drive(Sampler(Estimate(bench.inputs.laplace())), 5_000, between)
        ends.append(bench.archive.points)
    assert any(region.guide is not None for region in stage.regions)
    np.testing.assert_array_equal(*ends)


@slow
def test_chains_take_an_angle_unknown_noise_and_accidents():
    times, rng = np.linspace(0, 5, 12), np.random.default_rng(0)
    wave = lambda phase: np.sin(times + np.asarray(phase)[..., None])
    y = wave(np.pi) + 0.6 * rng.normal(size=12)
    flaky = lambda p: np.where(rng.random((len(p["phase"]), 1)) < 0.1, np.nan, wave(p["phase"]))
    model, prior = gmki.BlackBox(flaky, batched=True), {"phase": gmki.Periodic(-np.pi, np.pi)}
    result = gmki.solve(gmki.Problem(model, y, noise_std=gmki.LogNormal(0, 1), prior=prior), EXACT)
    phases, logs = np.meshgrid(np.linspace(0, 2 * np.pi, 300), np.linspace(-3, 3, 300))
    weights = stats.norm.pdf(y, wave(phases), np.exp(logs)[..., None]).prod(2) * stats.norm.pdf(
        logs
    )
    draws = result.sample(20_000)
    assert result.reliable and result.n_failed > 100
    assert result.log_evidence == pytest.approx(np.log(6 * weights.mean()), abs=0.08)
    for found, values in (
        (draws["phase"] % (2 * np.pi), phases),
        (np.log(draws["noise_std"]), logs),
    ):
        mean = np.average(values, weights=weights)
        std = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(found.mean() - mean) < 0.12 * std and found.std() == pytest.approx(std, rel=0.1)


@slow
def test_chains_weigh_the_modes_of_a_bare_log_likelihood():
    case = shapes.log_gamma(2)
    result = gmki.solve(case.problem, EXACT)
    assert result.reliable and not cases.is_wrong(case.errors(result)) and len(result.modes) == 4


@slow
def test_the_ensembles_quick_answer_can_be_made_exact():
    problem = turning_problem()
    quick = gmki.solve(problem, gmki.EnsembleGMKI(), max_evaluations=1200)
    result = gmki.solve(problem, gmki.Auto(exact_draws=400), reuse=quick)
    assert result.reliable and len(result.runs) >= result.n_evaluations + quick.n_evaluations - 4
    assert abs(result.mean[0]) < 0.15 and result.std[0] == pytest.approx(1, abs=0.12)
