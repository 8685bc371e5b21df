"""Every example and every Python snippet in the docs runs, and gives what it should."""

import re
import runpy
import sys

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal, nbinom, norm

import gmki_jax as gmki
from benchmarks.references.grids import Grid
from docs.tools import snippets
from tests.helpers import (
    ROOT,
    assert_same,
    base_result,
    run_python,
    slow,
    square_and_identity,
)

pytestmark = slow

EXAMPLES = ROOT / "examples"
PAGES = [page for page in snippets.PAGES if snippets.snippets(page.read_text(encoding="utf-8"))]


@pytest.fixture(autouse=True)
def float64(tmp_path, monkeypatch):
    """Scripts start in an empty folder and in float32, as a user's do. They run in this process,
    which has compiled most of what they need."""
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize(
    "name", ["external_program", "dask_cluster", "umbridge_model", "diffrax_oscillator"]
)
def test_example_finds_two_equal_modes(name, capsys):
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    out = capsys.readouterr().out
    assert "Auto: 2 modes" in out and "reliable: yes" in out
    np.testing.assert_allclose(
        np.array(re.findall(r"mass(.*)", out)[0].split(), float), 0.5, atol=0.02
    )


def test_the_aquifers_forecast_holds_the_truth_and_comes_from_true_runs(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "aquifer.py"))
    result, true = example["result"], example["truth"]["at_the_stream"]
    assert result.method == "EnsembleGMKI" and not result.warnings
    assert example["low"] < true < example["high"] < 2 * example["low"]
    again = example["drawdowns"]({name: x[0] for name, x in result.sample(1).items()})
    assert again["at_the_stream"] == pytest.approx(result.predict(1)["at_the_stream"][0])
    assert (tmp_path / "aquifer.png").stat().st_size > 20_000


def test_the_recipe_for_many_data_sets_agrees_with_solve():
    example = runpy.run_path(str(EXAMPLES / "many_data_sets.py"))
    data = example["patients"](10)
    fits = example["fit_all"](jax.random.split(jax.random.key(0), len(data)), data)
    assert fits["passed"].sum() >= 8
    doubted = fits | {"passed": fits["passed"] & (np.arange(len(data)) > 1)}
    mended = example["mended"](doubted, data)
    both = fits["passed"] & mended["passed"]
    assert both[:2].any() and (mended["log_evidence"] != fits["log_evidence"])[:2].all()
    for name, tolerance in (("slow_absorption", 0.05), ("log_evidence", 0.1)):
        np.testing.assert_allclose(mended[name][both], fits[name][both], atol=tolerance)


def test_influenza_agrees_with_a_grid():
    example = runpy.run_path(str(EXAMPLES / "influenza.py"))

    def log_density(logs):
        """Over the rates' logarithms, with the model by classical Runge-Kutta on all points at
        once.
        """
        infection, recovery = np.exp(logs.T[:2])
        size = np.exp(logs[:, 2])
        change = lambda y: np.array(
            [-infection * y[0] * y[1] / 763, infection * y[0] * y[1] / 763 - recovery * y[1]]
        )
        y, h, total = (
            np.outer([762, 1], np.ones(len(logs))),
            0.05,
            norm.logpdf(logs, [0, -1, 2]).sum(1),
        )
        for count in example["IN_BED"]:
            for _ in range(20):
                a = change(y)
                b = change(y + h / 2 * a)
                c = change(y + h / 2 * b)
                y = y + h / 6 * (a + 2 * b + 2 * c + change(y + h * c))
            total += nbinom.logpmf(count, size, size / (size + y[1]))
        return total

    grid, result = Grid(log_density, [(0.3, 0.85), (-1.15, -0.2), (-0.5, 6)], 40), example["result"]
    rates = np.exp(grid.points)
    mean = grid.masses @ rates
    np.testing.assert_allclose(list(result.mean.values()), mean, rtol=1e-2)
    np.testing.assert_allclose(
        list(result.std.values()), np.sqrt(grid.masses @ (rates - mean) ** 2), rtol=0.03
    )
    assert result.reliable and result.log_evidence == pytest.approx(grid.log_evidence, abs=0.02)


def test_problems_written_for_dynesty_agree_with_their_truths():
    example = runpy.run_path(str(EXAMPLES / "from_dynesty.py"))
    decay, shares, groups = results = list(example["results"].values())

    def log_density(u):
        curves = 10 * u[:, :1] * np.exp(-(10 ** (2 * u[:, 1:] - 1)) * example["TIMES"])
        return norm.logpdf(example["DECAY"], curves, 0.15).sum(1)

    grid = Grid(log_density, [(0.4, 0.6), (0.3, 0.5)], 200)
    cov = 4 + 1.25 * np.eye(2)
    # Under a flat prior on three shares, all ways of splitting 40 counts are equally likely.
    expected = [
        grid.log_evidence,
        -np.log(41 * 42 / 2),
        multivariate_normal.logpdf([0.3, 1.9], cov=cov),
    ]
    assert all(result.reliable for result in results)
    np.testing.assert_allclose([result.log_evidence for result in results], expected, atol=0.03)
    half_life = grid.masses @ (np.log(2) / 10 ** (2 * grid.points[:, 1] - 1))
    assert decay.predict(4000)["extras"][:, 0].mean() == pytest.approx(half_life, abs=0.005)
    assert shares.predict(4000)["third"].mean() == pytest.approx(24 / 43, abs=0.005)
    assert groups.predict(4000)["extras"].mean() == pytest.approx(0.8 * 1.6, abs=0.04)


def test_ask_and_tell_across_processes(tmp_path, monkeypatch):
    script = EXAMPLES / "ask_and_tell.py"
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path)])
    for turn in range(100):
        # A process costs seconds, so only the first turns get one each.
        run_python(script, tmp_path, cwd=tmp_path) if turn < 2 else runpy.run_path(str(script))
        if (tmp_path / "result.npz").exists():
            break
        np.savetxt(
            tmp_path / "outputs.txt",
            [square_and_identity(t) for t in np.loadtxt(tmp_path / "parameters.txt", ndmin=2)],
        )
    assert_same(gmki.load(tmp_path / "result.npz"), base_result())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_snippets_run(page, tmp_path):
    """They print what the page shows, and draw its pictures. `make docs-outputs` renews both."""
    for snippet, printed in list(snippets.run(page, tmp_path)):
        message = f"{snippet.code}\nThe page shows:\n{snippet.shown}\nIt printed:\n{printed}"
        assert snippets.agrees(snippet.shown, printed), message
    for picture in snippets.pictures(page):
        assert picture.is_file() and list(tmp_path.rglob(picture.name))
