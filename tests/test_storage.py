import decimal
import fractions
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import gmki_jax as gmki
from gmki_jax import storage
from tests.helpers import CHEAP


def test_the_header_is_strict_json_and_keeps_what_is_not_finite(tmp_path):
    content = {"one": np.inf, "few": np.array([np.nan, -np.inf, 1], "f4"), "list": [np.nan]}
    storage.write(tmp_path / "file", "test", content)
    json.loads(np.load(tmp_path / "file")["header"].tobytes(), parse_constant=pytest.fail)
    found = storage.read(tmp_path / "file").content
    np.testing.assert_equal(found, content)
    assert found["few"].dtype == np.float32


def test_no_flipped_bit_changes_what_a_file_holds(tmp_path):
    path, content = tmp_path / "file", {"read": np.arange(70.0), "unread": np.ones((9, 9), "i2")}
    storage.write(path, "test", content)
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            storage.read(path, only="read")
        except ValueError as error:
            refused += "damaged" in str(error)
        else:  # Only zip's own dates and flags are free to change.
            np.testing.assert_equal(storage.read(path).content, content)
    assert refused > sum(array.nbytes for array in content.values()) + 3 * 128


def test_pickle_is_never_written(tmp_path):
    with pytest.raises(ValueError, match="allow_pickle"):
        storage.write(tmp_path / "file", "test", np.array([None]))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fixed", "kind"),
    [
        (np.array([2, 3], object), "i"),
        ([decimal.Decimal(2), 3], "f"),
        (fractions.Fraction(2), "f"),
        ([2, 2**70], "f"),
        (np.longdouble(2), "f"),
    ],
)
def test_fixed_values_and_labels_of_any_type_are_saved_plainly(fixed, kind, tmp_path):
    model = gmki.BlackBox(lambda p: np.full(2, p["rate"] * np.ravel(p["site"])[0]))
    data, prior = pd.Series([1.0, 1], [2**70, 1]), {"rate": gmki.Normal(0, 1), "site": fixed}
    problem = gmki.Problem(model, data, noise_std=0.1, prior=prior)
    assert np.asarray(problem.statement.space.fixed["site"]).dtype.kind == kind
    result = gmki.solve(problem, CHEAP, checkpoint=tmp_path / "run")
    with zipfile.ZipFile(tmp_path / "run") as file:
        assert not any(b"'|O'" in file.read(name)[:128] for name in file.namelist())
    assert gmki.load(tmp_path / "run").mean == result.mean == pytest.approx({"rate": 0.5}, abs=0.02)


@pytest.mark.parametrize("side", [2, 200])
def test_an_array_keeps_its_order_in_memory(side):
    """The last bits of a resumed run's products depend on it."""
    matrix, file = np.arange(side**2, dtype=float).reshape(side, side), io.BytesIO()
    storage.dump(file, "test", [matrix, matrix.T])
    found = storage.from_bytes(file.getvalue())
    assert [x.strides for x in found] == [matrix.strides, matrix.T.strides]
    np.testing.assert_array_equal(found, [matrix, matrix.T])
