import re
import runpy

import jax
import numpy as np
import pytest
from jax import export

import gmki_jax as gmki
from benchmarks.hamiltonian import distances, hamiltonian_draws
from gmki_jax.emulators import kernel, quadratic
from gmki_jax.methods.auto import anneal, design, tilt
from tests.helpers import ROOT

RNG = np.random.default_rng(0)


def dense_kriging(x, y, at, nugget):
    """The textbook saddle-point system, with a linear trend: the prediction and its deviation."""
    k = lambda a, b: np.exp(-((a[:, None] - b) ** 2).sum(2) / 2)
    f = lambda a: np.column_stack([np.ones(len(a)), a])
    system = np.block([[k(x, x) + nugget * np.eye(len(x)), f(x)], [f(x).T, np.zeros((3, 3))]])
    right = np.vstack([k(x, at), f(at).T])
    weights = np.linalg.solve(system, right)
    return weights[: len(x)].T @ y, np.sqrt(1 - (weights * right).sum(0))


def test_a_padded_fit_is_textbook_kriging():
    x, at = RNG.normal(size=(20, 2)), RNG.normal(size=(5, 2))
    y, pad = np.sin(x @ RNG.normal(size=(2, 3))), ((0, 12), (0, 0))
    nuggets = np.r_[np.full(20, 1e-4), np.full(12, np.inf)]
    fitted, factors, left_out = kernel.fit(
        np.pad(x, pad), np.pad(y, pad), np.eye(2), nuggets, np.arange(6) < 3
    )
    mean, deviation = dense_kriging(x, y, at, 1e-4)
    np.testing.assert_allclose(kernel.predict(fitted, at), mean, atol=1e-8)
    np.testing.assert_allclose(kernel.deviations(fitted, factors, at), deviation, atol=1e-8)
    without_first = dense_kriging(x[1:], y[1:], x[:1], 1e-4)[0]
    np.testing.assert_allclose(left_out.errors[0], y[0] - without_first[0], atol=1e-8)


def random_quadratic(dim, rank):
    bends = RNG.normal(size=(dim, dim, rank))
    return quadratic.Quadratic(
        RNG.normal(size=rank), RNG.normal(size=(dim, rank)), bends + bends.swapaxes(0, 1)
    )


def dense(terms, u):
    return terms.constant + u @ terms.slopes + np.einsum("ni,nj,ijr->nr", u, u, terms.bends) / 2


def test_a_stencil_recovers_a_quadratic_and_its_slope():
    true, pairs, u = (
        random_quadratic(5, 3),
        np.column_stack(np.triu_indices(5, 1)),
        RNG.normal(size=(4, 5)),
    )
    found = quadratic.from_axes(
        true.constant, dense(true, 2 * np.eye(5)), dense(true, -2 * np.eye(5)), 2
    )
    quadratic.add_pairs(found, pairs, dense(true, quadratic.pair_points(pairs, 5, 2)), 2)
    np.testing.assert_allclose(quadratic.predict(found, u), dense(true, u), atol=1e-12)
    slopes = jax.jacrev(quadratic.evaluate, 1)(found, u[0])
    np.testing.assert_allclose(
        slopes.T, true.slopes + np.einsum("i,ijr->jr", u[0], true.bends), atol=1e-12
    )


def test_a_quadratic_is_turned_and_straightened_exactly():
    terms, u = random_quadratic(3, 2), 0.5 + RNG.normal(size=(200_000, 3))
    axes = np.linalg.qr(RNG.normal(size=(3, 3)))[0]
    np.testing.assert_allclose(dense(quadratic.turned(terms, axes), u), dense(terms, u @ axes))
    line = quadratic.nearest_line(terms, np.full(3, 0.5), np.eye(3))
    fitted = np.linalg.lstsq(np.column_stack([np.ones(len(u)), u]), dense(terms, u))[0]
    np.testing.assert_allclose(np.vstack([line.constant, line.slopes]), fitted, atol=0.05)


@pytest.mark.parametrize(("n_bent", "n_outputs", "n_pairs"), [(5, 30, 10), (20, 1, 190)])
def test_probes_keep_the_pairs_that_bend_even_if_one_output_shows_few(n_bent, n_outputs, n_pairs):
    rng = np.random.default_rng(0)
    sides = np.linalg.qr(rng.normal(size=(20, n_bent)))[0]
    terms = random_quadratic(n_bent, n_outputs)
    probes = np.vstack([np.zeros(20), rng.normal(size=(design.PROBES, 20))])
    values = [dense(terms, (x + np.vstack([np.zeros(20), np.eye(20)])) @ sides) for x in probes]
    axes, sizes = design.bending_axes(np.array(values))
    i, j = design.pairs_that_matter(sizes).T
    squares = (quadratic.turned(terms, axes.T @ sides).bends ** 2).sum(2)
    assert len(i) <= n_pairs and squares[i, j].sum() > 0.8 * np.triu(squares, 1).sum()


def test_a_tilt_takes_only_the_moments_that_are_off():
    rng = np.random.default_rng(0)
    scores, noise = rng.normal(size=(4000, 50)), np.exp(0.7 * rng.normal(size=4000))
    assert len(tilt.fit_tilt(scores, noise / noise.sum()).chosen) <= 1
    true = noise * np.exp(0.3 * scores[:, 7])
    fresh = rng.normal(size=(50_000, 50))
    means = tilt.fit_tilt(scores, true / true.sum()).weights(fresh) @ fresh
    np.testing.assert_allclose(means, 0.3 * np.eye(50)[7], atol=0.06)


def test_draws_correct_a_quadratic():
    start, true, u = (
        random_quadratic(4, 2),
        random_quadratic(4, 2),
        1 + 2 * RNG.normal(size=(1200, 4)),
    )
    found = quadratic.corrected(start, u, dense(true, u) - dense(start, u))
    assert (
        abs(dense(found, u) - dense(true, u)).mean()
        < 0.01 * abs(dense(start, u) - dense(true, u)).mean()
    )


def test_the_emulators_and_the_samplers_steps_export_for_cuda():
    x, eye, key = RNG.normal(size=(8, 2)), np.eye(2), jax.random.key(0)
    fitting = (x, x, eye, np.full(8, 1e-6), np.ones(6, bool))
    misfit = gmki.problems.four_modes().statement.known_noise.restricted(np.zeros(2), eye).misfit
    terms = random_quadratic(2, 2)
    line = quadratic.nearest_line(terms, x[0], eye)
    landscape = anneal.Landscape(terms, line, misfit, x[0], eye, x[1], eye, np.ones(2), np.zeros(2))
    way = (anneal.Blend(1.0, 0.0), anneal.POSTERIOR)
    for step in (
        lambda u: kernel.predict(kernel.fit(*fitting)[0], u),
        lambda u: anneal.anneal(landscape, anneal.from_reference(u), *way, 0.1, key)[1],
        lambda u: anneal.sample_chains(landscape, anneal.from_reference(u), key, 2)[1],
    ):
        text = export.export(jax.jit(step), platforms=["cuda"])(x).mlir_module()
        products = [
            line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line
        ]
        assert "callback" not in text and products and all("HIGHEST" in line for line in products)


def test_many_parameters_get_a_quadratic_and_masses_from_the_evidence():
    """t₁ − t₀²/2 is observed in 13 pairs, and one more parameter by its square."""
    forward = gmki.BlackBox(
        lambda t: np.column_stack([t[:, 1:26:2] - t[:, :26:2] ** 2 / 4, t[:, 26] ** 2]),
        batched=True,
    )
    prior = gmki.Normal(np.r_[np.zeros(26), 0.4], 1)
    result = gmki.solve(
        gmki.Problem(forward, np.r_[np.zeros(13), 2], noise_std=0.5, prior=prior),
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
    assert result.log_evidence == pytest.approx(evidence, abs=0.15)


def test_the_darcy_example_agrees_with_true_gradients(capsys):
    example = runpy.run_path(str(ROOT / "examples" / "darcy.py"), run_name="__main__")
    result, noise = example["result"], example["NOISE"]
    data = lambda t: (example["pressures"](t) - example["data"]) / noise
    draws = hamiltonian_draws(lambda t: jax.numpy.append(data(t), t), result.mean, 16, 300)[50:]
    errors = distances(result.mean, result.std, draws)
    assert result.reliable and "90% band" in capsys.readouterr().out
    assert errors["worst mean"] < 0.2 and errors["worst deviation"] < 0.2


def test_a_budget_too_small_for_quadratics_says_how_many_runs_they_need():
    forward = gmki.BlackBox(lambda t: t[:, 1:] - t[:, :-1] ** 2 / 4, batched=True)
    problem = gmki.Problem(forward, np.zeros(59), noise_std=0.3, prior=gmki.Normal(np.zeros(60), 1))
    result = gmki.solve(problem, max_evaluations=2500)
    asked = re.search(r"max_evaluations to about ([\d,]+)", result.warnings[0])
    assert not result.reliable and 60**2 / 2 < int(asked[1].replace(",", "")) < 20_000


def test_a_loose_quadratic_that_passes_at_its_draws_is_not_reliable(monkeypatch):
    monkeypatch.setattr("gmki_jax.methods.auto.audit.TRUSTED_BEYOND", 0.05)
    result = gmki.solve(runpy.run_path(str(ROOT / "examples" / "darcy.py"))["problem"])
    assert not result.reliable and "tails beyond them" in result.warnings[0]
    assert result.n_evaluations < 8000
