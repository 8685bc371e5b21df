import io
import json
import re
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
    prior = {
        "x<1>": gmki.Normal(0, 1),
        "rates": gmki.LogNormal([0, 0], 1),
        "share": stats.beta(2, 5),
    }
    forward = gmki.BlackBox(lambda p: [p["x<1>"] ** 2, *p["rates"], p["share"]])
    return gmki.solve(
        gmki.Problem(forward, [1, 2, 3, 0.4], noise_std=[0.1, 0.1, 0.1, 0.02], prior=prior)
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summaries_are_in_the_users_names_and_units(result):
    np.testing.assert_allclose(result.mean["rates"], [2, 3], atol=0.02)
    draws = result.sample(100_000)
    for name, values in draws.items():
        np.testing.assert_allclose(values.std(0), result.std[name], rtol=0.01)
        np.testing.assert_allclose(
            np.quantile(values, [0.1, 0.7], axis=0), result.quantile([0.1, 0.7])[name], rtol=0.005
        )
    assert sorted(mode.quantile(0.5)["x<1>"] for mode in result.modes) == pytest.approx(
        [-1, 1], abs=0.01
    )
    text, html = str(result), result._repr_html_()
    assert (
        "2 modes" in text
        and "rates[1]" in text
        and "reliable: yes" in text
        and "1.99 [1.83, 2.16]" in text
    )
    assert "np.float64" not in repr(result.modes) + repr(result.modes[0]) and "rates[1]" in repr(
        result.modes
    )
    assert "x&lt;1&gt;" in html and "<table>" in html


def test_a_saved_result_opens_whole(result, tmp_path):
    result.save(tmp_path / "answer")
    loaded = gmki.load(tmp_path / "answer")
    assert_same(loaded, result)
    assert str(loaded) == str(result)
    np.testing.assert_equal(loaded.sample(5), result.sample(5))
    np.testing.assert_equal(loaded.predict(5), result.predict(5))
    np.testing.assert_equal(vars(loaded.runs), vars(result.runs))


def test_predictions_are_the_models_at_the_draws(result):
    draws = result.sample(200, seed=1)
    true = np.column_stack([draws["x<1>"] ** 2, draws["rates"], draws["share"]])
    np.testing.assert_allclose(result.predict(200, seed=1), true, atol=1e-3)


@pytest.mark.parametrize(("shape", "rows"), [((20,), 12), ((4, 5), 3), ((2, 3), 6)])
def test_a_lone_grid_takes_few_rows_of_the_summary(shape, rows):
    problem = gmki.Problem(None, 0.0, noise_std=1, prior={"k": gmki.Normal(np.zeros(shape), 1)})
    result = gmki.Inversion(problem).result()
    assert str(result).count("\nk[") == rows and result.observation_names is None


def test_a_skewed_positive_parameter_prints_as_positive():
    problem = gmki.Problem(
        gmki.BlackBox(lambda p: 0.0), 0.0, noise_std=1, prior={"$a_$": gmki.LogNormal(8, 2)}
    )
    result = gmki.solve(problem, gmki.GMKI(n_components=1))
    low, high = stats.lognorm(2, scale=np.exp(8)).interval(0.9)
    printed = np.array(re.findall(r"(\d+) \[(\d+), (\d+)\]", str(result))[0], float)
    np.testing.assert_allclose(printed, [np.exp(8), low, high], rtol=0.02)
    figure = result.plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_xscale() == "log"


def test_a_prior_of_the_users_own_class_is_saved_as_a_table(tmp_path):
    class Ramp(stats.rv_continuous):
        def _ppf(self, q):
            return np.sqrt(q)

    problem = gmki.Problem(gmki.BlackBox(lambda t: t), [0.5], noise_std=0.1, prior=Ramp(a=0, b=1)())
    result = gmki.solve(problem, gmki.GMKI(n_components=1))
    result.save(tmp_path / "answer")
    np.testing.assert_allclose(
        gmki.load(tmp_path / "answer").sample(100), result.sample(100), rtol=1e-8
    )


def test_version_1_result_opens_with_the_numbers_that_it_printed():
    result, lines = (
        gmki.load(DATA / "format-1" / "result.npz"),
        (DATA / "format-1" / "result.txt").read_text().splitlines(),
    )
    printed = np.array([re.findall(r"(\S+) ± (\S+)", line) for line in lines[3:-2]], float)
    for mode, (means, stds) in zip(result.modes, printed.transpose(1, 2, 0), strict=True):
        # A mean was printed with four digits, or to a tenth of its deviation if it was near zero.
        gaps = abs(np.hstack(list(mode.mean.values())) - means)
        assert (gaps <= np.where(means == 0, stds / 20, 5e-4)).all()
        np.testing.assert_allclose(np.hstack(list(mode.std.values())), stds, rtol=0.02)
    assert lines[-2] == f"log evidence {result.log_evidence:.3f}, Pareto k {result.pareto_k:.2f}"
    assert result.reliable and result.n_evaluations == 2574 and len(result.runs) == 0
    assert len(result.history) > 0 and len(result.plot_fit().axes[1].lines) == 3


def test_version_2_result_opens_whole():
    result, expected = (
        gmki.load(DATA / "format-2" / "result.npz"),
        json.loads((DATA / "format-2" / "result.json").read_text()),
    )
    found = {
        "mean": result.mean,
        "std": result.std,
        "predict": result.predict(2),
        "last run": {k: v[-1] for k, v in result.runs.outputs.items()},
    }
    for name, values in found.items():
        for key, value in values.items():
            np.testing.assert_allclose(value, expected[name][key], rtol=1e-6)
    assert (
        result.log_evidence == expected["log_evidence"] and len(result.runs) == result.n_evaluations
    )
    assert [ax.get_title() for ax in result.plot_fit().axes[:2]] == ["counts, hare", "counts, lynx"]


def test_plots_show_each_mode_clear_of_the_frame(result):
    figure = result.plot(["x<1>", "rates"], truths={"x<1>": 1})
    assert [ax.get_xlabel() for ax in figure.axes[-3:]] == ["x<1>", "rates[0]", "rates[1]"]
    *curves, truth = figure.axes[0].lines
    peaks = sorted(line.get_xdata()[line.get_ydata().argmax()] for line in curves)
    np.testing.assert_allclose([*peaks, truth.get_xdata()[0]], [-1, 1, 1], atol=0.03)
    assert (
        figure.axes[0].get_xlim()[1] > 1.3
        and np.ptp(result.plot("x<1>", mode=0).axes[0].get_xlim()) < 0.5
    )
    _, modes, errors = (ax.lines[0].get_data() for ax in result.plot_convergence().axes)
    assert modes[1][-1] == 2 and errors[0][-1] == result.n_evaluations and errors[1][-1] < 0.05
    residuals = [line.get_ydata() for line in result.plot_fit().axes[1].lines[:2]]
    assert np.shape(residuals) == (2, 4) and np.abs(residuals).max() < 0.3
    for options in ({"parameters": "absent"}, {"mode": 2}, {"truths": {"absent": 1}}):
        with pytest.raises(ValueError, match=next(iter(options))):
            result.plot(**options)


def test_arviz_summarises_and_plots_it(result):
    data = result.to_arviz()
    assert float(arviz.summary(data).loc["rates[1]", "mean"]) == pytest.approx(3, abs=0.06)
    np.testing.assert_array_equal(data.observed_data["y"], [1, 2, 3, 0.4])
    noise = data.posterior_predictive["y"] - data.predictions["y"]
    np.testing.assert_allclose(noise.std(["chain", "draw"]), [0.1, 0.1, 0.1, 0.02], rtol=0.05)
    assert data.attrs["log_evidence"] == result.log_evidence
    arviz.plot_forest(data)
    assert plt.get_fignums()


def test_names_are_text_to_arviz():
    prior = {name: gmki.Normal(i, 1e-3) for i, name in enumerate(["draw", "draw_", "m/s", "$"])}
    result = gmki.solve(
        gmki.Problem(gmki.BlackBox(lambda p: 0.0), 0.0, noise_std=1, prior=prior),
        gmki.GMKI(n_components=1, n_iterations=1),
    )
    found = {
        name: round(float(x.mean())) for name, x in result.to_arviz(8).posterior.data_vars.items()
    }
    assert found == {"draw__": 0, "draw_": 1, "m_s": 2, "$": 3}


def test_a_missing_extra_names_its_command(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[arviz\]\""):
        result.to_arviz()
