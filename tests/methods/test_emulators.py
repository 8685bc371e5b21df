import jax
import numpy as np
import pytest
from jax import export
from scipy.special import logsumexp, softmax

import gmki_jax as gmki
from gmki_jax.emulators import correction, kernel, quadratic
from gmki_jax.methods.auto import anneal, design, evidence, tilt
from gmki_jax.methods.auto.landscape import POSTERIOR, Blend, Escort, Landscape, log_density
from gmki_jax.methods.auto.umbrella import Umbrella
from tests.helpers import slow


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def dense_kriging(x, y, at, nugget):
    """The textbook saddle-point system, with a linear trend: the prediction and its deviation."""
    k = lambda a, b: np.exp(-((a[:, None] - b) ** 2).sum(2) / 2)
    f = lambda a: np.column_stack([np.ones(len(a)), a])
    system = np.block([[k(x, x) + nugget * np.eye(len(x)), f(x)], [f(x).T, np.zeros((3, 3))]])
    right = np.vstack([k(x, at), f(at).T])
    weights = np.linalg.solve(system, right)
    return weights[: len(x)].T @ y, np.sqrt(1 - (weights * right).sum(0))


def test_a_padded_fit_is_textbook_kriging(rng):
    x, at = rng.normal(size=(20, 2)), rng.normal(size=(5, 2))
    y, pad = np.sin(x @ rng.normal(size=(2, 3))), ((0, 12), (0, 0))
    nuggets = np.r_[np.full(20, 1e-4), np.full(12, np.inf)]
    fitted, factors, left_out = kernel.fit(
        np.pad(x, pad), np.pad(y, pad), np.eye(2), nuggets, np.arange(6) < 3
    )
    mean, deviation = dense_kriging(x, y, at, 1e-4)
    for repeats in (1, kernel.AT_ONCE):  # Few points take another path than many.
        many = np.tile(at, (repeats, 1))
        found = kernel.outputs_at(jax.device_get(fitted), many), kernel.nearest(x, many)
        np.testing.assert_allclose(found[0][-5:], mean, atol=1e-8)
        np.testing.assert_allclose(found[1][-5:], np.linalg.norm(at[:, None] - x, axis=2).min(1))
    np.testing.assert_allclose(kernel.deviations(fitted, factors, at), deviation, atol=1e-8)
    without_first = dense_kriging(x[1:], y[1:], x[:1], 1e-4)[0]
    np.testing.assert_allclose(left_out.errors[0], y[0] - without_first[0], atol=1e-8)


def random_quadratic(rng, dim, rank):
    bends = rng.normal(size=(dim, dim, rank))
    return quadratic.Quadratic(
        rng.normal(size=rank), rng.normal(size=(dim, rank)), bends + bends.swapaxes(0, 1)
    )


def dense(terms, u):
    found = terms.constant + u @ terms.slopes + np.einsum("ni,nj,ijr->nr", u, u, terms.bends) / 2
    if terms.cubic is None:
        return found
    third = np.einsum("pi,pj,kpr->ijkr", *terms.cubic.sides, terms.cubic.slopes)
    return found + np.einsum("ni,nj,nk,ijkr->nr", u, u, u, third)


def test_a_stencil_recovers_a_quadratic_and_its_slope(rng):
    true, pairs, u = (
        random_quadratic(rng, 5, 3),
        np.column_stack(np.triu_indices(5, 1)),
        rng.normal(size=(4, 5)),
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


def test_a_quadratic_is_turned_and_straightened_exactly(rng):
    terms, u = random_quadratic(rng, 3, 2), 0.5 + rng.normal(size=(200_000, 3))
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    np.testing.assert_allclose(dense(quadratic.turned(terms, axes), u), dense(terms, u @ axes))
    line = quadratic.nearest_line(terms, np.full(3, 0.5), np.eye(3))
    fitted = np.linalg.lstsq(np.column_stack([np.ones(len(u)), u]), dense(terms, u))[0]
    np.testing.assert_allclose(np.vstack([line.constant, line.slopes]), fitted, atol=0.05)


@pytest.mark.parametrize(("n_bent", "n_outputs", "n_pairs"), [(5, 30, 10), (50, 1, 1225)])
def test_probes_keep_the_pairs_that_bend_even_if_one_output_shows_few(n_bent, n_outputs, n_pairs):
    rng = np.random.default_rng(0)
    sides = np.linalg.qr(rng.normal(size=(50, n_bent)))[0]
    terms = random_quadratic(rng, n_bent, n_outputs)
    probes = np.vstack([np.zeros(50), rng.normal(size=(design.PROBES, 50))])
    values = [dense(terms, (x + np.vstack([np.zeros(50), np.eye(50)])) @ sides) for x in probes]
    axes, sizes = design.bending_axes(np.array(values))
    i, j = design.pairs_that_matter(sizes).T
    squares = (quadratic.turned(terms, axes.T @ sides).bends ** 2).sum(2)
    assert len(i) <= n_pairs and squares[i, j].sum() > 0.8 * np.triu(squares, 1).sum()


def test_one_sharp_bend_does_not_hide_the_other_pairs():
    assert len(design.pairs_that_matter(np.r_[1e6, np.ones(59)])) > 0.99 * 60 * 59 / 2


def test_a_tilt_takes_only_the_moments_that_are_off():
    rng = np.random.default_rng(0)
    scores, noise = rng.normal(size=(4000, 50)), np.exp(0.7 * rng.normal(size=4000))
    fit = lambda true: tilt.fit_tilt(scores, scores[:, :0], 0 * true, true / true.sum())
    assert len(fit(noise).chosen) <= 1
    fresh, found = rng.normal(size=(50_000, 50)), fit(noise * np.exp(0.3 * scores[:, 7]))
    means = found.weights(fresh, fresh[:, :0], np.zeros(50_000)) @ fresh
    np.testing.assert_allclose(means, 0.3 * np.eye(50)[7], atol=0.06)


@pytest.mark.parametrize("n_bent", [1, 8, 40])
def test_an_umbrella_widens_the_bent_axes_and_keeps_many_draws(n_bent):
    rng, scales = np.random.default_rng(0), np.geomspace(0.1, 10, 40)
    bending = np.diag((np.arange(40) < n_bent) / scales**2)
    umbrella = Umbrella.over(np.ones(40), np.diag(scales**2), bending)
    scores = rng.normal(size=(100_000, 40))
    lifts = umbrella.log_lift(1 + scales * scores)
    effective = np.exp(2 * np.log(len(lifts)) - logsumexp(lifts) - logsumexp(-lifts))
    variances = softmax(lifts) @ scores**2
    assert 0.3 < effective < 0.7 and variances[:n_bent].mean() > 1 + 1 / n_bent**0.5
    np.testing.assert_allclose(variances[n_bent:], 1, atol=0.15)


def test_draws_correct_a_quadratic_and_add_cubic_terms_on_its_most_bent_axis(rng):
    start, true = random_quadratic(rng, 4, 2), random_quadratic(rng, 4, 2)
    sides = np.tile(np.eye(4)[2], (2, 1, 1))
    true = true._replace(cubic=quadratic.Cubic(sides, rng.normal(size=(4, 1, 2))))
    u, fresh = 1 + 2 * rng.normal(size=(2, 600, 4))
    errors = dense(true, u) - dense(start, u)
    found = correction.corrected(start, np.diag([0.5, 0.7, 2, 0.8]), u, errors)
    np.testing.assert_allclose(quadratic.predict(found, fresh), dense(found, fresh), atol=1e-9)
    assert abs(dense(found, fresh) - dense(true, fresh)).mean() < 0.01 * abs(errors).mean()


def bent_landscape(seed):
    """Two outputs of two parameters, with the line's posterior as the reference."""
    rng, eye = np.random.default_rng(seed), np.eye(2)
    bends = 0.3 * rng.normal(size=(2, 2, 2))
    terms = quadratic.Quadratic(np.zeros(2), 3 * eye, bends + bends.swapaxes(0, 1))
    line = quadratic.nearest_line(terms, np.zeros(2), eye / 10)
    problem = gmki.Problem(lambda t: t, np.ones(2), noise_std=1, prior=gmki.Normal([0, 0], 1))
    misfit = problem.statement.known_noise.restricted(np.zeros(2), eye).misfit
    gaussian = 2 * (0.3 * (1 - line.constant), eye / 10**0.5)
    umbrella = Umbrella.over(gaussian[0], eye / 10, eye)
    return Landscape(terms, line, umbrella, misfit, *gaussian, np.ones(2), np.zeros(2))


def test_an_escort_knows_its_change_of_volume(rng):
    landscape, v = bent_landscape(0), rng.normal(size=2)
    carried = lambda v, signs: Escort.of(landscape).carried(landscape, v, signs)
    _, first, second = jax.jit(jax.vmap(carried, (None, 0)))(v, np.array([[1.0, 1], [1, -1]]))
    slopes = jax.jit(jax.jacrev(lambda v: carried(v, v)[0]))(v)
    np.testing.assert_allclose(first, np.trace(slopes), atol=1e-12)
    assert second.mean() == pytest.approx(np.trace(slopes @ slopes))


@slow
def test_annealing_both_ways_gives_a_grids_evidence():
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-9, 9, 181)]), -1).reshape(-1, 2)
    heights_of = jax.jit(jax.vmap(log_density, (None, None, 0)))
    for seed in range(3):
        rng, landscape, way = np.random.default_rng(seed), bent_landscape(seed), Blend(1.0, 0.0)
        first, last = (heights_of(landscape, blend, grid) for blend in (way, POSTERIOR))
        found = []
        for heights, start, end in [(first, way, POSTERIOR), (last, POSTERIOR, way)]:
            chains = anneal.from_reference(rng.choice(grid, 256, p=softmax(heights)))
            chains = anneal.retarget(landscape, chains, start)
            found += [anneal.anneal(landscape, chains, start, end, 0.03, jax.random.key(seed))[1]]
        value, error = evidence.both_ways(*map(np.asarray, found))
        assert error < 0.02 and value == pytest.approx(logsumexp(last) - logsumexp(first), abs=0.02)


def test_chains_lost_on_the_way_back_show_the_mass_that_annealing_missed():
    forward, backward = 0.3 * np.random.default_rng(0).normal(size=(2, 400)) - 0.3**2 / 2
    backward[:300] -= 50
    assert evidence.both_ways(forward, backward).value == pytest.approx(np.log(4), abs=0.06)
    assert evidence.both_ways(forward, forward + 1).error > 0.4


@slow
def test_the_emulators_and_the_samplers_steps_export_for_cuda(rng):
    x, eye, key = rng.normal(size=(8, 2)), np.eye(2), jax.random.key(0)
    fitting = (x, x, eye, np.full(8, 1e-6), np.ones(6, bool))
    landscape, way = bent_landscape(0), (Blend(1.0, 0.0), POSTERIOR)
    cubic = quadratic.Cubic(np.ones((2, 1, 2)), np.ones((2, 1, 2)))
    terms = quadratic.in_single_precision(landscape.quadratic._replace(cubic=cubic))
    landscape = landscape._replace(quadratic=terms)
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
