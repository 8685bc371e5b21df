import socket
import types

import jax
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax._threads import SCHEDULER_VARIABLES, usable_cores
from gmki_jax.model.batching import default_batch_size, threaded_batch_size
from gmki_jax.running.evaluators.devices import DeviceEvaluator
from gmki_jax.running.evaluators.processes import Team
from tests.helpers import ROOT, assert_same, finish, run_python, slow, start_python

FOUR_DEVICES = """
import jax, jax.numpy as jnp, numpy as np
import gmki_jax as gmki
from gmki_jax.running.evaluators.devices import batched, DeviceEvaluator
from tests.helpers import CHEAP, assert_same

jax.config.update("jax_enable_x64", True)
line = jax.make_mesh((4,), ("runs",))
square = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))


def weighted(mesh, wrap=lambda model: model, noise=0.1):
    # With weights replicated on a mesh with automatic or explicit axes.
    weights = jnp.array([[1.0, 0.5], [0, 1]])
    weights = jax.device_put(weights, jax.NamedSharding(mesh, jax.P())) if mesh else weights
    model = wrap(lambda t: weights @ t)
    return gmki.Problem(model, [1, 1], noise_std=noise, prior=gmki.Normal([0, 0], 1))


def in_a_loop(model):
    return lambda t: jax.lax.map(jax.jit(model), t[None])[0]

"""
CHEAP_ON_FOUR = """
alone = gmki.solve(weighted(None), CHEAP)
for own, wrap in [(line, lambda f: f), (line, jax.jit), (square, jax.jit), (square, in_a_loop)]:
    for mesh in (own, None):
        assert_same(gmki.solve(weighted(own, wrap), CHEAP, mesh=mesh), alone)
    model = weighted(own, wrap).forward
    assert DeviceEvaluator(model, 2, np.dtype(float), 4, 4, None, None).mesh == own
assert_same(gmki.solve(weighted(line), CHEAP, mesh=square), alone)
for mesh in (line, square):
    with jax.set_mesh(mesh):
        result = gmki.solve(weighted(None), CHEAP, mesh=mesh)
        assert_same(result, alone)
        np.testing.assert_array_equal(result.predict(3), alone.predict(3))

with jax.default_device(jax.devices()[2]):
    evaluate = DeviceEvaluator(weighted(None).forward, 2, np.dtype(float), None, 16, None, None)
assert evaluate.compiled[16](evaluate.constants, np.ones((16, 2))).device == jax.devices()[2]

traced = jax.make_jaxpr(lambda t: jnp.fft.fft(t).real)(np.zeros(4))
rows = jax.ShapeDtypeStruct((8, 4), float, sharding=jax.NamedSharding(line, jax.P("runs")))
print(batched(traced.jaxpr, line).lower(traced.consts, rows).compile().as_text())
"""
OTHERS_ON_FOUR = """
flow = gmki.problems.navier_stokes(resolution=16, n_modes=4)
for problem, method, mesh in [
    (flow, gmki.GMKI(n_iterations=3), line),  # 27 runs a round
    (weighted(square, noise=gmki.LogNormal(-2, 0.3)), gmki.Auto(), square),
    (gmki.problems.four_modes(), gmki.GMVI(n_iterations=3), line),
]:
    expected = gmki.solve(problem, method, max_evaluations=150)
    with jax.set_mesh(mesh):
        assert_same(gmki.solve(problem, method, mesh=mesh, max_evaluations=150), expected)

traced = jax.make_jaxpr(flow.forward)(np.zeros(4))
rows = jax.ShapeDtypeStruct((8, 4), float, sharding=jax.NamedSharding(line, jax.P("runs")))
print(batched(traced.jaxpr, line).lower(traced.consts, rows).compile().as_text())
"""


@pytest.mark.parametrize(
    "script", [CHEAP_ON_FOUR, pytest.param(OTHERS_ON_FOUR, marks=slow)], ids=["cheap", "others"]
)
def test_four_devices_agree_with_one_and_never_communicate(script, tmp_path):
    program = run_python(
        "-c", FOUR_DEVICES + script, cwd=tmp_path, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu"
    )
    assert "fft" in program and "f64[2,4]" in program
    assert not any(
        name in program for name in ("all-gather", "all-reduce", "all-to-all", "collective-permute")
    )


def in_processes(arguments, tmp_path, count=2):
    """Their folders, outputs and errors. `arguments` takes the first's address, and a rank."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    folders, processes = [tmp_path / str(rank) for rank in range(count)], []
    for rank, folder in enumerate(folders):
        folder.mkdir()
        processes.append(start_python(*arguments(address, rank), cwd=folder, JAX_PLATFORMS="cpu"))
    try:
        return folders, *zip(*map(finish, processes))
    finally:
        for process in processes:
            process.kill()


DISAGREEING = """
import sys, jax, numpy as np, gmki_jax as gmki
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate")
mesh, method = jax.sharding.Mesh(jax.devices(), ("runs",)), gmki.GMKI(n_iterations=2)
stated = lambda model: gmki.Problem(model, [1.0], noise_std=0.1, prior=gmki.Normal(0, 1))
# Another seed stands for other rounding, which would also lead to other points.
result = gmki.solve(stated(lambda t: 2 * t), method, seed=rank, mesh=mesh, checkpoint="run")
np.testing.assert_array_equal(result.runs.outputs, 2 * result.runs.parameters)
print(result.runs.parameters.tobytes().hex(), result.mean)
for problem, seed in [(stated(lambda t: 2 * t), 5), (stated(lambda t: t * np.nan), 0)]:
    try:
        gmki.solve(problem, method, seed=seed, mesh=mesh, checkpoint="run" if seed else None)
    except ValueError as error:
        print("another seed" in str(error))
    except gmki.InversionError as error:
        print(error.result.n_failed)
"""


def test_a_leader_passes_its_points_on_bit_for_bit():
    mesh, points = jax.sharding.Mesh(jax.devices(), ("runs",)), np.sqrt(np.arange(7.0))[:, None]
    team = Team(DeviceEvaluator(lambda t: 2 * t, 1, np.dtype(float), None, 4, None, mesh))
    with jax.enable_x64(False), jax.set_mesh(mesh):
        rows = np.concatenate([outcome.rows for outcome in team(points)])
    np.testing.assert_array_equal(rows, 2 * points)


@slow
def test_the_first_process_decides_and_the_other_gets_its_result_and_its_errors(tmp_path):
    folders, outputs, _ = in_processes(lambda *own: ("-c", DISAGREEING, *own), tmp_path)
    first, second = (output.splitlines()[-3:] for output in outputs)
    assert first == second and first[1:] == ["True", "9"] and not any(folders[1].iterdir())


TWO_OF_THREE = """
import sys, jax, gmki_jax as gmki
from tests.helpers import CHEAP, assert_same
address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address, 3, rank, coordinator_bind_address=address, cluster_detection_method="deactivate")
# Two devices of the last process, which therefore leads, and one of the second.
mesh = jax.sharding.Mesh(jax.devices()[:2:-1], ("runs",))
problem = gmki.Problem(lambda t: 2 * t, [1.0], noise_std=0.1, prior=gmki.Normal(0, 1))
try:
    assert_same(gmki.solve(problem, CHEAP, mesh=mesh, checkpoint="run"), gmki.solve(problem, CHEAP))
except ValueError as error:
    print(error)
"""


@slow
def test_a_mesh_of_some_processes_does_not_wait_for_the_others(tmp_path):
    folders, outputs, _ = in_processes(lambda *own: ("-c", TWO_OF_THREE, *own), tmp_path, 3)
    assert ["no device of this process" in output for output in outputs] == [True, False, False]
    assert [any(folder.iterdir()) for folder in folders] == [False, False, True]


@slow
def test_two_processes_agree_with_one_and_only_the_first_writes(tmp_path):
    script = ROOT / "examples" / "many_processes.py"
    folders, outputs, errors = in_processes(
        lambda address, rank: (script, address, 2, rank, "--small"), tmp_path
    )
    alone = gmki.solve(gmki.problems.navier_stokes(resolution=16, n_modes=4))
    assert_same(gmki.load(folders[0] / "many_processes.npz"), alone)
    assert all(str(alone) in output for output in outputs)
    assert [" runs/s" in error for error in errors] == [True, False] and not any(
        folders[1].iterdir()
    )


@pytest.mark.parametrize("name", SCHEDULER_VARIABLES)
def test_the_cores_are_the_jobs(name, monkeypatch):
    for other in SCHEDULER_VARIABLES:
        monkeypatch.setenv(other, "")
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    for value, expected in [("4", 4), ("128", 64), ("4(x2)", 64)]:
        monkeypatch.setenv(name, value)
        assert usable_cores() == expected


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
    cpu = jax.sharding.make_single_device_sharding(jax.devices()[0])
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    monkeypatch.setattr(
        "gmki_jax.running.evaluators.devices.make_single_device_sharding", lambda _: cpu
    )
    evaluate = DeviceEvaluator(lambda t: 2 * t, 1, np.dtype(float), None, 10**6, None, None)
    for count in (3000, 10):
        (outcome,) = evaluate(np.arange(count * 1.0)[:, None])
        np.testing.assert_array_equal(outcome.rows[:, 0], 2 * np.arange(count))
    assert sorted(evaluate.compiled) == [64, 4096]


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


@slow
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
