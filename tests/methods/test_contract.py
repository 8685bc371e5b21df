"""What holds for the pure functions of every method."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmki_jax as gmki
from tests.helpers import (
    Counted,
    assert_exports_for_cuda,
    base_problem,
    quick_first,
    random_mixture,
    run_python,
    slow,
    trajectory,
)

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


def fitted(method, key, observations, noise):
    prior = {"wave": {"height": gmki.Normal(0, 1), "lag": gmki.Uniform(-1, 1)}}
    model = lambda p: jnp.stack([p["wave"]["height"] ** 2, p["wave"]["lag"]])
    problem = gmki.Problem(model, observations, noise_std=noise, prior=prior)
    mixture = trajectory(method, problem, key)[0].mixture.dense()
    return mixture, problem.parameters(mixture.means)


@pytest.mark.parametrize("method", quick_first(METHODS), ids=NAMES)
def test_a_batch_of_data_sets_gives_what_its_members_give_alone(method):
    data, noise = np.array([[1, 0], [0.2, 0.5], [3, -0.4]]), np.array([0.5, 0.3, 1.0])
    keys = jax.random.split(jax.random.key(0), 3)
    arguments = jax.device_put((keys, data, noise))
    with jax.numpy_rank_promotion("raise"):
        many = jax.jit(jax.vmap(functools.partial(fitted, method)))
        many(*arguments)
        with jax.transfer_guard("disallow"):
            batch = many(*arguments)
    for i in range(len(data)):
        alone = jax.jit(lambda key, i=i: fitted(method, key, data[i], noise[i]))(keys[i])
        chex.assert_trees_all_close(jax.tree.map(lambda x, i=i: x[i], batch), alone, atol=1e-7)


@slow
@each_method
def test_the_batched_loop_and_its_check_export_for_cuda(method):
    def checked(observations):
        model = lambda t: jnp.stack([t[0] ** 2, t[1]])
        prior = gmki.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
        problem = gmki.Problem(model, observations, noise_std=observations[0], prior=prior)
        mixture = trajectory(method, problem, 0)[0].mixture
        return gmki.check_mixture(0, problem, mixture, 100)

    with jax.enable_x64(False):
        assert_exports_for_cuda(jax.vmap(checked), jnp.ones((4, 2)))


SHARDED = """
import functools, jax, numpy as np
from tests.methods.test_contract import METHODS, fitted

jax.config.update("jax_enable_x64", True)
mesh, rng = jax.sharding.Mesh(jax.devices(), ("sets",)), np.random.default_rng(0)
arguments = jax.random.split(jax.random.key(0), 4), rng.uniform(0, 1, (4, 2)), np.full(4, 0.5)
for method in METHODS:
    many = jax.jit(jax.vmap(functools.partial(fitted, method)))
    found = many(*jax.device_put(arguments, jax.NamedSharding(mesh, jax.P("sets"))))[0].means
    assert [len(shard.data) for shard in found.addressable_shards] == [2, 2]
    np.testing.assert_allclose(found, many(*arguments)[0].means, atol=1e-7)
"""


@slow
def test_a_batch_shards_over_a_mesh(tmp_path):
    run_python("-c", SHARDED, cwd=tmp_path, JAX_NUM_CPU_DEVICES="2")


def test_step_refuses_a_black_box():
    with pytest.raises(TypeError, match="solve or Inversion"):
        gmki.GMKI().step(gmki.GMKI().init(0, base_problem()), base_problem())
