"""Data as people hold it. Each form must give the residuals that plain arrays in one order give."""

import datetime
import io
import pickle
import warnings

import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import MaskedColumn
from astropy.time import Time
from astropy.utils.masked import Masked

import gmki_jax as gmki

UNITS = pint.UnitRegistry()
Y, G, STD = np.random.default_rng(0).uniform(1, 2, (3, 3, 2))
YEARS, KINDS = [1990, 1991, 1995], ["hare", "lynx"]
PRIOR = gmki.Normal(0, 1)


def frame(values):
    return pd.DataFrame(values, pd.Index(YEARS, name="year"), KINDS)


def array(values):
    return xr.DataArray(values, {"year": YEARS, "kind": KINDS})


def misfit(observations, output, **noise):
    """Φ of one run that gives `output`, by way of `tell`."""
    inversion = gmki.Inversion(
        gmki.Problem(None, observations, prior=PRIOR, **noise), gmki.GMKI(n_components=1)
    )
    inversion.tell([output] * 3)
    return (
        inversion.result().history.misfits[0, 0] - inversion.result().runs.parameters[0, 0] ** 2 / 2
    )


def expected(y=Y, g=G, std=STD):
    return pytest.approx(np.ma.sum(((g - y) / std) ** 2) / 2)


SHUFFLED = {
    "columns": lambda x: frame(x)[KINDS[::-1]],
    "rows": lambda x: frame(x).iloc[[2, 0, 1]],
    "turned": lambda x: frame(x).T,
    "dimensions": lambda x: array(x).T.isel(year=[1, 2, 0]),
    "dict of columns": lambda x: {kind: frame(x)[kind][::-1] for kind in KINDS[::-1]},
    "years as text": lambda x: frame(x).rename(index=str)[::-1],
    "years as rounded floats": lambda x: frame(x).rename(index=lambda year: year + 1e-9)[::-1],
    "list of rows": lambda x: [frame(x).iloc[i][:: (-1) ** i] for i in range(3)],
    "default index": lambda x: frame(x).reset_index(drop=True)[KINDS[::-1]],
    "polars": lambda x: pl.DataFrame({"lynx": x[:, 1], "hare": x[:, 0]}),
    "arrow": lambda x: pa.table({"lynx": x[:, 1], "hare": x[:, 0]}),
    "plain": lambda x: x,
}


@pytest.mark.parametrize("holder", [frame, array])
@pytest.mark.parametrize("form", SHUFFLED)
def test_outputs_and_noise_are_matched_by_label(holder, form):
    assert misfit(holder(Y), SHUFFLED[form](G), noise_std=SHUFFLED[form](STD)) == expected()


@pytest.mark.parametrize(
    "noise",
    [
        pd.Series({"lynx": 2, "hare": 1}),
        {"lynx": 2, "hare": 1},
        xr.DataArray([2, 1], {"kind": KINDS[::-1]}),
        [[1, 2]],
    ],
)
def test_noise_may_be_given_for_each_column(noise):
    assert misfit(array(Y), G, noise_std=noise) == expected(std=np.array([1, 2]))


def test_a_square_array_is_matched_by_its_dimensions_names():
    y, g = (xr.DataArray(x[:2], dims=["a", "b"]) for x in (Y, G))
    assert misfit(y, g.T, noise_std=1) == expected(Y[:2], G[:2], 1)


@pytest.mark.parametrize("table", [False, True])
def test_a_covariance_is_matched_on_both_axes(table):
    y = frame(Y) if table else frame(Y).stack()
    cov, labels = np.diag(STD.ravel()) + 0.3, frame(Y).stack().index
    shuffled = pd.DataFrame(cov, labels, labels).iloc[[3, 0, 5, 1, 2, 4], ::-1]
    residual = (G - Y).ravel()
    found = misfit(y, G.reshape(y.shape), noise_cov=shuffled)
    assert found == pytest.approx(residual @ np.linalg.solve(cov, residual) / 2)


def test_dates_match_across_zones_and_resolutions():
    days = pd.date_range("2020-01-01", periods=3, tz="UTC")
    output = pd.Series(G[:, 0], days.tz_convert("Asia/Tokyo").as_unit("s"))[::-1]
    assert misfit(pd.Series(Y[:, 0], days), output, noise_std=1) == expected(Y[:, 0], G[:, 0], 1)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (frame(G).rename(columns={"lynx": "fox"}), "lacks 'lynx' and has the extra 'fox'"),
        (frame(G).iloc[:2], "lacks 1995"),
        (frame(G).iloc[[0, 1, 2, 2]], "more than once"),
        (array(G).rename(kind="species"), "Rename species"),
    ],
)
def test_labels_that_match_in_part_are_refused_by_name(output, message):
    with pytest.raises(ValueError, match=message):
        misfit(array(Y), output, noise_std=1)


def test_labels_with_nothing_in_common_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="by position"):
        assert misfit(frame(Y), frame(G).rename(columns=str.upper), noise_std=STD) == expected()


def test_polars_observations_have_labels_blanks_and_data_sets():
    y = pl.DataFrame({"hare": Y[:, 0], "lynx": [Y[0, 1], None, Y[2, 1]]})
    hidden = np.ma.masked_invalid(y.to_numpy())
    assert misfit(gmki.masked(y), SHUFFLED["columns"](G), noise_std=STD) == expected(hidden)
    sets = dict(zip(KINDS, Y.T))
    assert misfit(sets, SHUFFLED["polars"](G), noise_std=SHUFFLED["polars"](STD)) == expected()


@pytest.mark.parametrize("stations", [[2, 0, 1], [1, 2, 3], ["2", "0", "1"]])
@pytest.mark.parametrize("side", ["observations", "output", "noise"])
def test_numbered_labels_beside_a_default_index_are_never_passed_over(stations, side):
    given = {"observations": Y, "output": G, "noise": STD}
    y, g, std = (pd.Series(x[:, 0], stations if k == side else None) for k, x in given.items())
    with pytest.warns(UserWarning, match="matched by position"):
        assert misfit(y, g, noise_std=std) == expected(Y[:, 0], G[:, 0], STD[:, 0])


def test_a_named_default_index_and_a_dicts_keys_are_labels():
    y, output = pd.Series(Y[:, 0]), {i: G[i, 0] for i in (2, 0, 1)}
    with warnings.catch_warnings(action="error"):
        for pair in [(y.rename_axis("station"), pd.Series(output)), (y, output), (y, G[:, 0])]:
            assert misfit(*pair, noise_std=1) == expected(Y[:, 0], G[:, 0], 1)


@pytest.mark.parametrize("form", ["table", "array", "dict"])
def test_a_batch_is_matched_too(form):
    inversion = gmki.Inversion(
        gmki.Problem(None, array(Y)[0], noise_std=1, prior=PRIOR), gmki.GMKI(n_components=1)
    )
    table = pd.DataFrame(G, columns=KINDS)[KINDS[::-1]]
    forms = {
        "table": table.iloc[[2, 0, 1]],
        "array": xr.DataArray(table, dims=["run", "kind"]).T,
        "dict": dict(table.items()),
    }
    inversion.tell(forms[form])
    np.testing.assert_array_equal(inversion.result().runs.outputs, G)


@pytest.mark.parametrize(
    ("observations", "output", "noise"),
    [
        (Y * u.m, G * 100 * u.cm, STD * 1000 * u.mm),
        (Y * UNITS.m, G * 100 * UNITS.cm, STD * 1000 * UNITS.mm),
        (Y * UNITS.m, pickle.loads(pickle.dumps(G * 100 * UNITS.cm)), STD),
        (list(Y * u.m), [[a * u.m, 100 * b * u.cm] for a, b in G], STD),
        (
            UNITS.Quantity(Y, "degC"),
            UNITS.Quantity(G + 273.15, "K"),
            UNITS.Quantity(1.8 * STD, "degF"),
        ),
        (array(Y * UNITS.m), array(G * 100 * UNITS.cm).T, STD * UNITS.m),
        (Y, G * 100 * u.percent, STD * 100 * UNITS.percent),
    ],
)
def test_units_are_converted(observations, output, noise):
    assert misfit(observations, output, noise_std=noise) == expected()


@pytest.mark.parametrize("style", ["~L", "H", "~P", "Lx"])
def test_units_are_converted_whatever_pints_format(style, monkeypatch):
    monkeypatch.setattr(UNITS.formatter, "default_format", style)
    speed, other = UNITS.m / UNITS.s**2, UNITS.cm / UNITS.s**2
    assert misfit(Y * speed, 100 * G * other, noise_std=100 * STD * other) == expected()


def test_a_covariance_has_the_squared_unit():
    assert (
        misfit(Y * u.m, G * u.m, noise_cov=np.diag((100 * STD.ravel()) ** 2) * u.cm**2)
        == expected()
    )


@pytest.mark.parametrize(
    ("observations", "output", "message"),
    [
        (Y * u.m, G * u.s, "does not convert"),
        (Y * UNITS.m, G * u.m, "does not convert"),
        (Y, G * u.m, "plain numbers"),
        (array(Y).assign_attrs(units="m"), array(G).assign_attrs(units="cm"), "attrs"),
    ],
)
def test_units_that_cannot_be_converted_are_refused(observations, output, message):
    with pytest.raises(ValueError, match=message):
        misfit(observations, output, noise_std=1)
    with pytest.raises(ValueError, match="plain numbers"):
        gmki.Normal(1 * u.m, 10 * u.cm)


@pytest.mark.parametrize(
    "times",
    [
        np.array([1, 2], "timedelta64[ns]"),
        np.array(["2020-01-01", "2020-01-02"], "datetime64[D]"),
        pd.Series(pd.to_timedelta([1, 2], "h")),
        pd.Series(pd.date_range("2020", periods=2, tz="UTC")),
        pd.DataFrame({"a": [1.0], "b": pd.to_datetime(["2020"])}),
        pl.DataFrame({"a": [1.0], "b": [datetime.date(2020, 1, 1)]}),
        [datetime.timedelta(1), 2.0],
        [np.timedelta64(1, "ns"), 2.0],
        Time([59000.0, 59001.0], format="mjd"),
    ],
)
def test_times_are_never_read_as_ticks(times):
    with pytest.raises(TypeError, match="times or durations"):
        gmki.Problem(None, times, noise_std=1, prior=PRIOR)


HIDDEN = np.ma.array(Y, mask=[[0, 1], [0, 0], [1, 0]])


@pytest.mark.parametrize(
    "observations",
    [
        list(HIDDEN),
        [list(row) for row in HIDDEN],
        Masked(Y * u.m, HIDDEN.mask),
        [MaskedColumn(row, unit="m") for row in HIDDEN],
        UNITS.Quantity(HIDDEN, "m"),
        gmki.masked(frame(HIDDEN).convert_dtypes()),
        gmki.masked(array(HIDDEN)),
    ],
)
def test_masks_survive(observations):
    assert misfit(observations, G, noise_std=STD) == expected(HIDDEN)


@pytest.mark.parametrize("options", [{}, {"dtype_backend": "numpy_nullable"}, {"dtype": "string"}])
def test_a_blank_is_named_and_both_remedies_work(options):
    table = pd.read_csv(io.StringIO("a,b\n1.5,3\n,4\n"), **options)
    with pytest.raises(ValueError, match="row 1, column 'a'") as caught:
        gmki.Problem(None, table, noise_std=1, prior=PRIOR)
    for remedy in (
        str(caught.value)
        .partition("pass ")[2]
        .rstrip(".")
        .split(", which keeps labels and units, or ")
    ):
        mended = eval(remedy, {"gmki_jax": gmki, "numpy": np, "observations": table})
        assert misfit(mended, np.zeros((2, 2)), noise_std=1) == pytest.approx((1.5**2 + 9 + 16) / 2)


@pytest.mark.parametrize("cell", ["<0.5", "1,5", "3 kg", "-"])
def test_text_is_refused_with_its_cell_and_place(cell):
    table = pd.read_csv(io.StringIO(f"day;level\n1;2.5\n7;{cell}\n"), sep=";", index_col=0)
    with pytest.raises(TypeError, match=f"'{cell}' at day 7, column 'level'"):
        gmki.Problem(None, table, noise_std=1, prior=PRIOR)


def test_data_sets_and_fixed_values_give_the_closed_form():
    data = {"heights": frame(Y), "total": 4.0}

    def forward(p):
        assert p["count"] == 3
        return {
            "total": p["count"] * p["x"],
            "heights": {"lynx": p["x"] * p["shape"], "hare": jnp.full(3, p["x"])},
        }

    prior = {"count": 3, "x": gmki.Normal(0, 1), "shape": G[:, 1]}
    problem = gmki.Problem(
        forward, data, noise_std={"total": 2, "heights": [[1, 0.5]]}, prior=prior
    )
    result = gmki.solve(problem, gmki.GMKI(n_components=1))
    slopes, whitened = np.r_[np.ones(3), 2 * G[:, 1], 1.5], np.r_[Y[:, 0], 2 * Y[:, 1], 2]
    assert result.mean == pytest.approx({"x": slopes @ whitened / (1 + slopes @ slopes)})
    np.testing.assert_allclose(result.predict(5)["total"], 3 * result.sample(5)["x"])
    with pytest.raises(ValueError, match="keys"):
        misfit(data, {"heights": G}, noise_std=1)
