"""Whole PEST cases: the problem that they state, and the commands."""

import csv
import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.cli import main
from tests.external.cases import FILES, write_files
from tests.helpers import ROOT, finish, slow, start_python

# The model gives log10 of its first two inputs, and its third: all linear in the coordinates.
CASE = {
    "case.pst": """pcf version=2
* control data keyword
forecasts f
noptmax 3
* parameter data
k log factor 10.0 1e-3 1e5 cells 1.0 0.0 1
j tied factor 1.0 0 0 cells 10.0 0.0 1
h none relative 1.0 -19.0 21.0 heads 2.0 5.0 1
g tied relative -2.0 0 0 heads 1.0 0.0 1
c fixed factor 7.0 0 0 heads 1.0 0.0 1
j k
g h
* observation data
a 1.6 5.0 o
b 1.3 2.0 o
s 9.0 1.0 o
f 0.0 0.0 o
* model command line
awk '{ printf "%.12g %.12g %.12g %.12g", log($1)/log(10), log($2)/log(10), $3, $4+$5 }' in > out
* model input
in.tpl in
* model output
out.ins out
""",
    "in.tpl": "ptf ~\n" + " ".join(f"~{name:20}~" for name in "kjhgc") + "\n",
    "out.ins": "pif ~\nl1 !a! !b! !s! !f!\n",
}
# Of log10(k) and of h: the prior N(1, 2²) with two data, and N(1, 10²) with (9 − 5)/2 ± 0.5.
PRECISIONS = np.array([1 / 4 + 25 + 4, 1 / 100 + 4])
MEAN, STD = np.array([1 / 4 + 25 * 1.6 + 4 * 1.3, 1 / 100 + 4 * 2]) / PRECISIONS, PRECISIONS**-0.5


@pytest.fixture
def case(tmp_path, monkeypatch):
    folder = tmp_path / "my case"
    folder.mkdir()
    monkeypatch.chdir(write_files(folder, CASE))
    return folder / "case.pst"


def with_options(case, *lines):
    case.write_text(case.read_text().replace("noptmax 3", "\n".join(lines)))
    return case


def prior_draws(problem, count=20_000):
    space = problem.statement.space
    return space.named(np.random.default_rng(0).standard_normal((count, space.dim)))


def table(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, np.array(rows, float).T))


def test_the_prior_is_gaussian_within_the_bounds_and_ties_keep_their_ratio(case):
    draws = prior_draws(gmki.read_pest(case))
    assert list(draws) == ["k", "j", "h", "g"]
    np.testing.assert_allclose(
        np.quantile(np.log10(draws["k"]), [0, 0.1587, 0.5, 1]), [-3, -1, 1, 5], atol=0.06
    )
    np.testing.assert_allclose(np.quantile(draws["h"], [0, 0.8413, 1]), [-19, 11, 21], atol=0.3)
    np.testing.assert_allclose([draws["j"], draws["g"]], [draws["k"] / 10, -2 * draws["h"]])
    free = prior_draws(
        gmki.read_pest(with_options(case, "par_sigma_range 8", "ies_enforce_bounds false"))
    )
    assert free["h"].std() == pytest.approx(5, rel=0.02) and np.ptp(free["h"]) > 40 * 0.9


def test_a_lone_parameter_called_theta_keeps_its_name(case):
    lines = case.read_text().splitlines()
    case.write_text("\n".join([*lines[:5], "theta none relative 1 0 2 g 1 0 1", *lines[12:]]))
    (case.parent / "in.tpl").write_text("ptf ~\n~theta     ~\n")
    assert list(prior_draws(gmki.read_pest(case))) == ["theta"]


def test_a_covariance_or_an_ensemble_gives_the_prior(case):
    (case.parent / "p.cov").write_text("2 2 1\n4 -0.3\n-0.3 0.04\n* row and column names\nH\nK\n")
    draws = prior_draws(
        gmki.read_pest(with_options(case, "parcov p.cov", "ies_par_en e.csv"), ensemble=False)
    )
    np.testing.assert_allclose(
        np.cov(np.log10(draws["k"]), draws["h"]), [[0.04, -0.3], [-0.3, 4]], rtol=0.04
    )
    with pytest.raises(ValueError, match="e.csv, which is missing.*--no-ensemble"):
        gmki.read_pest(case)
    (case.parent / "e.csv").write_text("real_name,h,k\n0,1,10\n1,2,100\n2,3,10\n")
    draws = prior_draws(gmki.read_pest(case))
    np.testing.assert_allclose(
        [np.log10(draws["k"]).mean(), draws["h"].std()], [4 / 3, 1], rtol=0.02
    )


def test_the_user_replaces_a_groups_prior_or_a_parameters(case):
    field = gmki.GaussianField(1, 1.0, std=0.1, mean=2.0)
    draws = prior_draws(gmki.read_pest(case, prior={"H": gmki.Uniform(3, 4), "cells": field}))
    assert 3 < draws["h"].min() < draws["h"].max() < 4
    np.testing.assert_allclose(
        [np.log10(draws["k"]).mean(), np.log10(draws["j"]).std()], [2, 0.1], rtol=0.02
    )


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"x": gmki.Normal(0, 1)}, "no adjustable parameter"),
        ({"cells": gmki.GaussianField((2, 2), 1)}, "stands for 1 adjustable"),
        ({"k": gmki.Normal(0, 1), "cells": gmki.Normal(0, 1)}, "a prior already"),
        ({"k": gmki.Flat(1)}, "not Flat"),
        (gmki.Normal(0, 1), "must be a dict"),
    ],
)
def test_a_bad_replacement_is_refused(case, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gmki.read_pest(case, prior=prior)


def test_the_likelihood_is_pests_objective_function_with_its_inequalities(tmp_path):
    problem = gmki.read_pest(write_files(tmp_path, FILES) / "one.pst")
    for h in (-1.5, -4.0):
        outputs = problem.forward({"k": 3.0, "h": h})
        np.testing.assert_allclose(outputs[[1, 2, 4, 5]], [1.5, 2 * h + 10, 2, min(2 * h + 10, 3)])
        misfit = problem.statement.known_noise.misfits(outputs[None], None)[0]
        assert 2 * misfit == pytest.approx(problem.control.observations.objective(outputs[:4]))


def test_obscov_correlates_the_noise_and_leaves_out_what_it_lacks(case):
    (case.parent / "o.cov").write_text("2 2 1\n4 1\n1 2\n* row and column names\nb\na\n")
    noise = gmki.read_pest(with_options(case, "obscov o.cov")).statement.noise
    np.testing.assert_allclose(noise.cov, [[2, 1], [1, 4]])


def test_check_prints_the_counts_and_the_objective_function(case, capsys):
    assert main(["check", str(with_options(case, "noptmax 3", "ies_par_en gone.jcb"))]) == 0
    out = capsys.readouterr().out
    assert "2 adjustable, 2 tied, 1 fixed" in out and "3 with weight, of 4" in out
    assert "algorithms: noptmax" in out and "gone.jcb is missing" in out
    assert out.endswith(f"initial values: {3**2 + 0.6**2 + 2**2:.4g}\n")


def test_faults_of_the_model_and_of_the_files_are_messages(case, capsys, tmp_path):
    case.write_text(case.read_text().replace("awk", "echo diverged; exit 3; awk"))
    assert main(["check", "case.pst", "--scratch", str(tmp_path)]) == 1
    assert "diverged" in capsys.readouterr().err
    case.write_text(case.read_text().replace("1e-3", "low"))
    for command in (
        "check case.pst",
        "run none.pst",
        "show none.npz",
        "run case.pst --save case.pst",
    ):
        with pytest.raises(SystemExit) as caught:
            main(command.split())
        assert caught.value.code == 2
    assert "case.pst, line 6" in capsys.readouterr().err


def test_remedies_name_the_commands_options_and_the_result_names_its_columns(case, capsys):
    assert main(["run", "case.pst", "--max-rounds", "1", "--max-evaluations", "30"]) == 0
    assert main(["show", "case.npz", "--no-plot"]) == 0
    out, result = capsys.readouterr().out, gmki.load("case.npz")
    assert out.count("Raise --max-rounds") == 2 and "max_" not in out
    assert result.warnings[0].startswith("Raise max_rounds")
    assert result.observation_names == ("a", "b", "s", "f")
    with pytest.raises(SystemExit):
        main(["run", "case.pst", "--max-evaluations", "1"])
    assert "--max-evaluations=1 is too few" in capsys.readouterr().err


def assert_closed_form(folder, tolerance):
    result = gmki.load(folder / "case.npz")
    for name, sign, scale in [("h", 1, 1), ("g", -1, 2)]:
        expected = scale * (sign * MEAN[1] + STD[1] * np.array([-1, 0, 1]))
        np.testing.assert_allclose(
            result.quantile([0.1587, 0.5, 0.8413])[name], expected, atol=scale * tolerance * STD[1]
        )
    spread = np.log(10) * STD[0]
    assert result.mean["j"] == pytest.approx(
        10 ** (MEAN[0] - 1) * np.exp(spread**2 / 2), rel=tolerance * spread
    )
    assert result.std["k"] == pytest.approx(
        result.mean["k"] * np.expm1(spread**2) ** 0.5, rel=tolerance
    )
    values, outputs = (
        table(folder / f"case.{result.n_rounds}.{kind}.csv") for kind in ("par", "obs")
    )
    np.testing.assert_allclose(outputs["f"], 7 - 2 * values["h"], atol=0.02)
    np.testing.assert_allclose(outputs["b"], np.log10(10 * values["j"]), atol=0.01)
    phi = 25 * (outputs["a"] - 1.6) ** 2 + 4 * (outputs["b"] - 1.3) ** 2 + (outputs["s"] - 9) ** 2
    assert table(folder / "case.phi.actual.csv")["mean"] == pytest.approx(phi.mean())
    return result


@slow
@pytest.mark.parametrize("options", ["", "--max-rounds 16 --max-evaluations 480"])
def test_run_gives_the_closed_form_and_show_draws_it(case, options, capsys):
    assert main(["run", "case.pst", *options.split()]) == 0
    result, out = assert_closed_form(case.parent, 0.05), capsys.readouterr().out
    assert result.method == ("EnsembleGMKI" if options else "Auto") and result.reliable != bool(
        options
    )
    assert "forecast f: " in out and str(result) in out
    assert main(["show", "case.checkpoint.npz", "--parameters", "k", "g"]) == 0
    assert capsys.readouterr().out.count("Picture: ") == 3
    guess = gmki.solve(gmki.read_pest(case), init=result.best.parameters, reuse=result)
    assert guess.reliable and guess.mean["h"] == pytest.approx(MEAN[1], abs=0.03)


@slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_same_command_resumes_after_ctrl_c_or_a_kill(case, number, tmp_path, capsys):
    log = tmp_path / "calls"
    case.write_text(case.read_text().replace("awk", f"ls >> {log}; awk"))
    command = ["-m", "gmki_jax", "run", case, "--workers", "2", "--scratch", tmp_path]
    process, calls = start_python(*command, cwd=tmp_path), lambda: log.read_text().count("in.tpl")
    while process.poll() is None and not (log.exists() and calls() > 60):
        time.sleep(0.05)
    os.kill(process.pid, number)
    assert ("resumes" in process.communicate(timeout=60)[1]) == (number == signal.SIGINT)
    assert main(["show", "case.checkpoint.npz", "--no-plot"]) == 0
    assert "not finished" in capsys.readouterr().out
    assert "Resuming" in finish(start_python(*command, cwd=tmp_path))[0]
    assert calls() <= assert_closed_form(case.parent, 0.05).n_evaluations + 4
    assert "checkpoint" not in log.read_text()


@slow
def test_run_takes_a_dask_schedulers_address(case):
    from distributed import LocalCluster

    with LocalCluster(
        host="127.0.0.1", protocol="tcp", n_workers=1, processes=False, dashboard_address=None
    ) as cluster:
        assert main(["run", "case.pst", "--scheduler", cluster.scheduler_address]) == 0
    assert assert_closed_form(case.parent, 0.05).reliable


@slow
def test_the_example_case_recovers_its_aquifer(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "examples" / "pest_case", tmp_path / "case")
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    assert main(["run", str(folder / "case.pst"), "--workers", "2"]) == 0
    result = gmki.load(folder / "case.npz")
    low, high = result.quantile([0.01, 0.99])["transmissivity"]
    assert result.reliable and 200 < low < 240 < high < 300
