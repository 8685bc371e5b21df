import sys

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import gmki_jax as gmki
from tests.helpers import DATA, assert_same


@pytest.fixture(scope="module")
def result():
    prior = {"x<1>": gmki.Normal(0, 1), "rates": gmki.LogNormal([0, 0], 1), "share": stats.beta(2, 5)}
    forward = gmki.BlackBox(lambda p: [p["x<1>"] ** 2, *p["rates"], p["share"]])
    return gmki.solve(gmki.Problem(forward, [1, 2, 3, 0.4], noise_std=[0.1, 0.1, 0.1, 0.02], prior=prior))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summaries_are_in_the_users_names_and_units(result):
    np.testing.assert_allclose(result.mean["rates"], [2, 3], atol=0.02)
    draws = result.sample(100_000)
    for name, values in draws.items():
        np.testing.assert_allclose(values.std(0), result.std[name], rtol=0.01)
    text, html = str(result), result._repr_html_()
    assert "2 modes" in text and "rates[1]" in text and "reliable: yes" in text and "± 0.1" in text
    assert "x&lt;1&gt;" in html and "<table>" in html


def test_a_saved_result_opens_whole(result, tmp_path):
    result.save(tmp_path / "answer")
    loaded = gmki.load(tmp_path / "answer")
    assert_same(loaded, result)
    assert str(loaded) == str(result)
    np.testing.assert_equal(loaded.sample(5), result.sample(5))
    np.testing.assert_equal(
        loaded.plot_fit().axes[0].lines[-1].get_ydata(), result.plot_fit().axes[0].lines[-1].get_ydata()
    )


def test_a_prior_of_the_users_own_class_is_saved_as_a_table(tmp_path):
    class Ramp(stats.rv_continuous):
        def _ppf(self, q):
            return np.sqrt(q)

    problem = gmki.Problem(gmki.BlackBox(lambda t: t), [0.5], noise_std=0.1, prior=Ramp(a=0, b=1)())
    result = gmki.solve(problem, gmki.GMKI(n_components=1))
    result.save(tmp_path / "answer")
    np.testing.assert_allclose(gmki.load(tmp_path / "answer").sample(100), result.sample(100), rtol=1e-8)


def test_version_1_result_opens():
    result = gmki.load(DATA / "format-1" / "result.npz")
    assert str(result) + "\n" == (DATA / "format-1" / "result.txt").read_text()
    assert len(result.history) > 0 and len(result.plot_fit().axes[1].lines) == 2


def test_plots_show_each_mode(result):
    figure = result.plot(["x<1>", "rates"])
    assert [ax.get_xlabel() for ax in figure.axes[-3:]] == ["x<1>", "rates[0]", "rates[1]"]
    centres = sorted(line.get_xdata().mean() for line in figure.axes[3].lines)
    np.testing.assert_allclose(centres, [-1, 1], atol=0.03)
    assert result.plot_convergence().axes[0].lines[0].get_xdata()[-1] == result.n_evaluations
    residuals = [line.get_ydata() for line in result.plot_fit().axes[1].lines]
    assert np.shape(residuals) == (2, 4) and np.abs(residuals).max() < 3
    with pytest.raises(ValueError, match="parameters"):
        result.plot("absent")


def test_arviz_summarises_and_plots_it(result):
    data = result.to_arviz()
    assert float(arviz.summary(data).loc["rates[1]", "mean"]) == pytest.approx(3, abs=0.06)
    arviz.plot_forest(data)
    assert plt.get_fignums()


def test_a_missing_extra_names_its_command(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[arviz\]\""):
        result.to_arviz()
