import re
import runpy

import jax
import numpy as np
import pytest
from scipy.special import softmax

import gmki_jax as gmki
from benchmarks.cases import is_wrong
from benchmarks.hamiltonian import distances, hamiltonian_draws
from benchmarks.traps import crowded
from gmki_jax._arrays import wrapped
from gmki_jax.emulators import Frame, Quadratic, QuadraticEmulator
from gmki_jax.methods.auto import rims
from gmki_jax.methods.auto.basin import Basin
from gmki_jax.methods.auto.hazards import failures_cluster
from gmki_jax.methods.auto.linearisation import Fit, Site
from gmki_jax.methods.auto.roughness import Roughness
from gmki_jax.methods.auto.stage import Ground
from gmki_jax.methods.auto.umbrella import Umbrella
from gmki_jax.methods.auto.walker import Walker
from tests.helpers import ROOT, slow, turning_problem


@slow
def test_many_parameters_get_a_quadratic_and_masses_from_the_evidence():
    """t₁ − t₀²/2 is observed in 13 pairs, and one more parameter by its square.

    Twelve idle outputs give it the shapes of `turning_problem`, so that the two compile once.
    """
    seen = lambda t: [t[:, 1:26:2] - t[:, :26:2] ** 2 / 4, t[:, 26] ** 2, 0 * t[:, :12]]
    forward = gmki.BlackBox(lambda t: np.column_stack(seen(t)), batched=True)
    prior = gmki.Normal(np.r_[np.zeros(26), 0.4], 1)
    result = gmki.solve(
        gmki.Problem(forward, np.r_[np.zeros(13), 2, np.zeros(12)], noise_std=0.5, prior=prior),
        max_evaluations=12_000,
    )
    x = np.linspace(-7, 7, 4001)
    first = np.exp(-(x**2) / 2 - (x**2 / 4) ** 2 / 2.5) / np.sqrt(2 * np.pi * 2 * np.pi * 1.25)
    last = np.exp(-((x - 0.4) ** 2) / 2 - (x**2 - 2) ** 2 / 0.5) / np.pi
    assert result.reliable and len(result.modes) == 2
    assert result.modes[0].mass == pytest.approx(last[x > 0].sum() / last.sum(), abs=0.04)
    np.testing.assert_allclose(result.std[:26:2], np.sqrt(first @ x**2 / first.sum()), rtol=0.06)
    np.testing.assert_allclose(result.mean[1:26:2], first @ x**2 / first.sum() / 5, atol=0.04)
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
def test_a_budget_too_small_for_quadratics_says_how_many_runs_they_need():
    forward = gmki.BlackBox(lambda t: t[:, 1:] - t[:, :-1] ** 2 / 4, batched=True)
    problem = gmki.Problem(forward, np.zeros(59), noise_std=0.3, prior=gmki.Normal(np.zeros(60), 1))
    result = gmki.solve(problem, max_evaluations=2500)
    asked = re.search(r"max_evaluations to about ([\d,]+)", result.warnings[0])
    assert not result.reliable and 60**2 / 2 < int(asked[1].replace(",", "")) < 20_000


@slow
def test_a_tail_that_a_quadratic_cuts_off_is_restored_by_runs_that_seldom_repeat():
    """Turning changes no length, so the data say nothing of the angle."""
    result = gmki.solve(turning_problem())
    assert result.reliable
    assert abs(result.mean[0]) < 0.15 and result.std[0] == pytest.approx(1, abs=0.1)
    checks = result.runs.parameters[-1400:]
    assert len(np.unique(checks, axis=0)) > 0.94 * len(checks)


@slow
def test_a_far_plateau_is_named():
    """Five noise deviations from the data the model saturates, and the prior's tail takes over."""
    forward = gmki.BlackBox(lambda t: t / (1 + t * np.eye(27)[3]), batched=True)
    prior = gmki.LogNormal(np.zeros(27), np.where(np.arange(27) == 3, 2.2, 0.01))
    y = forward.fn(np.ones(27))
    result = gmki.solve(gmki.Problem(forward, y, noise_std=0.1, prior=prior))
    x = np.exp(2.2 * (z := np.linspace(-10, 10, 4001)))
    weights = softmax(-(z**2) / 2 - (x / (1 + x) - 0.5) ** 2 / 0.02)
    assert result.std[3] < 0.8 * np.sqrt(weights @ x**2 - (weights @ x) ** 2)
    assert not result.reliable and "narrow the prior of theta[3]." in result.warnings[0]


@slow
def test_an_angles_far_plateau_is_named_across_the_seam():
    """The model sees the angle only near π. Elsewhere it is 4.5 noise deviations off."""
    seen = lambda a: 4.5 * np.tanh(np.angle(-np.exp(1j * a)) / 0.2)
    forward = gmki.BlackBox(lambda t: np.column_stack([seen(t["phase"]), t["rest"]]), batched=True)
    prior = {"phase": gmki.Periodic(-np.pi, np.pi), "rest": gmki.Normal(np.zeros(26), 1)}
    result = gmki.solve(gmki.Problem(forward, np.zeros(27), noise_std=1, prior=prior))
    offsets = np.linspace(-np.pi, np.pi, 4001)
    deviation = np.sqrt(softmax(-(seen(np.pi + offsets) ** 2) / 2) @ offsets**2)
    assert result.std["phase"] < 0.8 * deviation
    assert not result.reliable and "narrow the prior of phase." in result.warnings[0]


@slow
def test_a_light_mode_at_a_fold_gets_its_mass():
    trap = crowded("narrow beside wide", np.random.default_rng(5))
    result, grid = gmki.solve(trap.problem), trap.trap.grid(600)
    assert result.reliable and not is_wrong(trap.errors(result))
    assert result.modes[1].mass == pytest.approx(grid.masses @ (grid.points[:, 0] > 1.1), rel=0.2)


def test_a_rim_is_open_if_the_model_is_lost_where_the_draws_stop_short():
    rng = np.random.default_rng(0)
    flat, tailed = rng.uniform(-1.7, 1.7, (2000, 1)), 1.5 * rng.normal(size=(2000, 1))
    lost = lambda x: rng.normal(size=2000) - 8 * (x[:, 0] > np.quantile(x, 0.99))
    assert rims.is_frayed(flat, lost(flat))
    assert not rims.is_frayed(tailed, lost(tailed))
    assert not rims.is_frayed(flat, rng.normal(size=2000))


@pytest.mark.parametrize("period", [0, 40])
def test_draws_must_reach_where_their_emulator_falls_off(period):
    """On b = a², with N(0, I) for a prior, a ends steeply and b doubles back.

    As an angle, a has its seam in the middle, and a second output in place of its prior.
    """
    first = gmki.Periodic(0, period) if period else gmki.Normal(0, 1)
    prior = {"a": first, "b": gmki.Normal(0, 1)}
    problem = gmki.Problem(None, [0, 0], noise_std=[0.01, 1], prior=prior)
    ground = Ground(problem.statement.known_noise, None, [], np.zeros(2, bool), 0, 0)
    periods = ground.space.periods
    unit = periods[0] / period if period else 1
    bends = np.stack([np.diag([-2.0, 0]), np.zeros((2, 2))], axis=2)
    terms = Quadratic(np.zeros(2), np.array([[0.0, period > 0], [1, 0]]), bends)
    origin = (periods / 2, np.diag([unit, 1]))
    emulator = QuadraticEmulator(Frame(*origin, periods), terms, np.zeros(2), np.eye(2))
    basin = Basin(emulator, *origin, 0.0, umbrella=Umbrella.flat(2))
    for low, high, expected in [(-0.9, 0.9, True), (-1.45, 1.45, False), (-0.3, 1.45, True)]:
        a = np.linspace(low, high, 401)
        points = wrapped(emulator.frame.place(np.column_stack([a, a**2])), periods)
        weights = softmax(-(a**2 + a**4) / 2)
        assert rims.is_open(ground, basin, points, weights, 0 * a) == expected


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
def test_a_walker_whose_every_step_fails_stalls(dim):
    prior, roughness = gmki.Normal(np.zeros(dim), 1), Roughness(1e-15, 1e-16)
    likelihood = gmki.Problem(
        lambda t: t, np.zeros(dim), noise_std=1, prior=prior
    ).statement.known_noise
    walker, runs = Walker.at(0, Site(np.ones(dim), np.ones(dim), dim), dim, False), 0
    walker.advance(likelihood, roughness, None, walker.points(roughness, dim, False))
    while walker.progress > 0 and runs < 100:
        rows = np.nan * walker.points(roughness, dim, False)
        walker.advance(likelihood, roughness, None, rows)
        runs += len(rows)
    assert runs < 32
