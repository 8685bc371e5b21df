import runpy

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import gmki_jax as gmki
from benchmarks.problems.cases import is_wrong
from benchmarks.problems.traps import crowded
from benchmarks.references.hamiltonian import distances, hamiltonian_draws
from gmki_jax.methods.auto.checks.failures import failures_cluster
from gmki_jax.methods.auto.gauss_newton import Fit, Site, sites_of
from gmki_jax.methods.auto.search.model_noise import ModelNoise
from gmki_jax.methods.auto.search.trust_region import Descent
from tests.helpers import ROOT, slow, turning_problem


@slow
def test_many_parameters_get_their_masses_from_the_evidence():
    """t₁ − t₀²/2 is observed in 13 pairs, and one more parameter by its square.

    Twelve idle outputs give it the shapes of `turning_problem`, so that the two compile once.
    The tolerances are about three of the standard errors that the chains may leave.
    """
    seen = lambda t: [t[:, 1:26:2] - t[:, :26:2] ** 2 / 4, t[:, 26] ** 2, 0 * t[:, :12]]
    forward = gmki.BlackBox(lambda t: np.column_stack(seen(t)), batched=True)
    prior = gmki.Normal(np.r_[np.zeros(26), 0.4], 1)
    result = gmki.solve(
        gmki.Problem(forward, np.r_[np.zeros(13), 2, np.zeros(12)], noise_std=0.5, prior=prior),
    )
    x = np.linspace(-7, 7, 4001)
    first = np.exp(-(x**2) / 2 - (x**2 / 4) ** 2 / 2.5) / np.sqrt(2 * np.pi * 2 * np.pi * 1.25)
    last = np.exp(-((x - 0.4) ** 2) / 2 - (x**2 - 2) ** 2 / 0.5) / np.pi
    assert result.reliable and len(result.modes) == 2
    assert result.modes[0].mass == pytest.approx(last[x > 0].sum() / last.sum(), abs=0.05)
    np.testing.assert_allclose(result.std[:26:2], np.sqrt(first @ x**2 / first.sum()), rtol=0.12)
    np.testing.assert_allclose(result.mean[1:26:2], first @ x**2 / first.sum() / 5, atol=0.07)
    evidence = 13 * np.log(np.trapezoid(first, x)) + np.log(np.trapezoid(last, x))
    of_the_idle = -6 * np.log(np.pi / 2)
    assert result.log_evidence == pytest.approx(evidence + of_the_idle, abs=0.15)


@slow
def test_the_darcy_example_agrees_with_true_gradients(capsys):
    example = runpy.run_path(str(ROOT / "examples" / "darcy.py"), run_name="__main__")
    result, noise = example["result"], example["NOISE"]
    data = lambda t: (example["pressures"](t) - example["data"]) / noise
    draws = hamiltonian_draws(lambda t: jax.numpy.append(data(t), t), result.mean, 16, 300)[50:]
    errors = distances(result.mean, result.std, draws)
    assert result.reliable and "90% band" in capsys.readouterr().out
    assert errors["worst mean"] < 0.2 and errors["worst deviation"] < 0.2


@slow
def test_a_budget_too_small_for_the_chains_is_kept_and_promises_nothing():
    forward = gmki.BlackBox(lambda t: t[:, 1:] - t[:, :-1] ** 2 / 4, batched=True)
    problem = gmki.Problem(forward, np.zeros(59), noise_std=0.3, prior=gmki.Normal(np.zeros(60), 1))
    result = gmki.solve(problem, gmki.Auto(exact_draws=400), max_evaluations=2500)
    assert not result.reliable and result.n_evaluations <= 2500
    assert "Raise max_evaluations" in result.warnings[0] and "to about" not in result.warnings[0]


@slow
def test_a_tail_that_bends_away_from_the_peak_is_sampled():
    """Turning changes no length, so the data say nothing of the angle."""
    result = gmki.solve(turning_problem())
    assert result.reliable
    assert abs(result.mean[0]) < 0.15 and result.std[0] == pytest.approx(1, abs=0.1)


@slow
def test_a_region_in_which_the_model_fails_is_cut_out():
    model = gmki.BlackBox(lambda t: np.where(t[:, :1] > 0.8, np.nan, t), batched=True)
    prior, cut = (
        gmki.Normal(np.zeros(27), 1),
        stats.truncnorm(-np.inf, 0.8 * 2**0.5, scale=0.5**0.5),
    )
    result = gmki.solve(gmki.Problem(model, np.zeros(27), noise_std=1, prior=prior))
    evidence = 27 * stats.norm.logpdf(0, 0, 2**0.5) + stats.norm.logcdf(0.8 * 2**0.5)
    assert result.reliable and result.log_evidence == pytest.approx(evidence, abs=0.15)
    np.testing.assert_allclose([result.mean[0], result.std[0]], [cut.mean(), cut.std()], atol=0.08)


@slow
def test_a_far_plateau_is_sampled_or_named():
    """Five noise deviations from the data the model saturates, and the prior's tail takes over."""
    forward = gmki.BlackBox(lambda t: t / (1 + t * np.eye(27)[3]), batched=True)
    prior = gmki.LogNormal(np.zeros(27), np.where(np.arange(27) == 3, 2.2, 0.01))
    y = forward.fn(np.ones(27))
    result = gmki.solve(gmki.Problem(forward, y, noise_std=0.1, prior=prior))
    x = np.exp(2.2 * (z := np.linspace(-10, 10, 4001)))
    weights = softmax(-(z**2) / 2 - (x / (1 + x) - 0.5) ** 2 / 0.02)
    deviation = np.sqrt(weights @ x**2 - (weights @ x) ** 2)
    is_named = not result.reliable and "theta[3]" in result.warnings[0]
    assert is_named or result.std[3] == pytest.approx(deviation, rel=0.2)


@slow
def test_an_angles_far_plateau_is_sampled_or_named_across_the_seam():
    """The model sees the angle only near π. Elsewhere it is 4.5 noise deviations off."""
    seen = lambda a: 4.5 * np.tanh(np.angle(-np.exp(1j * a)) / 0.2)
    forward = gmki.BlackBox(lambda t: np.column_stack([seen(t["phase"]), t["rest"]]), batched=True)
    prior = {"phase": gmki.Periodic(-np.pi, np.pi), "rest": gmki.Normal(np.zeros(26), 1)}
    result = gmki.solve(gmki.Problem(forward, np.zeros(27), noise_std=1, prior=prior))
    offsets = np.linspace(-np.pi, np.pi, 4001)
    deviation = np.sqrt(softmax(-(seen(np.pi + offsets) ** 2) / 2) @ offsets**2)
    is_named = not result.reliable and "phase" in result.warnings[0]
    assert is_named or result.std["phase"] == pytest.approx(deviation, rel=0.2)


@slow
def test_a_light_mode_at_a_fold_gets_its_mass():
    trap = crowded("narrow beside wide", np.random.default_rng(5))
    result, grid = gmki.solve(trap.problem), trap.trap.grid(600)
    assert result.reliable and not is_wrong(trap.errors(result))
    assert result.modes[1].mass == pytest.approx(grid.masses @ (grid.points[:, 0] > 1.1), rel=0.2)


@pytest.mark.parametrize("decades", [1, 4, 7])
def test_a_fit_of_many_parameters_keeps_its_softest_axes(decades):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    stiffness = np.logspace(decades, 0, 60)
    fit = Fit.of(np.zeros(60), 0.0, (axes * stiffness).T, axes[:, -1])
    np.testing.assert_allclose(fit.stiffness, stiffness, rtol=1e-6)
    np.testing.assert_allclose(fit.step(9)[0], -axes[:, -1], atol=1e-6)


def test_a_failing_disc_shows_among_many_coordinates_and_accidents_do_not():
    for rng in map(np.random.default_rng, range(3)):
        points = rng.normal(size=(1000, 30))
        assert failures_cluster(points, np.hypot(*points.T[:2]) < 0.5)
        assert not failures_cluster(points, rng.random(1000) < 0.1)


@pytest.mark.parametrize("dim", [2, 12])
@pytest.mark.parametrize("output", [np.nan, 9.0], ids=["fails", "climbs"])
def test_a_descent_that_no_step_helps_stalls(dim, output):
    prior, model_noise = gmki.Normal(np.zeros(dim), 1), ModelNoise(1e-15, 1e-16)
    likelihood = gmki.Problem(
        lambda t: t, np.zeros(dim), noise_std=1, prior=prior
    ).statement.known_noise
    descent, rounds = Descent.at(0, Site(np.ones(dim), np.ones(dim), dim), dim, False), 0
    descent.advance(likelihood, model_noise, None, descent.points(model_noise, dim))
    while descent.progress > 0 and rounds < 100:
        rows = np.full_like(points := descent.points(model_noise, dim), output)
        descent.advance(likelihood, model_noise, sites_of(likelihood, points, rows)[0], rows)
        rounds += 1
    assert rounds < 40


@pytest.mark.filterwarnings("error")
def test_a_gradient_too_large_to_square_gives_a_step_within_the_radius():
    step, fall = Fit.of(np.zeros(2), 1e300, np.eye(2), np.full(2, 1e200)).step(1.0)
    assert np.linalg.norm(step) <= 1 and 0 <= fall < np.inf
