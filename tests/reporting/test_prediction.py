"""Every predicted output is held against true runs, with or without data behind it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gmki_jax as gmki

OUTPUTS = {
    "seen": lambda a, b: a * a,
    "also seen": lambda a, b: b,
    "smooth": lambda a, b: a + b,
    "counts": lambda a, b: np.expm1(3 * b) ** 2,
    "ragged": lambda a, b: np.sin(4000 * a),
    "lost far out": lambda a, b: np.where(b > 0.45, np.nan, b),
    "often lost": lambda a, b: np.where(b > 0.1, np.nan, b),
    "never given": lambda a, b: np.nan * a,
}


def model(t):
    return pd.DataFrame({name: output(*t.T) for name, output in OUTPUTS.items()})


def solved(names, method=None):
    data = pd.Series({"seen": 1, "also seen": 0} | dict.fromkeys(names, np.nan))
    forward = gmki.BlackBox(lambda t: model(t)[data.index], batched=True)
    problem = gmki.Problem(forward, gmki.masked(data), noise_std=0.1, prior=gmki.Normal([0, 0], 1))
    return gmki.solve(problem, method)


def test_smooth_forecasts_follow_the_draws_and_keep_their_sign():
    names = ["smooth", "counts", "lost far out"]
    result = solved([*names, "never given"])
    with warnings.catch_warnings(action="error"):
        found = result.predict(4000)
    true = model(result.sample(4000))[["seen", "also seen", *names]].to_numpy()
    given = np.isfinite(true).all(1)  # The model itself gives nothing beyond 4.5 deviations.
    assert given.sum() >= 3998
    assert (np.std((found[:, :5] - true)[given], axis=0) < 0.1 * true[given].std(0)).all()
    assert found[:, 3].min() >= 0 and np.isnan(found[:, 5]).all()


def test_forecasts_that_no_emulator_follows_come_from_true_runs_and_are_named(tmp_path):
    result = solved(["ragged", "often lost"])
    result.save(tmp_path / "result")
    for one in (result, gmki.load(tmp_path / "result")):
        with pytest.warns(UserWarning, match="'ragged'; row 'often lost' to .* true runs"):
            found = one.predict(4000)
        true = model(one.sample(4000))[["ragged", "often lost"]].to_numpy()
        np.testing.assert_allclose(np.nanstd(found[:, 2:], 0), np.nanstd(true, 0), rtol=0.2)
        assert np.isin(found[:, 2], one.runs.outputs[:, 2]).all()
        assert (np.isnan(found[:, 3]) == np.isnan(true[:, 1])).mean() > 0.85


def test_a_line_that_misses_a_forecast_is_named():
    result = solved(["smooth", "ragged"], gmki.GMKI())
    with pytest.warns(UserWarning, match="at row 'ragged' to .* rough"):
        result.predict(10)
