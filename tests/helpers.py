"""Problems with known answers, and small tools, that several test files share."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gmki_jax as gmki
from benchmarks.problems.cases import base_problem as base_problem
from benchmarks.problems.cases import square_and_identity as square_and_identity

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
AUTO = gmki.Auto()
# For whatever does not depend on the method: storage, workers, meshes.
CHEAP = gmki.GMKI(n_iterations=2)
slow = pytest.mark.slow


_solved = functools.cache(lambda method: gmki.solve(base_problem(), method))


def base_result(method=AUTO):
    """The base problem's answer with nothing in its way. Tests share it, so must not change it."""
    return _solved(method)


def quick_first(values, count=1):
    """Parameters of which the quick suite takes only the first."""
    whole = [value if isinstance(value, tuple) else (value,) for value in values]
    return [pytest.param(*value, marks=[slow] * (i >= count)) for i, value in enumerate(whole)]


def told(problem, model, path, **options):
    """The result by ask and tell, saved and loaded again at every turn."""
    inversion = gmki.Inversion(problem, **options)
    while not inversion.done:
        asked = inversion.ask()
        rows = (
            [dict(zip(asked, row)) for row in zip(*asked.values())]
            if isinstance(asked, dict)
            else asked
        )
        inversion.save(path)
        inversion = gmki.Inversion.load(path, problem)
        inversion.tell([model(row) for row in rows])
    return inversion.result()


def assert_both_modes(result, tolerance=0.05):
    heavy = [mode for mode in result.modes if mode.mass > 0.01]
    np.testing.assert_allclose(sorted(mode.mean[0] for mode in heavy), [-1, 1], atol=0.05)
    np.testing.assert_allclose([mode.mass for mode in heavy], 0.5, atol=tolerance)


def assert_same(a, b):
    for x, y in zip(jax.tree.leaves(a.mixture), jax.tree.leaves(b.mixture), strict=True):
        np.testing.assert_array_equal(x, y)
    assert (a.n_evaluations, a.n_failed, a.log_evidence) == (
        b.n_evaluations,
        b.n_failed,
        b.log_evidence,
    )
    np.testing.assert_array_equal(a.history.misfits, b.history.misfits)


class Counted:
    def __init__(self, fn=square_and_identity):
        self.fn, self.calls = fn, 0

    def __call__(self, t):
        self.calls += 1
        return self.fn(t)


def linear_problem(dim, n_observations, seed=0, noise=0.5):
    """A linear problem with the prior N(0, I), and its posterior's mean and covariance."""
    rng = np.random.default_rng(seed)
    matrix, y = rng.normal(size=(n_observations, dim)) / dim**0.5, rng.normal(size=n_observations)
    cov = np.linalg.inv(np.eye(dim) + matrix.T @ matrix / noise**2)
    problem = gmki.Problem(
        lambda t: matrix @ t, y, noise_std=noise, prior=gmki.Normal(np.zeros(dim), 1)
    )
    return problem, cov @ matrix.T @ y / noise**2, cov


def random_mixture(count, dim, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    roots = np.eye(dim) + 0.2 * rng.normal(size=(count, dim, dim)) / dim**0.5
    return gmki.GaussianMixture(
        rng.uniform(0.5, 1, count), spread * rng.normal(size=(count, dim)), roots @ roots.mT
    )


def start_at(means, variance=1.0):
    means = np.array(means, float).reshape(len(means), -1)
    count, dim = means.shape
    return gmki.GaussianMixture(
        np.ones(count), means, variance * np.tile(np.eye(dim), (count, 1, 1))
    )


def trajectory(method, problem, key, mixture=None):
    """The last state of the pure loop, and the mixture after each step."""

    def body(state, _):
        state, _ = method.step(state, problem)
        return state, state.mixture

    return jax.lax.scan(body, method.init(key, problem, mixture), length=method.n_iterations)


def final_mixtures(method, problem, n_seeds):
    """The pure loop's answers for seeds 0 to n − 1, in one compiled call."""
    keys = jax.vmap(jax.random.key)(np.arange(n_seeds))
    mixtures = jax.jit(jax.vmap(lambda key: trajectory(method, problem, key)[0].mixture))(keys)
    return [jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i]), mixtures) for i in range(n_seeds)]


def start_python(*arguments, cwd, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=environment, **pipes
    )


def finish(process):
    """The output and the errors of a process that must succeed."""
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out, err


def run_python(*arguments, cwd, **variables):
    return finish(start_python(*arguments, cwd=cwd, **variables))[0]


def turning_problem(n_pairs=13):
    """The first parameter turns observed pairs of the others."""

    def forward(t):
        turned = np.exp(0.3j * t[:, :1]) * (t[:, 1::2] + 1j * t[:, 2::2])
        return np.hstack([turned.real, turned.imag])

    model = gmki.BlackBox(forward, batched=True)
    prior = gmki.Normal(np.zeros(2 * n_pairs + 1), 1)
    return gmki.Problem(model, np.ones(2 * n_pairs), noise_std=1.1 / n_pairs**0.5, prior=prior)


def assert_exports_for_cuda(step, x):
    """With no callback, and with every product at full precision."""
    text = jax.export.export(jax.jit(step), platforms=["cuda"])(x).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "callback" not in text and products and all("HIGHEST" in line for line in products)
