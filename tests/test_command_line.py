import re
import sys

import jax
import numpy as np
import pytest

import gmki_jax as gmki
from gmki_jax.__main__ import main
from tests.helpers import run_python, slow


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        pytest.param("square-map --case B", "Auto: 2 modes", marks=slow),
        ("bimodal --method dfgmvi --iterations 5 --components 2", "from 50 forward runs"),
        pytest.param("four-modes --float32", "Auto: 4 modes", marks=slow),
        pytest.param("circle --method gmki", "curved ridge", marks=slow),
        pytest.param(
            "navier-stokes --resolution 16 --n-modes 4 --max-evaluations 600",
            "against its mirror image",
            marks=slow,
        ),
        (
            "navier-stokes --resolution 16 --n-modes 4 --method gmki --iterations 3",
            "from 81 forward runs",
        ),
        pytest.param(
            "navier-stokes --resolution 16 --n-modes 4 --method ensemble --max-rounds 8",
            "For the exact, checked answer",
            marks=slow,
        ),
    ],
)
def test_each_problem_prints_draws_and_saves(command, expected, capsys, tmp_path):
    assert main([*command.split(), "--save", "result.npz", "--progress"]) == 0
    out, err = capsys.readouterr()
    assert (
        expected in " ".join(out.split())
        and "runs/s" in err
        and str(gmki.load("result.npz")) in out
    )
    assert (tmp_path / f"{command.split()[0]}.png").stat().st_size > 5000


@slow
def test_a_piped_command_prints_a_line_now_and_then(capsys, monkeypatch):
    monkeypatch.setattr("gmki_jax.running.progress.LINE_EVERY", 0)
    assert main(["square-map", "--no-plot"]) == 0
    assert "Auto, emulate, 2 modes: " in capsys.readouterr().err.splitlines()[-1]


def test_a_closed_pipe_is_no_mistake_in_the_command(capsys, monkeypatch):
    def closed(text):
        raise BrokenPipeError

    monkeypatch.setattr(sys.stdout, "write", closed)
    assert main(["bimodal", "--method", "gmki", "--iterations", "1", "--no-plot"]) == 1
    assert "usage" not in capsys.readouterr().err


def test_runs_without_matplotlib(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert main(["bimodal", "--method", "gmki", "--iterations", "1"]) == 0
    assert "pip install matplotlib" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("--help", 0, "navier-stokes"),
        ("circle --components 3", 2, "--method gmki"),
        ("circle --method gmki --dt 2", 2, "dt must be"),
        ("circle --method ensemble --dt 0.5", 2, "no time step"),
        ("circle --save missing/result.npz", 2, "cannot write"),
    ],
)
def test_help_and_mistakes(command, code, message, capsys):
    with pytest.raises(SystemExit) as caught:
        main(command.split())
    assert caught.value.code == code and message in "".join(capsys.readouterr())


@slow
@pytest.mark.parametrize("precision", [[], ["--float32"]])
def test_two_devices_agree(precision, tmp_path):
    words = ["-m", "gmki_jax", "devices", "--batch", "2", "--resolution", "32"]
    out = run_python(*words, *precision, cwd=tmp_path, JAX_NUM_CPU_DEVICES="2")
    assert len(set(re.findall(r"(?i)cpu[_:](\d)", out))) == 2 and out.count(" agree\n") == 6


def test_devices_that_disagree_fail_the_command(capsys, monkeypatch):
    answers = iter([1.0, 1.0, 1.0, 1.001])
    varying = lambda x: jax.pure_callback(lambda x: x * next(answers), x, x)
    monkeypatch.setattr("gmki_jax.cli.devices._jobs", lambda *_: [("A job", varying, np.ones(2))])
    assert main(["devices", "--float32"]) == 0
    answers = iter([1.0, 1.0, 1.0, 1.1])
    assert main(["devices", "--float32"]) == 1
    assert "A job differ" in capsys.readouterr().err
