import sys

import pytest

import gmki_jax as gmki
from gmki_jax.__main__ import main
from tests.helpers import slow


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
