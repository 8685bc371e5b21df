import socket
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.model.batching import default_batch_size, threaded_batch_size
from gmki_jax.running.devices import DeviceEvaluator
from tests.helpers import ROOT, assert_same, finish, run_python, start_python

FOUR_DEVICES = """
import jax, numpy as np
import gmki_jax as gmki
from gmki_jax.running.devices import batched
from tests.helpers import assert_same

jax.config.update("jax_enable_x64", True)
flow = gmki.problems.navier_stokes(resolution=16, n_modes=4)
line = jax.make_mesh((4,), ("runs",))
square = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))


def weighted(mesh):
    # Unknown noise for Auto, and weights replicated on a mesh with automatic or explicit axes.
    weights = jax.device_put(np.array([[1.0, 0.5], [0, 1]]), jax.NamedSharding(mesh, jax.P()))
    noise = gmki.LogNormal(-2, 0.3) if mesh is square else 0.1
    prior = gmki.Normal([0, 0], 1)
    return gmki.Problem(lambda t: weights @ t, [1, 1], noise_std=noise, prior=prior)


for problem, method, mesh in [
    (flow, gmki.GMKI(n_iterations=3), line),  # 27 runs a round
    (weighted(square), gmki.Auto(), square),
    (weighted(line), gmki.GMKI(n_iterations=3), line),
    (gmki.problems.four_modes(), gmki.GMVI(n_iterations=3), line),
]:
    assert_same(*(gmki.solve(problem, method, mesh=m, max_evaluations=150) for m in (mesh, None)))
found = gmki.solve(weighted(line), gmki.GMKI(n_components=1), mesh=square)
np.testing.assert_allclose(found.mean, [0.5, 1], atol=0.01)

traced = jax.make_jaxpr(flow.forward)(np.zeros(4))
rows = jax.ShapeDtypeStruct((8, 4), float, sharding=jax.NamedSharding(line, jax.P("runs")))
print(batched(traced.jaxpr, line).lower(traced.consts, rows).compile().as_text())
"""


def test_four_devices_agree_with_one_and_never_communicate(tmp_path):
    program = run_python(
        "-c", FOUR_DEVICES, cwd=tmp_path, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu"
    )
    assert "fft" in program and "f64[2,4]" in program
    assert not any(
        name in program for name in ("all-gather", "all-reduce", "all-to-all", "collective-permute")
    )


def test_two_processes_agree_with_one_and_only_the_first_writes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folders, script = (
        [tmp_path / "first", tmp_path / "second"],
        ROOT / "examples" / "many_processes.py",
    )
    processes = []
    for i, folder in enumerate(folders):
        folder.mkdir()
        processes.append(
            start_python(script, address, 2, i, "--small", cwd=folder, JAX_PLATFORMS="cpu")
        )
    try:
        outputs, errors = zip(*map(finish, processes))
    finally:
        for process in processes:
            process.kill()
    alone = gmki.solve(gmki.problems.navier_stokes(resolution=16, n_modes=4))
    assert_same(gmki.load(folders[0] / "many_processes.npz"), alone)
    assert all(str(alone) in output for output in outputs)
    assert [" runs/s" in error for error in errors] == [True, False] and not any(
        folders[1].iterdir()
    )


def test_batch_size_caps_the_runs_at_once():
    sizes = []

    def record(t):
        sizes.append(len(t))
        return t**2

    forward = lambda t: jax.pure_callback(
        record, jax.ShapeDtypeStruct((2,), t.dtype), t, vmap_method="expand_dims"
    )
    with jax.enable_x64(False):
        for model in (forward, gmki.BlackBox(record, batched=True)):
            problem = gmki.Problem(model, [1, 1], noise_std=1, prior=gmki.Normal([0, 0], 1))
            assert gmki.solve(problem, gmki.GMKI(n_iterations=2), batch_size=3).n_evaluations == 30
    assert sizes == [3] * 20


@pytest.mark.parametrize(("free", "expected"), [(10**6, 1), (10**9, 500), (10**12, 4096)])
def test_an_accelerators_batch_follows_its_free_memory(free, expected):
    stats = {"bytes_limit": free + 7 * 10**9, "bytes_in_use": 7 * 10**9}
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    assert default_batch_size(device, lambda: 10**6) == expected


def test_a_cpu_takes_few_runs_of_a_large_model_unless_they_share_its_weights():
    size = lambda model: threaded_batch_size(jax.make_jaxpr(model)(np.ones(32)))
    weights = np.ones((32, 2**13))
    assert size(lambda t: jax.jit(lambda t: jax.numpy.tile(t, 256).sum())(t)) == 2
    assert size(lambda t: jax.numpy.dot(t, weights)) == 32 and size(lambda t: t**2) > 16


def test_an_accelerator_takes_large_rounds_whole_and_small_ones_in_a_small_shape(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**11})
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    evaluate = DeviceEvaluator(lambda t: 2 * t, 1, np.dtype(float), None, 10**6, None, None)
    for count in (3000, 10):
        (outcome,) = evaluate(np.arange(count * 1.0)[:, None])
        np.testing.assert_array_equal(outcome.rows[:, 0], 2 * np.arange(count))
    assert sorted(evaluate.compiled) == [64, 4096]


@pytest.mark.parametrize("made", ["inside", "outside", "shifted first"])
def test_a_float32_model_that_rounds_its_dates_is_told_so(made):
    days = 2457394.1 + np.arange(40.0)
    with jax.enable_x64(False):
        early = jnp.asarray(days)
        times = {
            "inside": lambda: jnp.asarray(days) - 2457394,
            "outside": lambda: early - 2457394,
            "shifted first": lambda: days - 2457394,
        }
        y = np.sin((days - 2457395) * 0.6)
        problem = gmki.Problem(
            lambda t: jnp.sin((times[made]() - t[0]) * 0.6),
            y,
            noise_std=0.05,
            prior=gmki.Normal(1, 0.5),
        )
        result = gmki.solve(problem)
    assert result.reliable == (made == "shifted first") == (abs(result.mean[0] - 1) < 0.005)
    assert result.reliable or "float64" in result.warnings[0]


@pytest.mark.parametrize("x64", [False, True])
def test_the_model_runs_in_its_authors_precision(x64):
    seen = set()
    with jax.enable_x64(x64):
        problem = gmki.Problem(
            lambda t: seen.add(t.dtype.name) or t, [1], noise_std=1, prior=gmki.Normal(0, 1)
        )
        result = gmki.solve(problem, gmki.GMKI(n_iterations=1))
    assert (result.runs.outputs == result.runs.outputs.astype(np.float32)).all() != x64
    # A float32 model is traced once more in float64, to measure its rounding.
    assert (
        seen == ({"float64"} if x64 else {"float32", "float64"}) and result.mean.dtype == np.float64
    )


def test_many_observations_are_compressed_without_loss(monkeypatch):
    monkeypatch.setattr("gmki_jax.model.archive.KEPT_NUMBERS", 200_000)
    x = np.linspace(0, 1, 5000)
    matrix, y = np.vander(x, 3), np.sin(x)
    problem = gmki.Problem(
        gmki.BlackBox(matrix.dot), y, noise_std=1, prior=gmki.Normal(np.zeros(3), 1)
    )
    cov = np.linalg.inv(np.eye(3) + matrix.T @ matrix)
    for method in (gmki.Auto(), gmki.GMKI(n_components=1)):
        result = gmki.solve(problem, method)
        np.testing.assert_allclose(result.mean, cov @ matrix.T @ y, atol=1e-6)
        np.testing.assert_allclose(result.mixture.cov, cov, atol=1e-6)
        assert len(result.runs) == 40 == result.n_evaluations - result.runs.n_dropped
