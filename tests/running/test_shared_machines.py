"""A job keeps to its share of a machine: its cores, its part of a GPU, and its own files."""

import errno
import os
import stat
import sys

import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax import storage
from gmki_jax._gpu_memory import MEMORY_VARIABLES, PREALLOCATE
from gmki_jax._threads import SCHEDULER_VARIABLES, XLA_VARIABLES, usable_cores
from gmki_jax.running.checkpoints.journal import Journal
from gmki_jax.running.evaluators.workers import Worker, pickled
from tests.helpers import CHEAP, Counted, assert_same, run_python, slow

posix = pytest.mark.skipif(os.name != "posix", reason="It needs links and folders that can sync.")


@pytest.fixture
def unset(monkeypatch):
    """An environment in which the user has chosen nothing."""
    for name in (*SCHEDULER_VARIABLES, *XLA_VARIABLES, *MEMORY_VARIABLES):
        monkeypatch.setenv(name, "")  # So that the test's own changes are undone too.
        monkeypatch.delenv(name)


def stated(model):
    return gmki.Problem(gmki.BlackBox(model), [1, 0], noise_std=0.1, prior=gmki.Normal([0, 0], 1))


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "300000 100000", "a/cpu.max": "800000 100000"}, 3),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "125000 50000"}, 3),
        ("0::/a", {"a/cpu.max": "10000 100000"}, 1),
        ("0::/a", {"other/cpu.max": "100000 100000", "a/cpu.max": "nonsense"}, 48),
        ("3:cpu,cpuacct:/a/b\n0::/", version_1("cpu,cpuacct/a", "500000"), 5),
        ("3:cpuacct,cpu:/a", version_1("cpu/a", "600000") | version_1("cpu", "-1"), 6),
        ("4:cpuset:/a\n3:cpu:/", version_1("cpu/a", "100000"), 48),
    ],
)
def test_the_tightest_quota_of_the_jobs_control_groups_caps_its_cores(
    membership, files, expected, tmp_path, monkeypatch, unset
):
    monkeypatch.setattr("loky.cpu_count", lambda: 48)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == expected


COUNT_THREADS = """
import glob, subprocess, gmki_jax as gmki, jax.numpy as jnp
jnp.ones(3).block_until_ready()
gmki.Inversion(gmki.Problem(None, [1.0], noise_std=1, prior=gmki.Normal(0, 1)))
print(sum("XLAEigen" in open(name).read() for name in glob.glob("/proc/self/task/*/comm")))
print(subprocess.check_output("echo ${PJRT_NPROC-none}", shell=True, text=True))
"""


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads the threads' names in /proc.")
@pytest.mark.parametrize(
    ("own", "expected"), [({}, "1 none"), ({"PJRT_NPROC": "3"}, "3 3"), ({"NPROC": "3"}, "3 none")]
)
def test_xla_keeps_to_the_jobs_cores_and_a_submitted_job_inherits_no_cap(
    own, expected, tmp_path, unset
):
    printed = run_python("-c", COUNT_THREADS, cwd=tmp_path, NSLOTS="1", JAX_PLATFORMS="cpu", **own)
    assert printed.split() == expected.split()


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ({}, ["false", "4"]),
        ({"XLA_CLIENT_MEM_FRACTION": ".2", "NPROC": "2"}, [None, None]),
        pytest.param({PREALLOCATE: "true", "PJRT_NPROC": "7"}, ["true", "7"], marks=slow),
    ],
)
def test_a_worker_takes_its_share_unless_the_user_has_chosen(own, expected, monkeypatch, unset):
    monkeypatch.setattr("gmki_jax.running.evaluators.workers.usable_cores", lambda: 12)
    for name, value in own.items():
        monkeypatch.setenv(name, value)
    worker = Worker(pickled(lambda names: [os.getenv(name) for name in names]), 3)
    try:
        assert worker.submit([PREALLOCATE, "PJRT_NPROC"]).result() == expected
    finally:
        worker.kill()


def test_only_a_model_outside_jax_turns_preallocation_off(monkeypatch, unset):
    arguments = {"observations": [1], "noise_std": 1, "prior": gmki.Normal(0, 1)}
    gmki.solve(gmki.Problem(lambda t: t, **arguments), CHEAP)
    assert PREALLOCATE not in os.environ
    for begin in (
        lambda: gmki.BlackBox(abs),
        lambda: gmki.Inversion(gmki.Problem(None, **arguments)),
    ):
        begin()
        assert os.environ.pop(PREALLOCATE) == "false"
    for name in MEMORY_VARIABLES:
        monkeypatch.setenv(name, "1")
        gmki.BlackBox(abs)
        assert {name: "1"} == {n: os.environ[n] for n in MEMORY_VARIABLES if n in os.environ}
        monkeypatch.delenv(name)


@posix
def test_every_name_of_a_checkpoint_leads_to_one_lock_and_one_journal(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    real, link, second = folder / "run", tmp_path / "latest", tmp_path / "second"
    link.symlink_to("scratch/run")
    second.symlink_to(link)
    square = Counted()

    def interrupted(t):
        if square.calls < 7:
            return square(t)
        for name in (real, second):
            with pytest.raises(ValueError, match="in use"):
                gmki.Inversion(stated(square)).save(name)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gmki.solve(stated(interrupted), CHEAP, checkpoint=link)
    assert sorted(os.listdir(folder)) == ["run", "run.journal"]
    assert len(gmki.Inversion.load(second, stated(square)).ask()) == 15 - 7
    result = gmki.solve(stated(square), CHEAP, checkpoint=real)
    assert square.calls == 30 and link.is_symlink()
    assert_same(result, gmki.solve(stated(square), CHEAP))


@posix
def test_an_older_journal_beside_a_link_is_still_read(tmp_path):
    (link := tmp_path / "latest").symlink_to("run")
    square = Counted()

    def interrupted(t):
        if square.calls == 7:
            raise KeyboardInterrupt
        return square(t)

    with pytest.raises(KeyboardInterrupt):
        gmki.solve(stated(interrupted), CHEAP, checkpoint=link)
    (tmp_path / "run.journal").rename(tmp_path / "latest.journal")
    assert len(gmki.Inversion.load(link, stated(square)).ask()) == 15 - 7
    gmki.solve(stated(square), CHEAP, checkpoint=link)
    assert square.calls == 30


@posix
def test_a_run_keeps_its_file_when_its_link_is_pointed_elsewhere(tmp_path):
    (link := tmp_path / "latest").symlink_to("first")

    def relinking(t):
        link.unlink()
        link.symlink_to("second")
        return t

    gmki.solve(stated(relinking), CHEAP, checkpoint=link)
    assert gmki.load(tmp_path / "first").n_evaluations == 30 and not link.exists()


@posix
def test_a_journal_is_cut_only_once_the_snapshots_name_is_on_the_disk(tmp_path, monkeypatch):
    events, replace, clear = [], os.replace, Journal.clear
    is_folder = lambda descriptor: os.path.samestat(os.fstat(descriptor), tmp_path.stat())
    monkeypatch.setattr(os, "fsync", lambda d: is_folder(d) and events.append("sync"))
    monkeypatch.setattr(os, "replace", lambda *names: events.append("rename") or replace(*names))
    monkeypatch.setattr(Journal, "clear", lambda self: events.append("cut") or clear(self))
    gmki.solve(stated(Counted()), CHEAP, checkpoint=tmp_path / "run")
    assert events and events == ["rename", "sync", "cut"] * (len(events) // 3)


@posix
def test_a_folder_that_cannot_sync_is_borne_and_a_failing_disk_is_not(tmp_path, monkeypatch):
    def refuse(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse)
    code = errno.EINVAL
    storage.write(tmp_path / "file", "test", np.arange(3))
    assert storage.read(tmp_path / "file").content.tolist() == [0, 1, 2]
    code = errno.EIO
    with pytest.raises(OSError, match=os.strerror(code)):
        storage.write(tmp_path / "file", "test", np.arange(3))
