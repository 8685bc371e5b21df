import errno
import fcntl
import json
import os
import resource
import shutil
import signal
import time
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import gmki_jax as gmki
from gmki_jax import storage
from gmki_jax.methods.auto.strategy import AutoStrategy
from gmki_jax.methods.flow_driver import FlowStrategy
from tests.helpers import (
    CHEAP,
    DATA,
    Counted,
    assert_both_modes,
    assert_same,
    base_problem,
    base_result,
    run_python,
    slow,
    square_and_identity,
    start_at,
    start_python,
    turning_problem,
)
from tests.running.test_black_box import each_method, is_gone


def test_an_inversion_that_is_saved_while_runs_are_out_asks_for_the_same(tmp_path):
    problem = base_problem(None)
    inversion = gmki.Inversion(problem, CHEAP)
    inversion.tell([square_and_identity(t) for t in inversion.ask()])
    asked = inversion.ask()
    inversion.save(tmp_path / "state")
    np.testing.assert_array_equal(gmki.Inversion.load(tmp_path / "state", problem).ask(), asked)
    np.testing.assert_array_equal(problem.observations, [1, 0])


@each_method
def test_interrupts_repeat_no_finished_run(method, tmp_path):
    unbroken, model = base_result(method), Counted()
    stops = set(np.random.default_rng(0).integers(0, unbroken.n_evaluations, 8)) | {0, 15}

    def interrupted(t):
        if model.calls in stops:
            stops.remove(model.calls)
            raise KeyboardInterrupt
        return model(t)

    while stops:
        with pytest.raises(KeyboardInterrupt):
            gmki.solve(base_problem(interrupted), method, checkpoint=tmp_path / "run")
    for _ in range(2):
        assert_same(gmki.solve(base_problem(model), method, checkpoint=tmp_path / "run"), unbroken)
        assert model.calls == unbroken.n_evaluations
    assert_same(gmki.load(tmp_path / "run"), unbroken)
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


SCRIPT = """
import os, signal, sys, time
import gmki_jax as gmki

def model(t):
    with open("calls", "a") as file:
        file.write(f"{os.getpid()}\\n")
    time.sleep(0.002)
    return [t[0] * t[0], t[1]]

if sys.argv[1] == "die while saving":
    replace, saves = os.replace, iter(range(2))
    die = lambda: os.kill(os.getpid(), signal.SIGKILL)
    os.replace = lambda *paths: replace(*paths) if next(saves) < 1 else die()
signal.signal(signal.SIGINT, signal.default_int_handler)
prior = gmki.Normal([0, 0], 1)
problem = gmki.Problem(gmki.BlackBox(model, workers=2), [1, 0], noise_std=0.1, prior=prior)
gmki.solve(problem, checkpoint="run.npz")
"""


@slow
def test_signals_lose_only_the_runs_in_flight(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "calls").touch()
    calls = lambda: (tmp_path / "calls").read_text().split()
    process = start_python("script.py", "die while saving", cwd=tmp_path)
    process.communicate(timeout=200)
    assert process.returncode == -signal.SIGKILL and (tmp_path / "run.npz.partial").exists()
    for number in (signal.SIGKILL, signal.SIGINT):
        process, target = start_python("script.py", "", cwd=tmp_path), len(calls()) + 40
        while len(calls()) < target and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(number)
        process.communicate(timeout=200)
        assert process.returncode == -number
    assert all(is_gone(int(pid)) for pid in set(calls()))
    with open(tmp_path / "run.npz.journal", "ab") as journal:
        journal.write(b"an entry that was cut short")
    run_python("script.py", "", cwd=tmp_path)
    unbroken = base_result()
    assert_same(gmki.load(tmp_path / "run.npz"), unbroken)
    assert 0 <= len(calls()) - unbroken.n_evaluations <= 2 * 2


@each_method
@slow
def test_a_larger_budget_carries_on(method, tmp_path):
    model = Counted()
    short = gmki.solve(
        base_problem(model), method, checkpoint=tmp_path / "run", max_evaluations=100
    )
    assert model.calls == short.n_evaluations <= 100 and "max_evaluations" in short.warnings[-1]
    full = gmki.solve(
        base_problem(model), method, checkpoint=tmp_path / "run", max_evaluations=5000
    )
    assert model.calls == full.n_evaluations > 100 and full.warnings == []
    if isinstance(method, gmki.Auto):
        assert_both_modes(full)
    else:
        assert_same(full, base_result(method))


@slow
def test_gmvi_resumes_too(tmp_path):
    problem, method = gmki.problems.bimodal(), gmki.GMVI(n_iterations=10)
    gmki.solve(problem, method, checkpoint=tmp_path / "run", max_evaluations=12)
    assert_same(
        gmki.solve(problem, method, checkpoint=tmp_path / "run"), gmki.solve(problem, method)
    )


def test_a_repaired_model_takes_up_a_failed_run(tmp_path):
    with pytest.raises(gmki.InversionError):
        gmki.solve(base_problem(lambda t: 1 / 0), checkpoint=tmp_path / "run")
    result = gmki.solve(base_problem(), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(result.mixture.means, base_result().mixture.means)
    assert result.n_failed == 32 and "ZeroDivisionError" in result.first_failure


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-100])


def from_the_future(path):
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("spoil", "change", "message"),
    [
        (cut_short, {}, "cut short"),
        (lambda path: path.write_bytes(b""), {}, "cut short"),
        (lambda path: np.savez(path, x=[1]), {}, "not a gmki-jax file"),
        (from_the_future, {}, "newer format version 99"),
        (lambda path: gmki.load(path).save(path), {}, "saved result"),
        (None, {"noise_std": 0.2}, "another problem"),
        (None, {"observations": [1, 0.1]}, "another problem"),
        (None, {"prior": gmki.Normal([0, 0], 2)}, "another problem"),
        (None, {"method": gmki.GMKI()}, "another method"),
        (None, {"seed": 1}, "another seed"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_untouched(spoil, change, message, tmp_path):
    path, model = tmp_path / "run.npz", Counted()
    gmki.solve(base_problem(), CHEAP, checkpoint=path)
    if spoil:
        spoil(path)
    before = path.read_bytes()
    stated = {"observations": [1, 0], "noise_std": 0.1, "prior": gmki.Normal([0, 0], 1)} | change
    options = {"method": stated.pop("method", CHEAP), "seed": stated.pop("seed", 0)}
    with pytest.raises(ValueError, match=message) as caught:
        gmki.solve(gmki.Problem(gmki.BlackBox(model), **stated), checkpoint=path, **options)
    assert "run.npz" in str(caught.value) and path.read_bytes() == before and model.calls == 0


@pytest.mark.parametrize("name", ["missing/run.npz", "."])
def test_an_unwritable_path_fails_before_the_first_run(name, tmp_path):
    model = Counted()
    with pytest.raises(ValueError, match="checkpoint cannot be written"):
        gmki.solve(base_problem(model), checkpoint=tmp_path / name)
    assert model.calls == 0


@pytest.mark.parametrize(
    "method", [gmki.Auto(), gmki.GMKI(n_iterations=5, dt=optax.linear_schedule(0.5, 0.2, 5))]
)
@slow
def test_ask_and_tell_survive_saving_and_bad_answers(method, tmp_path):
    prior = {"a": gmki.Normal(0, 1), "b": gmki.Uniform(-1, 1)}
    problem = gmki.Problem(
        gmki.BlackBox(lambda p: [np.square(p["a"]), p["b"]]), [1, 0], noise_std=0.1, prior=prior
    )
    inversion = gmki.Inversion(problem, method, seed=2, max_evaluations=1500)
    while not inversion.done:
        asked = inversion.ask()
        outputs = np.column_stack([np.square(asked["a"]), asked["b"]])
        asked["a"][:] = 0
        inversion.save(tmp_path / "state")
        inversion = gmki.Inversion.load(tmp_path / "state", problem)
        for bad in (
            outputs[1:],
            outputs[:, :1],
            outputs.ravel(),
            [*outputs[1:], [0]],
            "text",
            None,
        ):
            with pytest.raises((ValueError, TypeError), match="outputs"):
                inversion.tell(bad)
        inversion.tell(outputs)
    assert_same(inversion.result(), gmki.solve(problem, method, seed=2, max_evaluations=1500))
    with pytest.raises(RuntimeError, match="done"):
        inversion.ask()


def histogram(counts):
    return stats.rv_histogram((counts, [0, 1, 2]), density=False)


def student(freedom):
    return lambda y, g, p: jax.scipy.stats.t.logpdf(y, freedom, g)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"prior": histogram([1, 2])}, {"prior": histogram([2, 1])}),
        ({"prior": stats.Normal(mu=0)}, {"prior": stats.Normal(mu=0.1)}),
        ({"noise_std": gmki.LogNormal(0, 1)}, {"noise_std": gmki.LogNormal(0, 2)}),
        (
            {"noise_std": None, "log_likelihood": student(3)},
            {"noise_std": None, "log_likelihood": student(4)},
        ),
        ({"init": start_at([0.0], 1.0)}, {"init": start_at([0.0], 1e-4)}),
        ({"x64": False}, {"x64": True}),
    ],
)
@slow
def test_subtler_changes_are_refused_too(first, second, tmp_path):
    def run(init=None, x64=True, **stated):
        with jax.enable_x64(x64):
            problem = gmki.Problem(
                lambda t: t, [1.0], **{"noise_std": 1, "prior": gmki.Normal(0, 1)} | stated
            )
            return gmki.solve(problem, init=init, checkpoint=tmp_path / "run", max_evaluations=12)

    assert_same(run(**first), run(**first))
    with pytest.raises(ValueError, match="belongs to a run with another"):
        run(**second)


def test_a_live_checkpoint_is_locked_and_reads_as_unfinished(tmp_path):
    path, seen = tmp_path / "run", []

    def peeking(t):
        if not seen:
            seen.append(gmki.load(path).warnings)
            with pytest.raises(ValueError, match="in use"):
                gmki.solve(base_problem(), checkpoint=path)
        return square_and_identity(t)

    assert gmki.solve(base_problem(peeking), checkpoint=path, max_evaluations=50).n_failed == 0
    assert len(seen[0]) == 1 and "not finished" in seen[0][0]


def test_a_full_disk_ends_the_run_with_its_result_and_loses_nothing(tmp_path):
    method, limits = gmki.GMKI(), resource.getrlimit(resource.RLIMIT_FSIZE)
    expected = base_result(method)
    with pytest.raises(
        gmki.InversionError, match="run.npz cannot be written: File too large"
    ) as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (27_000, limits[1]))
        try:
            gmki.solve(base_problem(), method, checkpoint=tmp_path / "run.npz")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    model = Counted()
    assert_same(gmki.solve(base_problem(model), method, checkpoint=tmp_path / "run.npz"), expected)
    assert 0 <= model.calls + caught.value.result.n_evaluations - expected.n_evaluations <= 1


@pytest.mark.parametrize("method", [gmki.Auto(), gmki.GMKI(n_iterations=15)])
@slow
def test_an_unreadable_state_goes_on_from_the_archive(method, tmp_path, monkeypatch):
    inversion, expected = (
        gmki.Inversion(base_problem(None), method),
        base_result(method),
    )
    while inversion.result().n_evaluations < 0.6 * expected.n_evaluations:
        inversion.tell([square_and_identity(t) for t in inversion.ask()])
    asked = inversion.ask()
    inversion.save(tmp_path / "state")
    for strategy in (AutoStrategy, FlowStrategy):
        monkeypatch.setattr(strategy, "state_version", 99)
    np.testing.assert_array_equal(
        gmki.Inversion.load(tmp_path / "state", base_problem(None)).ask(), asked
    )
    result = gmki.solve(base_problem(), method, checkpoint=tmp_path / "state")
    assert result.n_evaluations <= 1.2 * expected.n_evaluations
    np.testing.assert_allclose(result.std, expected.std, rtol=0.01)


@slow
def test_a_version_1_auto_run_goes_on_from_its_minima(tmp_path):
    for file in (DATA / "format-1").glob("auto-refit.npz*"):
        shutil.copy(file, tmp_path)
    model = Counted()
    result = gmki.solve(base_problem(model), checkpoint=tmp_path / "auto-refit.npz")
    assert_both_modes(result, 0.01)
    assert result.reliable and result.n_evaluations == 800 + model.calls < 1100


@pytest.mark.parametrize(
    ("name", "runs", "activity"),
    [("auto-search", 250, "search"), ("auto-emulate", 400, "emulate"), ("gmki", 50, "iteration 4")],
)
def test_version_2_checkpoints_resume_with_their_state(name, runs, activity, tmp_path):
    for file in (DATA / "format-2").glob(f"{name}.npz*"):
        shutil.copy(file, tmp_path)
    run = gmki.Inversion.load(tmp_path / f"{name}.npz", base_problem(None))._run
    # A state that was dropped would start again, and take the archive for reused runs.
    assert run.ledger.archive.n_reused == 0 and run.ledger.round.purpose == "method"
    assert run.plan.strategy.activity(run.ledger.state) == activity
    model, method = Counted(), gmki.GMKI() if name == "gmki" else gmki.Auto()
    result = gmki.solve(base_problem(model), method, checkpoint=tmp_path / f"{name}.npz")
    assert result.n_evaluations - model.calls == runs and result.n_evaluations < 600
    assert_both_modes(result)


@pytest.mark.parametrize("version", [2, 3])
@slow
def test_checkpoints_with_quadratics_open_and_resume(version, tmp_path):
    """To keep the files small, three parameters were sent the way of many."""
    path = shutil.copy(DATA / f"format-{version}" / "auto-many.npz", tmp_path)
    saved = gmki.load(path)
    expected = json.loads((DATA / f"format-{version}" / "auto-many.json").read_text())
    np.testing.assert_allclose(saved.std, expected["std"], rtol=1e-9)
    np.testing.assert_allclose(saved.predict(2), expected["predict"], rtol=1e-6)
    result = gmki.solve(turning_problem(1), checkpoint=path)
    np.testing.assert_array_equal(result.runs.parameters[: len(saved.runs)], saved.runs.parameters)
    assert result.reliable and result.std[0] == pytest.approx(1, abs=0.15)
    assert result.r_hat is not None and result.n_evaluations < saved.n_evaluations + 4000


@pytest.mark.parametrize(
    "name",
    [
        "format-3/result",
        "format-3/auto-emulate",
        "format-3/auto-refit",
        "format-4/result",
        "format-4/auto-emulate",
        "format-4/auto-chains",
        "format-5/result",
        "format-5/auto-emulate",
        "format-5/auto-chains",
        "format-6/ensemble",
    ],
)
def test_saved_files_give_the_numbers_that_they_gave(name):
    saved, expected = (
        gmki.load(DATA / f"{name}.npz"),
        json.loads((DATA / f"{name}.json").read_text()),
    )
    assert saved.n_evaluations == len(saved.runs) == expected["runs"]
    np.testing.assert_allclose(saved.std, expected["std"], rtol=1e-9)
    found, wanted = saved.predict(2), expected["predict"]
    for key in wanted if isinstance(wanted, dict) else [slice(None)]:
        np.testing.assert_allclose(found[key], wanted[key], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "exact_draws", "activity"),
    [
        ("format-3/auto-emulate", None, "emulate"),
        ("format-4/auto-emulate", None, "emulate"),
        ("format-5/auto-emulate", None, "emulate"),
        ("format-7/auto-emulate", None, "emulate"),
        pytest.param("format-7/auto-chains", 400, "sample", marks=slow),
        pytest.param("format-5/auto-chains", 400, "learn", marks=slow),
        pytest.param("format-3/auto-refit", None, "learn", marks=slow),
        pytest.param("format-4/auto-chains", 400, "learn", marks=slow),
    ],
)
def test_later_checkpoints_resume_with_their_state(name, exact_draws, activity, tmp_path):
    path, model = shutil.copy(DATA / f"{name}.npz", tmp_path), Counted()
    run, before = gmki.Inversion.load(path, base_problem(None))._run, gmki.load(path).n_evaluations
    assert run.plan.strategy.activity(run.ledger.state) == activity
    result = gmki.solve(base_problem(model), gmki.Auto(exact_draws=exact_draws), checkpoint=path)
    assert result.reliable and result.n_evaluations == before + model.calls
    assert_both_modes(result)


def test_a_saved_fields_coefficients_give_the_cells_that_they_gave():
    saved = gmki.load(DATA / "format-6" / "result.npz")
    expected = json.loads((DATA / "format-6" / "result.json").read_text())
    np.testing.assert_allclose(saved.std[::19, ::13], expected["std"], rtol=1e-7)
    np.testing.assert_allclose(saved.sample(1)[0, ::19, ::13], expected["sample"], atol=1e-7)
    np.testing.assert_allclose(saved.predict(2), expected["predict"])


def test_a_saved_tree_keeps_its_half_line_and_its_log_normal_expansion():
    saved = gmki.load(DATA / "format-7" / "result.npz")
    expected = json.loads((DATA / "format-7" / "result.json").read_text())
    mean, std = saved.mean["site"], saved.std["site"]
    np.testing.assert_allclose([mean["depth"], std["depth"]], expected["depth"], rtol=1e-7)
    np.testing.assert_allclose(std["k"][::100], expected["k"], rtol=1e-7)
    np.testing.assert_allclose(saved.predict(2), expected["predict"], rtol=1e-6)


def test_a_saved_pest_result_keeps_its_names_bounds_and_ties():
    saved = gmki.load(DATA / "format-6" / "pest.npz")
    expected = json.loads((DATA / "format-6" / "pest.json").read_text())
    assert saved.std == pytest.approx(expected["std"], rel=1e-9)
    np.testing.assert_allclose(saved.predict(2), expected["predict"])


@slow
def test_a_checkpoint_of_the_ensemble_resumes_among_its_realisations(tmp_path):
    path = shutil.copy(DATA / "format-6" / "ensemble.npz", tmp_path)
    before, model = gmki.load(path), Counted(lambda u: np.tanh(u[0]))
    prior = gmki.GaussianField((3, 2), 2.0)
    problem = gmki.Problem(gmki.BlackBox(model), [0.3, 0.5], noise_std=0.1, prior=prior)
    method = gmki.EnsembleGMKI(n_components=1, n_members=12, n_iterations=6)
    result = gmki.solve(problem, method, checkpoint=path)
    assert result.n_evaluations == before.n_evaluations + model.calls == 120
    np.testing.assert_allclose(result.mean, before.mean)


def test_an_earlier_caveat_becomes_a_fault():
    state = storage.read(DATA / "format-2" / "auto-many.npz").content["state"]["content"]
    state["stage"]["answer"].fields |= {"faults": [], "caveat": "tails"}
    strategy = AutoStrategy(turning_problem(1).statement, 1e-16)
    assert storage.revive(strategy.upgraded(1, state), strategy.records).stage.estimate.faults


@pytest.mark.parametrize("name", ["auto-search", "auto-refit", "gmki"])
def test_version_1_checkpoints_resume(name, tmp_path):
    for file in (DATA / "format-1").glob(f"{name}.npz*"):
        shutil.copy(file, tmp_path)
    inversion = gmki.Inversion.load(tmp_path / f"{name}.npz", base_problem(None))
    # Each was interrupted within a round, after this many runs.
    assert (
        inversion.result().n_evaluations
        == {"auto-search": 250, "auto-refit": 800, "gmki": 50}[name]
    )
    while not inversion.done:
        inversion.tell([square_and_identity(t) for t in inversion.ask()])
    assert_both_modes(inversion.result())


def test_a_checkpoint_stays_where_it_was_named(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)
    model = lambda t: os.chdir(tmp_path / "case") or square_and_identity(t)
    assert_same(
        gmki.solve(base_problem(model), CHEAP, checkpoint="run"), gmki.load(tmp_path / "run")
    )
    assert sorted(file.name for file in tmp_path.rglob("*")) == ["case", "run"]


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EINVAL, errno.EPERM, 524])
def test_a_file_system_without_locks_gets_a_warning(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(UserWarning, match="without locks"):
        gmki.solve(base_problem(), CHEAP, checkpoint=tmp_path / "run")
    assert_same(gmki.load(tmp_path / "run"), base_result(CHEAP))


def test_a_journal_is_read_through_its_lock_where_locks_are_mandatory(tmp_path, monkeypatch):
    def read_bytes(path):
        with open(path, "rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PermissionError(errno.EACCES, "Permission denied") from None
            return file.read()

    def interrupted(t):
        if model.calls == 7:
            with pytest.raises(ValueError, match="in use"):
                gmki.Inversion.load(tmp_path / "run", base_problem(None))
            raise KeyboardInterrupt
        return model(t)

    model = Counted()
    monkeypatch.setattr(Path, "read_bytes", read_bytes)
    with pytest.raises(KeyboardInterrupt):
        gmki.solve(base_problem(interrupted), CHEAP, checkpoint=tmp_path / "run")
    result = gmki.solve(base_problem(model), CHEAP, checkpoint=tmp_path / "run")
    assert model.calls == result.n_evaluations == 30 and not result.n_failed
