"""`Program`: fresh folders, failed runs, and the processes that it must not leave behind."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import gmki_jax as gmki
from gmki_jax.external.processes import run_unsupervised
from gmki_jax.external.program import LOG, Program, RunFailed
from tests.external.cases import write_files
from tests.helpers import ROOT, slow

MODEL = {"in.tpl": f"ptf ~\n~{'x':24}~\n", "out.ins": "pif ~\nl1 !Y!\n", "out": "99\n"}
ONE_ROUND = gmki.GMKI(n_components=1, n_iterations=2)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets us adopt orphans")
# It starts a grandchild, and an orphan in a session of its own, and notes their process ids.
FAMILY = "sleep 300 & echo $! >> '{0}'; (setsid sleep 300 & echo $! >> '{0}')"


@pytest.fixture
def folder(tmp_path):
    return write_files(tmp_path / "my model; $x", MODEL)


@pytest.fixture
def scratch(tmp_path):
    (tmp_path / "my runs").mkdir()
    return tmp_path / "my runs"


@pytest.fixture
def program(folder, scratch):
    files = {"templates": {"in.tpl": "in"}, "instructions": {"out.ins": "out"}, "scratch": scratch}
    return lambda command="cp in out", **options: Program(command, folder, **files | options)


@pytest.fixture
def pids(tmp_path):
    (tmp_path / "pids").touch()
    yield tmp_path / "pids"
    for process in living(tmp_path / "pids"):
        process.kill()


def living(pids):
    found = []
    for pid in pids.read_text().split():
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(int(pid))
            found += [process] * (process.status() != psutil.STATUS_ZOMBIE)
    return found


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def problem_of(forward):
    return gmki.Problem(forward, {"Y": 1.0}, noise_std=0.5, prior={"x": gmki.Normal(0.0, 1.0)})


def test_dicts_and_vectors(program, folder, scratch):
    assert program()({"X": 0.1}) == {"Y": 0.1}
    named = program(parameter_names=["other", "x"], observation_names=["y"], prepare=np.negative)
    assert named(np.array([1, 2])).tolist() == [-2]
    assert sorted(os.listdir(folder)) == sorted(MODEL) and not os.listdir(scratch)


def test_own_functions_and_a_program_in_the_folder(folder):
    (folder / "model").write_text('#!/bin/sh\necho "$1" $(cat in) $(ls *.npz 2>/dev/null) > out\n')
    (folder / "model").chmod(0o555)
    (folder / "big.npz").touch()
    forward = Program(
        ["model", "$HOME; `id`"],
        folder,
        write=lambda theta, run: (run / "in").write_text(str(theta)),
        read=lambda run: (run / "out").read_text(),
        outputs="out",
        exclude="*.npz",
    )
    assert forward(3) == "$HOME; `id` 3\n"


def test_names_do_not_reach_a_shell(program, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "$(touch${IFS}$PWD/../../seen)"
    (folder / "in.tpl").write_text(f"ptf ~\n~{name}~\n")
    forward = program("cat *.in > out", templates={"in.tpl": "`false`;.in"})
    assert forward({name: 2}) == {"Y": 2} and not (tmp_path / "seen").exists()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("true", "without an error.*printed nothing.*without writing its output file out"),
        ("seq 99; echo diverged >&2; exit 3", "` failed.*    99\n    diverged\n.*status 3"),
        ("kill -9 $$", "signal 9"),
        (
            "echo hello; echo '***' > out",
            "could not be read.*hello.*\nout, line 1: .*out.ins, line 2",
        ),
        (["no-such-program"], "could not be started"),
        ("ln -s ../elsewhere out", "leaves the run's folder"),
    ],
)
def test_failed_runs_and_only_the_first_folder_is_kept(program, scratch, command, message):
    forward = program(command)
    for x in (1, 2):
        with pytest.raises(RunFailed, match=f"(?s){message}") as failure:
            forward({"x": x})
    (kept,) = scratch.iterdir()
    assert str(kept) in str(failure.value) and (kept / LOG).exists()
    assert float((kept / "in").read_text()) == 1


def test_an_input_that_cannot_be_written_is_not_blamed_on_the_program(program):
    with pytest.raises(RunFailed, match="not started, because its inputs could not be written"):
        program("true")({"x": float("nan")})


@pytest.mark.parametrize("name", ["../in", "..\\in", "/in", "C:in", "away/in", "link", "."])
def test_model_files_must_stay_in_the_folder(program, folder, tmp_path, name):
    (folder / "away").symlink_to(tmp_path)
    (folder / "link").symlink_to(tmp_path / "shared")
    for files in ({"templates": {"in.tpl": name}}, {"instructions": {"out.ins": name}}):
        with pytest.raises(ValueError, match="leaves the run's folder"):
            program(**files)


def test_links_point_into_the_copy_or_keep_their_target(program, folder, tmp_path):
    write_files(tmp_path, {"common": "5\n", f"{folder.name}/data/in": "old"})
    (folder / "inner").symlink_to(folder / "data")
    (folder / "outer").symlink_to("../common")
    forward = program("cat inner/in >> out; touch inner/new", templates={"in.tpl": "INNER\\in"})
    assert forward({"x": 2}) == {"Y": 2} and program("cp outer out")({"x": 2}) == {"Y": 5}
    assert os.listdir(folder / "data") == ["in"] and (folder / "data/in").read_text() == "old"


def test_wrong_arguments(program, folder):
    for options, message in [
        ({"write": print}, "one of write and templates"),
        ({"instructions": None, "read": print}, "Name the files"),
        ({"observation_names": ["z"]}, "reads the observation 'z'"),
        ({"parameter_names": ["z"]}, "in.tpl, line 2"),
        ({"scratch": folder}, "which each run copies"),
        ({"timeout": 0}, "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            program(**options)


@on_linux
def test_no_process_outlives_a_run(program, pids):
    assert program(FAMILY.format(pids) + "; cp in out")({"x": 1}) == {"Y": 1}
    assert len(pids.read_text().split()) == 2 and not living(pids)
    with pytest.raises(RunFailed, match="timeout=0.3 s"):
        program(FAMILY.format(pids) + "; wait", timeout=0.3)({"x": 1})
    assert not living(pids)


def test_without_a_supervisor_a_timeout_kills_descendants(folder, pids):
    with open(folder / LOG, "wb") as log:
        assert run_unsupervised("exit 2", folder, log, None) == "exit 2"
        command = f"sleep 300 & echo $! > '{pids}'; wait"
        assert run_unsupervised(command, folder, log, 0.2) == "timeout"
    assert eventually(lambda: not living(pids))


SOLVE = """
import signal, sys
from concurrent.futures import ThreadPoolExecutor
import gmki_jax as gmki
from gmki_jax.external.program import Program
signal.signal(signal.SIGINT, signal.default_int_handler)
forward = Program(*sys.argv[1:3], templates={{"in.tpl": "in"}}, instructions={{"out.ins": "out"}},
                  scratch=sys.argv[3], {})
problem = gmki.Problem(forward, {{"Y": 1.0}}, noise_std=1.0, prior={{"x": gmki.Normal(0.0, 1.0)}})
try:
    gmki.solve(problem, gmki.GMKI())
except KeyboardInterrupt:
    print("interrupted", flush=True)
    input()
"""


@slow
@on_linux
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("way", ["", "workers=2", "executor=ThreadPoolExecutor(2)"])
def test_no_process_outlives_its_parent_or_ctrl_c(folder, scratch, pids, way, number):
    command = FAMILY.format(pids) + "; wait"
    words = [sys.executable, "-c", SOLVE.format(way), command, folder, scratch]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(words, cwd=ROOT, **pipes) as parent:
        try:
            assert eventually(lambda: len(living(pids)) == (4 if way else 2))
            parent.send_signal(number)
            if number == signal.SIGINT:
                assert parent.stdout.readline() == b"interrupted\n" and not living(pids)
            assert eventually(lambda: not living(pids) and not list(scratch.glob("*/")))
        finally:
            parent.kill()


@contextlib.contextmanager
def running(way):
    if way == "threads":
        with ThreadPoolExecutor(2) as executor:
            yield {"executor": executor}
    elif way == "dask":
        from dask.distributed import Client, LocalCluster

        local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs=local,
            ) as cluster,
            Client(cluster) as client,
        ):
            yield {"executor": client.get_executor(pure=False)}
    else:
        yield {"workers": 2}


@pytest.mark.parametrize(
    "way", ["threads", *(pytest.param(w, marks=slow) for w in ("dask", "own"))]
)
def test_parallel_runs_give_the_same_result_and_keep_one_failure(program, scratch, way):
    expected = gmki.solve(problem_of(gmki.BlackBox(lambda p: {"Y": p["x"]})), ONE_ROUND)
    with running(way) as options:
        result = gmki.solve(problem_of(program(timeout=60, **options)), ONE_ROUND)
        assert result.mean == expected.mean and not os.listdir(scratch)
        with pytest.raises(gmki.InversionError) as failure:
            gmki.solve(problem_of(program("echo diverged; exit 1", **options)), ONE_ROUND)
    (kept,) = scratch.iterdir()
    assert failure.value.result.n_failed > 1
    assert all(part in failure.value.result.first_failure for part in (str(kept), "diverged"))


@slow
@pytest.mark.parametrize(
    "method", [gmki.Auto(), gmki.GMKI(n_components=1), gmki.DFGMVI(n_components=1)]
)
def test_methods_find_the_posterior(program, method):
    result = gmki.solve(problem_of(program()), method)
    np.testing.assert_allclose([result.mean["x"], result.std["x"]], [0.8, 0.2**0.5], atol=0.02)
