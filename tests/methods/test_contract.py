"""What holds for the pure functions of every method."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmki_jax as gmki
from tests.helpers import Counted, base_problem, quick_first, random_mixture, slow, trajectory

pytestmark = pytest.mark.usefixtures("quick_compiler")

METHODS = [
    gmki.GMKI(n_iterations=3),
    gmki.GMKI(n_iterations=3, exploration="paper", dt=optax.linear_schedule(0.5, 0.2, 3)),
    gmki.GMVI(n_iterations=3),
    gmki.DFGMVI(n_iterations=3, n_components=4),
    gmki.EnsembleGMKI(n_iterations=3, n_components=2, n_members=24),
]
NAMES = ["GMKI", "GMKI-paper", "GMVI", "DFGMVI", "EnsembleGMKI"]
each_method = pytest.mark.parametrize("method", METHODS, ids=NAMES)


@pytest.mark.parametrize("method", quick_first(METHODS), ids=NAMES)
@pytest.mark.parametrize("x64", quick_first([False, True]))
def test_jit_scan_and_vmap_keep_shape_and_dtype(method, x64):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        model = Counted(lambda t: jnp.stack([t[0] ** 2, t[1]]))
        problem = gmki.Problem(model, [1, 0], noise_std=0.5, prior=gmki.Normal([0, 0], 1))
        keys, model.calls = jax.random.split(jax.random.key(0), 2), 0
        loop = jax.jit(jax.vmap(lambda key: trajectory(method, problem, key)[0]))
        loop(keys)
        with jax.transfer_guard("disallow"):
            many = loop(keys)
        assert model.calls == 1

        first = state = method.init(keys[1], problem)
        step = jax.jit(lambda state: method.step(state, problem, batch_size=4)[0])
        for _ in range(3):
            state = step(state)
        assert model.calls == 2
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    assert state.mixture.means.dtype == (np.float64 if x64 else np.float32)
    second = jax.tree.map(lambda leaf: leaf[1], many.mixture)
    chex.assert_trees_all_close(second.dense(), state.mixture.dense(), atol=1e-7 if x64 else 1e-2)


@each_method
def test_a_float32_mixture_stays_float32_under_x64(method):
    problem, start = gmki.problems.bimodal(), jax.tree.map(np.float32, random_mixture(2, 2))
    state, info = jax.eval_shape(lambda: method.step(method.init(0, problem, start), problem))
    leaves = jax.tree.leaves((state.mixture, info.misfits))
    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind != "i"} == {"float32"}


@pytest.mark.parametrize("method", quick_first(METHODS[:-1]), ids=NAMES[:-1])
def test_solve_is_the_pure_loop(method):
    problem = gmki.problems.four_modes()
    expected = trajectory(method, problem, jax.random.key(5))[0].mixture
    for seed in (5, jax.random.key(5), jax.random.PRNGKey(5)):
        chex.assert_trees_all_close(
            gmki.solve(problem, method, seed=seed).mixture, expected, atol=1e-7
        )


@pytest.mark.parametrize(
    "method", [*METHODS, gmki.GMVI(hessian="gauss-newton")], ids=lambda m: type(m).__name__
)
@slow
def test_exports_for_cuda_at_full_precision(method):
    with jax.enable_x64(False):
        flow = gmki.problems.navier_stokes(resolution=16, n_modes=20)
        prior = gmki.MultivariateNormal(np.zeros(20), 20 * np.eye(20))
        for problem in (
            flow,
            gmki.Problem(flow.forward, flow.observations, noise_cov=np.eye(112), prior=prior),
        ):
            step = jax.jit(lambda key, p=problem: method.step(method.init(key, p), p))
            module = jax.export.export(step, platforms=["cuda"])(jax.random.key(0)).mlir_module()
            products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
            assert len(products) > 5 and "stablehlo.fft" in module and "callback" not in module
            assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []


def test_step_refuses_a_black_box():
    with pytest.raises(TypeError, match="solve or Inversion"):
        gmki.GMKI().step(gmki.GMKI().init(0, base_problem()), base_problem())
