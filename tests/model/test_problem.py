import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import gmki_jax as gmki
from gmki_jax.running.memory import memory_limit
from tests.helpers import Counted, assert_same, base_problem, slow, start_at

GOOD = {
    "forward": lambda t: t,
    "observations": [1, 2],
    "noise_std": 1,
    "prior": gmki.Normal([0, 0], 1),
}
QUICK = gmki.GMKI(n_components=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observations": [[1], [2]]}, "never broadcast"),
        ({"forward": lambda t: t[:1]}, "never broadcast"),
        ({"forward": jnp.sum}, "never broadcast"),
        ({"observations": [1, np.nan]}, "numpy.ma"),
        ({"observations": pd.Series([1, None])}, "numpy.ma"),
        ({"observations": []}, "observations is empty"),
        ({"observations": pd.DataFrame(columns=["a", "b"])}, "observations is empty"),
        ({"observations": ["a", "b"]}, "observations must be real"),
        ({"observations": [1j, 2]}, "observations must be real"),
        ({"noise_std": 0}, "noise_std must be positive"),
        ({"noise_std": [1, -1]}, "noise_std must be positive"),
        ({"noise_std": [1, 1, 1]}, "noise_std must be a scalar"),
        ({"noise_std": np.eye(2)}, "use noise_cov"),
        ({"noise_std": None}, "exactly one"),
        ({"noise_cov": np.eye(2)}, "exactly one"),
        ({"noise_std": None, "noise_cov": [1, 1]}, "noise_cov must have shape"),
        ({"noise_std": None, "noise_cov": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"noise_std": None, "noise_cov": [[1e-20, 5e-21], [0, 1e-20]]}, "not symmetric"),
        ({"noise_std": None, "noise_cov": [[1, 1], [1, 1]]}, "singular"),
        ({"forward": lambda t: np.sin(t)}, "BlackBox"),
        ({"forward": lambda t: t if t[0] > 0 else -t}, "BlackBox"),
        ({"forward": lambda t: jnp.ones(2)}, "ignores its argument"),
        ({"forward": lambda t: np.array([len(str(t)), 1.0])}, "ignores its argument"),
        ({"forward": lambda t: t * 1j}, "complex"),
        (
            {"forward": lambda t: [t[0], t[1]], "prior": gmki.Normal(0, 1)},
            "index 1 of an axis of length 1",
        ),
        ({"forward": jax.jit(lambda t: t * t[-3])}, "index -3 of an axis of length 2"),
        ({"forward": 3}, "forward must be"),
        ({"prior": None}, "prior must be"),
        ({"prior": {}}, "at least one entry"),
        ({"prior": {"a": scipy.stats.poisson(2)}}, r"prior\['a'\]"),
        ({"prior": scipy.stats.beta(-1, 2)}, "invalid arguments"),
        ({"prior": gmki.Normal(np.zeros((2, 2)), 1)}, "scalar or a vector"),
    ],
)
def test_bad_problem_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gmki.Problem(**GOOD | change)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        *[
            (lambda dt=dt: gmki.GMKI(dt=dt), "dt")
            for dt in (0, 1, -0.1, np.nan, [0.5], lambda i: 0.1 * i + 0.1)
        ],
        (lambda: gmki.DFGMVI(n_components=0), "n_components"),
        (lambda: gmki.GMVI(n_iterations=2.5), "n_iterations"),
        (lambda: gmki.GMKI(exploration="best"), "exploration"),
        (lambda: gmki.Normal([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: gmki.LogNormal(0, 0), "sigma"),
        (lambda: gmki.Uniform(1, 1), "low"),
        (lambda: gmki.MultivariateNormal([0, 0], np.eye(3)), "shapes"),
        (lambda: gmki.BlackBox(abs, workers=0), "workers"),
        (lambda: gmki.BlackBox(abs, timeout=-1), "timeout"),
        (lambda: gmki.BlackBox(abs, executor="dask"), "executor"),
    ],
)
def test_bad_setting_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": gmki.GMKI}, "method"),
        ({"method": gmki.GMVI()}, "Auto, GMKI or DFGMVI"),
        ({"method": gmki.GMKI(n_samples=4)}, "n_samples"),
        ({"method": gmki.GMKI(), "max_evaluations": 14}, "at least 15"),
        ({"seed": 0.5}, "seed"),
        ({"init": start_at([0.0])}, "init"),
        ({"batch_size": 0}, "batch_size"),
        ({"mesh": 4}, "mesh"),
        ({"checkpoint": 4}, "checkpoint"),
    ],
)
def test_bad_call_is_refused_before_any_run(arguments, message):
    model = Counted()
    with pytest.raises((ValueError, TypeError), match=message):
        gmki.solve(base_problem(model), **arguments)
    assert model.calls == 0


def test_too_large_a_problem_is_refused_with_its_size():
    problem = gmki.Problem(
        gmki.BlackBox(np.sum), 0, noise_std=1, prior=gmki.Normal(np.zeros(10**6), 1)
    )
    for method in (gmki.Auto(), gmki.GMKI()):
        with pytest.raises(ValueError, match=r"would need about [\d,]+ GB"):
            gmki.solve(problem, method)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "1000"}),
        ("5:cpu:/a\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "1000"}),
        ("4:memory:/unseen/from/a/container", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_the_memory_limit_is_the_jobs(groups, files, tmp_path):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == (1000, "this job's control group allows")


def test_a_resource_limit_counts_too(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (10**8, -1))
    with pytest.raises(ValueError, match="ulimit"):
        gmki.Inversion(gmki.Problem(None, 0, noise_std=1, prior=gmki.Normal(np.zeros(500), 1)))


def test_ordinary_input_gives_one_answer():
    frame = pd.DataFrame({"y": [1, 2], "noise": [1, 1]}, index=[7, 3])
    expected = gmki.solve(gmki.Problem(**GOOD), QUICK)
    np.testing.assert_allclose(expected.mean, [0.5, 1], atol=1e-7)
    for change in (
        {"observations": frame.y, "noise_std": frame.noise},
        {"observations": jnp.array([1, 2]), "forward": lambda t: [t[0], t[1]]},
        {"observations": [[1, 2]], "forward": lambda t: t[None]},
        {"noise_std": None, "noise_cov": pd.DataFrame(np.eye(2))},
    ):
        assert_same(gmki.solve(gmki.Problem(**GOOD | change), QUICK), expected)
    scalar = gmki.Problem(lambda t: t, 1, noise_std=1, prior=gmki.Normal(0, 1))
    np.testing.assert_allclose(gmki.solve(scalar, QUICK).mean, [0.5], atol=1e-7)


@pytest.mark.parametrize("dense", [False, True])
@slow
def test_masked_observations_are_left_out(dense):
    noise = (
        {"noise_cov": [[1, 0.3, 0], [0.3, 2, 0.3], [0, 0.3, 1]]}
        if dense
        else {"noise_std": [1, np.nan, 1]}
    )
    forward = gmki.BlackBox(lambda t: [t[0], np.nan, t[1]])
    masked = gmki.Problem(
        forward, np.ma.masked_invalid([1, np.nan, 2]), prior=GOOD["prior"], **noise
    )
    same_form = {"noise_std": None, "noise_cov": np.eye(2)} if dense else {}
    plain = gmki.Problem(**GOOD | {"forward": gmki.BlackBox(lambda t: t)} | same_form)
    assert_same(gmki.solve(masked), gmki.solve(plain))


@slow
def test_import_changes_no_setting_and_loads_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import gmki_jax
assert all(jax.config.values[name] == value for name, value in before.items())
extras = {"matplotlib", "arviz", "dask", "pandas", "xarray", "astropy", "pint", "blackjax"}
print(sorted(extras & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@slow
def test_blackjax_is_loaded_outside_of_any_trace():
    code = """
import jax, numpy as np
from gmki_jax._extras import blackjax
jax.jit(lambda: blackjax() and None)()
from blackjax.adaptation.step_size import bisection_monotonic_fn
bisection_monotonic_fn(0.7)((jax.numpy.array([-np.inf, np.inf]), False), 1.0, 0.5)"""
    subprocess.run([sys.executable, "-c", code], check=True)
