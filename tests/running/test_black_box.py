import concurrent.futures
import itertools
import multiprocessing
import os
import pty
import re
import runpy
import select
import subprocess
import sys
import threading
import time
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import psutil
import pytest

import gmki_jax as gmki
from tests.helpers import (
    CHEAP,
    ROOT,
    Counted,
    assert_both_modes,
    assert_same,
    base_problem,
    base_result,
    slow,
    square_and_identity,
    start_at,
)

METHODS = [gmki.Auto(), gmki.GMKI(n_iterations=15), gmki.DFGMVI(n_iterations=20)]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
LOCAL = runpy.run_path(str(ROOT / "examples" / "dask_cluster.py"))["ON_THIS_MACHINE"]
BOTH_SIDES = start_at([[-0.8, 0.2], [0.7, -0.3], [1.5, 0.1]], 0.25)


def start_for(method):
    return None if isinstance(method, gmki.Auto) else BOTH_SIDES


def is_gone(pid):
    for _ in range(100):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


@pytest.fixture(scope="module")
def dask_executor():
    from dask.distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


@each_method
@slow
def test_every_way_of_running_gives_the_same_result(method, dask_executor):
    fn = lambda t: [t[0] * t[0], t[1]]  # A power rounds differently for scalars and for arrays.
    many = lambda t: np.column_stack([t[:, 0] * t[:, 0], t[:, 1]])
    options = {"seed": 3, "max_evaluations": 600 if isinstance(method, gmki.Auto) else 150}
    serial = gmki.solve(base_problem(fn), method, **options)
    for problem in (
        base_problem(fn, workers=2),
        base_problem(fn, executor=dask_executor),
        base_problem(many, batched=True),
        base_problem(many, batched=True, workers=2),
    ):
        assert_same(gmki.solve(problem, method, **options), serial)
    for batch_size in (None, 7):
        inversion = gmki.Inversion(base_problem(None), method, batch_size=batch_size, **options)
        while not inversion.done:
            inversion.tell([fn(t) for t in inversion.ask()])
        assert_same(inversion.result(), serial)


def test_workers_an_executor_and_batches_give_the_serial_result():
    many = lambda t: np.stack([t[..., 0] * t[..., 0], t[..., 1]], -1)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for options in ({"workers": 2}, {"executor": pool}, {"batched": True}):
            assert_same(gmki.solve(base_problem(many, **options), CHEAP), base_result(CHEAP))


@each_method
@pytest.mark.parametrize(
    ("where", "how"), [("region", "raise"), ("region", np.inf), ("tenth", np.nan), ("tenth", 1e200)]
)
@slow
def test_failed_runs_are_counted_and_survived(method, where, how):
    failures = []

    def flaky(t):
        if t[1] > 0.5 if where == "region" else zlib.crc32(t.tobytes()) % 10 == 0:
            failures.append(t)
            if how == "raise":
                raise ZeroDivisionError("the mesh tangled")
            return [how, 0]
        return square_and_identity(t)

    init = (
        None
        if start_for(method) is None
        else start_at([[-0.8, 0.2], [0.7, -0.3], [1.5, 0.7]], 0.25)
    )
    result = gmki.solve(base_problem(flaky), method, init=init)
    assert_both_modes(result, 0.1)
    assert result.n_failed == len(failures) > 0
    assert ("in flaky" if how == "raise" else "NaN, infinite or too large") in result.first_failure
    if isinstance(method, gmki.Auto):
        assert result.reliable
        assert result.log_evidence == pytest.approx(base_result().log_evidence, abs=0.02)


@slow
def test_a_failing_region_is_cut_from_the_posterior_and_the_evidence():
    result = gmki.solve(
        base_problem(lambda t: square_and_identity(t) if t[1] < 0.05 else [np.nan] * 2)
    )
    assert (result.sample(20_000)[:, 1] > 0.06).mean() < 0.02
    lost = base_result().log_evidence - result.log_evidence
    assert np.exp(-lost) == pytest.approx(0.692, abs=0.05)  # Φ(0.05 · √101)


@pytest.mark.parametrize("method", METHODS[1:])
@slow
def test_a_centre_that_always_fails_is_estimated(method):
    inversion = gmki.Inversion(base_problem(None), method, init=BOTH_SIDES)
    while not inversion.done:
        inversion.tell([None, *map(square_and_identity, inversion.ask()[1:])])
    assert_both_modes(inversion.result())
    assert inversion.result().n_failed == method.n_iterations


@pytest.mark.parametrize(
    ("method", "fate", "message"),
    [
        (METHODS[0], "dies", "died, with EXIT(1)"),
        (METHODS[1], "hangs", "TimeoutError"),
        (METHODS[2], "dies", "died"),
    ],
)
@slow
def test_a_lost_worker_costs_one_run(method, fate, message, tmp_path):
    def fragile(t):
        (tmp_path / f"{os.getpid()}.pid").touch()
        for life in range(2 * (t[0] > 0)):
            try:
                (tmp_path / f"life{life}").touch(exist_ok=False)
            except FileExistsError:
                continue
            (tmp_path / f"{subprocess.Popen(['sleep', '300']).pid}.pid").touch()
            os._exit(1) if fate == "dies" else time.sleep(300)
        return [t[0] ** 2, t[1]]

    jnp.ones(3).block_until_ready()
    problem = base_problem(fragile, workers=2, timeout=3 if fate == "hangs" else None)
    result = gmki.solve(problem, method, init=start_for(method))
    assert_both_modes(result)
    assert result.n_failed == 2 and message in result.first_failure
    assert all(is_gone(int(file.stem)) for file in tmp_path.glob("*.pid"))


@slow
def test_timeout_on_an_executor():
    release, first = threading.Event(), threading.Lock()

    def hangs_once(t):
        if first.acquire(blocking=False):
            release.wait()
        return square_and_identity(t)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        result = gmki.solve(
            base_problem(hangs_once, executor=pool, timeout=2), METHODS[1], init=BOTH_SIDES
        )
    release.set()
    assert result.n_failed == 1 and "TimeoutError" in result.first_failure


@slow
def test_a_broken_executor_ends_the_run_with_its_result():
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(gmki.InversionError, match="executor") as caught:
        gmki.solve(base_problem(lambda t: os._exit(1), executor=pool))
    assert not caught.value.result.reliable


@slow
def test_a_large_model_reaches_its_worker_once_and_stays(tmp_path):
    def arrive():
        with open(tmp_path / "arrivals", "a") as file:
            file.write("x")
        kept = []

        def model(t):
            kept.append(kept[0] if kept else np.ones(50_000_000))  # 400 MB
            time.sleep(0.05)  # Loky looks for growth once a second.
            return [t[0] ** 2, t[1]]

        return model

    class Large(Counted):
        def __reduce__(self):
            return arrive, ()

    result = gmki.solve(base_problem(Large(), workers=1), gmki.GMKI(n_iterations=3))
    assert (tmp_path / "arrivals").read_text() == "x" and result.n_failed == 0


@pytest.mark.parametrize(
    ("how", "message"), [(sys.exit, "SystemExit"), (lambda: None, "returned None")]
)
@pytest.mark.parametrize("path", ["serial", "batched", "workers", "executor"])
def test_an_exit_and_none_are_failed_runs(how, message, path):
    def model(t):
        return how() if np.max(t[..., 1]) > 0.5 else np.stack([t[..., 0] ** 2, t[..., 1]], -1)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        options = {
            "batched": {"batched": True},
            "workers": {"workers": 1},
            "executor": {"executor": pool, "timeout": 60},
        }
        problem = base_problem(model, **options.get(path, {}))
        result = gmki.solve(problem, gmki.GMKI(n_iterations=2), init=BOTH_SIDES, batch_size=1)
    np.testing.assert_array_equal(result.runs.failed, result.runs.parameters[:, 1] > 0.5)
    assert result.n_failed > 0 and message in result.first_failure


def test_an_output_that_is_always_nan_is_named():
    data = pd.Series({"heat": 1.0, "flux": 0.0})
    problem = gmki.Problem(
        gmki.BlackBox(lambda t: [t[0], np.nan]), data, noise_std=1, prior=gmki.Normal(0, 1)
    )
    with pytest.raises(gmki.InversionError, match="every one the output at row 'flux' was NaN"):
        gmki.solve(problem)


@pytest.mark.parametrize("calls", [0, 20])
@slow
def test_a_lost_cluster_ends_the_run_with_its_result(calls, monkeypatch):
    from dask.distributed import Client, LocalCluster

    monkeypatch.setattr("gmki_jax.running.evaluators.black_box.HEARTBEAT", 0.5)
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOCAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        executor, submitted = client.get_executor(pure=False), itertools.count()
        submit = executor.submit

        def closing(*call):
            if next(submitted) == calls:
                client.close()
            return submit(*call)

        executor.submit = closing
        with pytest.raises(gmki.InversionError, match="cluster") as caught:
            gmki.solve(base_problem(lambda t: t, executor=executor), gmki.GMKI())
    assert (
        caught.value.result.n_evaluations == calls // 15 * 15 and caught.value.result.n_failed == 0
    )


ON_A_TERMINAL = """
import ctypes, os, subprocess, gmki_jax as gmki
def model(t):
    subprocess.run(["stty", "sane"], check=True)
    print("pid", os.getpid(), flush=True)
    ctypes.PyDLL(None).sleep(200)  # This holds the GIL.
forward = gmki.BlackBox(model, workers=1)
gmki.solve(gmki.Problem(forward, 0, noise_std=1, prior=gmki.Normal(0, 1)), progress=False)
"""


@slow
def test_a_worker_may_touch_the_terminal_and_dies_with_its_parent():
    ours, theirs = pty.openpty()
    # Ignoring the hang-up leaves only the guardian to end the worker.
    start = "import os, signal; signal.signal(signal.SIGHUP, signal.SIG_IGN); os.login_tty(0)\n"
    process = subprocess.Popen(
        [sys.executable, "-c", start + ON_A_TERMINAL], stdin=theirs, cwd=ROOT
    )
    try:
        seen = b""
        while not (found := re.search(rb"pid (\d+)\s", seen)):
            assert select.select([ours], [], [], 60)[0], seen
            seen += os.read(ours, 4096)
    finally:
        process.kill()
    assert is_gone(int(found[1]))


def test_a_model_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent"):
        gmki.solve(base_problem(lambda t: lock and t, workers=2))


@each_method
def test_a_model_that_always_fails_stops_the_run_at_once(method):
    model = Counted(lambda t: {}["viscosity"])
    problem = gmki.Problem(gmki.BlackBox(model), 0, noise_std=1, prior=gmki.Normal(np.zeros(30), 1))
    with pytest.raises(gmki.InversionError, match="KeyError: 'viscosity'") as caught:
        gmki.solve(problem, method)
    assert (
        model.calls == caught.value.result.n_failed <= 32
        and np.isfinite(caught.value.result.mean).all()
    )


@pytest.mark.parametrize("output", [1.0, [1.0], [[1.0], [0.0]], "1 0"])
def test_a_wrong_output_is_an_error(output):
    model = Counted(lambda t: output)
    with pytest.raises((ValueError, TypeError), match="output of forward"):
        gmki.solve(base_problem(model))
    assert model.calls == 1


@each_method
@slow
def test_an_untidy_model_does_no_harm(method):
    buffer = np.empty(2)

    def untidy(t):
        assert t.dtype == np.float64
        buffer[:] = square_and_identity(t)
        t[:] = np.nan
        return buffer

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        for options in ({}, {"executor": pool}):
            assert_same(
                gmki.solve(base_problem(untidy, **options), method),
                base_result(method),
            )


@each_method
@pytest.mark.parametrize(("scale", "offset"), [(1e12, 0), (1, 1e8)])
@slow
def test_units_of_an_output_do_not_matter(method, scale, offset):
    scales = np.array([scale, 1])
    with jax.enable_x64(False):
        forward = gmki.BlackBox(lambda t: square_and_identity(t) * scales + offset)
        problem = gmki.Problem(
            forward, [scale + offset, offset], noise_std=0.1 * scales, prior=base_problem().prior
        )
        result, plain = (
            gmki.solve(p, method, init=start_for(method)) for p in (problem, base_problem())
        )
    assert_both_modes(result)
    np.testing.assert_allclose(result.std, plain.std, rtol=0.02)
    assert result.warnings == []


@slow
def test_a_float32_model_that_cannot_resolve_its_noise_is_told_so():
    with jax.enable_x64(False):
        problem = gmki.Problem(lambda t: t + 1e8, [1e8], noise_std=0.1, prior=gmki.Normal(0, 1))
        result = gmki.solve(problem, max_evaluations=1000)
    assert not result.reliable and any(
        "float32 precision cannot resolve" in w for w in result.warnings
    )
