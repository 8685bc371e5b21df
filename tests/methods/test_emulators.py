import jax
import numpy as np
import pytest

from gmki_jax.emulators import Cubic, Frame, Quadratic, QuadraticEmulator, kernel, network
from tests.helpers import assert_exports_for_cuda, slow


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


@pytest.mark.parametrize("is_compiled", [False, pytest.param(True, marks=slow)])
def test_a_fit_is_textbook_kriging_on_the_host_and_on_a_device(rng, monkeypatch, is_compiled):
    monkeypatch.setattr(kernel, "is_compiled", lambda: is_compiled)
    x, at = rng.normal(size=(20, 2)), rng.normal(size=(5, 2))
    y = np.sin(x @ rng.normal(size=(2, 3)))
    fitted, factors, left_out = kernel.fit(x, y, np.eye(2), np.full(20, 1e-4), np.arange(6) < 3)
    assert isinstance(fitted.weights, jax.Array) == is_compiled
    (mean, deviation), many = dense_kriging(x, y, at, 1e-4), np.tile(at, (2000, 1))
    np.testing.assert_allclose(kernel.outputs_at(fitted, many)[-5:], mean, atol=1e-8)
    found = kernel.deviations_at(fitted, factors, many)[-5:], kernel.nearest(x, many)[-5:]
    np.testing.assert_allclose(found[0], deviation, atol=1e-8)
    np.testing.assert_allclose(found[1], np.linalg.norm(at[:, None] - x, axis=2).min(1))
    without_first = dense_kriging(x[1:], y[1:], x[:1], 1e-4)[0]
    np.testing.assert_allclose(left_out.errors[0], y[0] - without_first[0], atol=1e-8)


def test_a_singular_kernel_matrix_gives_nan_and_raises_nothing():
    left_out = kernel.fit(
        np.ones((4, 1)), np.ones((4, 1)), np.eye(1), np.zeros(4), np.ones(3, bool)
    )[2]
    assert np.isnan(left_out.errors).all()


def test_a_saved_quadratic_predicts_by_its_dense_terms(rng):
    shapes = [(2,), (3, 2), (3, 3, 2), (2, 4, 3), (3, 4, 2), (5, 3)]
    constant, slopes, bends, sides, third, u = map(rng.standard_normal, shapes)
    terms = Quadratic(constant, slopes, bends, Cubic(sides, third))
    emulator = QuadraticEmulator(Frame(np.zeros(3), np.eye(3), np.zeros(3)), terms, None, None)
    expected = constant + u @ slopes + np.einsum("ni,nj,ijr->nr", u, u, bends) / 2
    expected += np.einsum("ni,nj,nk,pi,pj,kpr->nr", u, u, u, *sides, third)
    np.testing.assert_allclose(emulator.coefficients(None, u), expected)


def learnt(model, dim, rng):
    scaling = network.Scaling(np.zeros(dim), np.empty(0, int), np.empty(0), np.eye(dim))
    points, layers = rng.normal(size=(2000, dim)), network.new_layers(dim, rng)
    return network.fit(scaling, layers, points, model(points), np.ones(2000), 200, rng)


def test_a_network_is_exact_on_a_stiff_linear_model(rng):
    matrix, fresh = rng.normal(size=(6, 2)) * [1, 1e7], rng.normal(size=(50, 6))
    found = network.evaluate(learnt(lambda t: t @ matrix, 6, rng), fresh)
    np.testing.assert_allclose(found, fresh @ matrix, atol=1e-4)


@slow
def test_a_network_learns_cross_terms_in_spite_of_wild_runs(rng):
    model = lambda t: np.column_stack([t[:, 0] * t[:, 1], np.sin(2 * t[:, 2]) + t[:, 3]])
    spoilt = lambda t: model(t) + 1e3 * (rng.random((len(t), 1)) < 0.01)
    fresh = rng.normal(size=(500, 6))
    assert np.median(abs(network.evaluate(learnt(spoilt, 6, rng), fresh) - model(fresh))) < 0.05


@slow
def test_a_network_does_not_level_off_where_a_scale_multiplies_a_parameter(rng):
    model = lambda t: np.exp(t[:, :1] / 2) * t[:, 1:]
    found, beyond = learnt(model, 4, rng), np.c_[np.full(200, 4.0), rng.normal(size=(200, 3))]
    assert np.median(network.evaluate(found, beyond) / model(beyond)) == pytest.approx(1, abs=0.2)


def test_a_far_output_is_met_by_any_that_is_far_enough_the_same_way():
    y = np.array([[-1.0], [0], [0], [1], [100]])
    targets = network.Targets.of(y, np.ones(5))
    for guess, expected in [(-5, 3), (2, 3), (50, 50), (200, 100)]:
        np.testing.assert_allclose(targets.nearest(0 * y + guess), np.r_[y[:4], [[expected]]], 1e-6)


@slow
def test_a_network_that_is_trained_again_and_again_goes_on_improving(rng):
    """A curved log likelihood, of which the first runs are all near the peak."""
    model = lambda t: -((t[:, 1:] - t[:, :-1] ** 2 / 6) ** 2).sum(1, keepdims=True)
    scaling = network.Scaling(np.zeros(6), np.empty(0, int), np.empty(0), np.eye(6))
    points, layers = 0.1 * rng.normal(size=(1000, 6)), network.new_layers(6, rng)
    for _ in range(5):
        points = np.vstack([points, rng.normal(size=(300, 6))])
        found = network.fit(scaling, layers, points, model(points), 0 * points[:, 0] + 1, 120, rng)
        layers = found.layers
    fresh = rng.normal(size=(500, 6))
    assert np.median(abs(network.evaluate(found, fresh) - model(fresh))) < 0.04


def test_an_angle_enters_a_network_the_same_at_every_turn(rng):
    scaling = network.Scaling(np.array([3.0, 1]), np.array([0]), np.array([2.0]), np.eye(3))
    z = rng.normal(size=(5, 2))
    expected = [np.sin(2 * z[:, 0] - 6) / 2, z[:, 1] - 1, (1 - np.cos(2 * z[:, 0] - 6)) / 2]
    np.testing.assert_allclose(network.scaled(scaling, z + [np.pi, 0]).T, expected, atol=1e-12)


@slow
def test_kriging_and_training_export_for_cuda(rng):
    x = rng.normal(size=(8, 2))
    fitting = (x, np.eye(2), np.full(8, 1e-6), np.ones(6, bool))
    assert_exports_for_cuda(lambda u: kernel.predict(kernel.solve(u, *fitting)[0], u), x)
    with jax.enable_x64(False):
        trained = network.Trained.of(network.new_layers(2, rng), np.zeros((68, 2), "f4"))
        start = network.start_training(trained)
        step = lambda u: network.train(start, u, network.Targets(u, u), np.ones(1), 1.0)[1]
        assert_exports_for_cuda(step, x[None].astype("f4"))
