"""Covariances, ensembles, and the files of results."""

import csv
import gzip
import struct

import numpy as np
import pytest
import scipy.linalg

from gmki_jax.external.pest.control import read_control
from gmki_jax.external.pest.covariances import read_covariance
from gmki_jax.external.pest.ensembles import read_ensemble
from gmki_jax.external.pest.results import Iteration, write_results
from tests.external.cases import FILES, binary_matrix, write_files

COV = np.array([[4, 1], [1, 9]])
TEXT = "2 2 1\n4 1\n1\n9D0\n* row and column names\nB\na\n"
JCB = binary_matrix(COV, "ba", "ba", "jcb")
VALUES = [[2.5, 0], [4, -1.25], [1, 3]]
CSV = "real_name,H,k,c\nx,0,2.5,7\ny,-1.25,4,7\nbase,3,1,7\n"


@pytest.fixture
def parameters(tmp_path):
    return read_control(write_files(tmp_path) / "one.pst").parameters


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.encode("utf-16"),
        "2 2 2\n1 4\n9 1\n* row names\nb\na\n* column names\na\nb\n",
        JCB,
        binary_matrix(COV, "ba", "ba", "jco"),
    ],
)
def test_covariance_in_every_format(tmp_path, content):
    found = read_covariance(write_files(tmp_path, {"m": content}) / "m", ["a", "x", "b"])
    assert found.matrix.toarray().tolist() == [[9, 0, 1], [0, 0, 0], [1, 0, 4]]
    assert found.covered.tolist() == [True, False, True]


def test_uncertainty_file(tmp_path):
    block = "START COVARIANCE_MATRIX\n{}\nEND COVARIANCE_MATRIX\n".format
    files = {
        "p.unc": "# prior\nstart standard_deviation\nstd_multiplier 3\nC 2\nother 1\n"
        + "end standard_deviation\n"
        + block('file "my m.cov"\nvariance_multiplier 2')
        + block("file bare\nfirst_parameter d\nlast_parameter e")
        + block("file diagonal\nparameter_list_file list"),
        "my m.cov": TEXT,
        "bare": "2 2 1\n4 1\n1 9\n",
        "diagonal": "2 2 -1\n5\n6\n",
        "list": "g\nf\n",
    }
    found = read_covariance(write_files(tmp_path, files) / "p.unc", "bacdefg")
    expected = scipy.linalg.block_diag(2 * COV, 36, COV, 6, 5)
    np.testing.assert_array_equal(found.matrix.toarray(), expected)
    assert [indices.tolist() for indices in found.blocks()] == [[0, 1], [3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("4 1", "4 2"), "symmetric"),
        (TEXT.replace("4 1", "-4 1"), "variance of 'b'"),
        (TEXT.replace("4 1", "4 x"), "line 2: An entry is 'x'"),
        (TEXT.replace("2 2", "999999 999999"), "line 1: .*but 4 follow"),
        (TEXT.replace("B\n", ""), "line 5: .*1 row names"),
        ("START STANDARD_DEVIATION\na 1\n", "line 1: .*not closed"),
        ("START STANDARD_DEVIATION\na 1\nA 2\nEND STANDARD_DEVIATION", "line 1: .*twice"),
        (JCB[:-1], "header claims"),
        (struct.pack("<3i", 2, 2, 2**31 - 1) + JCB[12:], "header claims"),
        (struct.pack("<3i", -(2**31), -(2**31), 0), "header claims"),
        (JCB[:12] + struct.pack("<i", 7) + JCB[16:], "Entry 1 lies outside"),
    ],
)
def test_covariance_faults(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_covariance(write_files(tmp_path, {"m": content}) / "m", ["a", "b"])


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        gzip.compress(mtime=0, data=CSV.encode()),
        "Prior;;;\r\n" + CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "k,name,h,remark\n2.5,x,0,checked\n4,y,-1.25\n1,base,3,\n",
        ",x,y,base\nk,2.5,4,1\nh,0,-1.25,3\n",
        binary_matrix(VALUES, ["x", "y", "base"], "KH", "jco"),
        binary_matrix(VALUES, ["x", "y", "base"], "kh", "jcb"),
    ],
)
def test_ensemble_in_every_format(tmp_path, parameters, content):
    found = read_ensemble(write_files(tmp_path, {"e": content}) / "e", parameters)
    assert found.realisations == ["x", "y", "base"] and found.values.tolist() == VALUES


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("H", "j", "lacks the adjustable parameter 'h'"),
        ("4,7", "4,8", "fixed parameter 'c'"),
        ("2.5", "-2.5", "'k' must be positive"),
        ("-1.25", "", "line 3: 'h' is empty"),
        ("base", "Total", "line 4: 'total' is a summary"),
        (",c", ",K", "line 1: .*twice"),
    ],
)
def test_ensemble_faults(tmp_path, parameters, old, new, message):
    with pytest.raises(ValueError, match=message):
        read_ensemble(write_files(tmp_path, {"e": CSV.replace(old, new)}) / "e", parameters)


def test_results_keep_formulas_as_text_and_read_back(tmp_path):
    content = FILES["one.pst"].replace("h none", "=1+1 none").replace("\nd 4.0", "\n@d;-2 4.0")
    control = read_control(write_files(tmp_path, {"c.pst": content}) / "c.pst")
    values, outputs = np.array(VALUES) / 3, [[2, 1, 4, 0], [1, 2, 3, 0], [3, 0, 9, 0]]
    stages = [Iteration(0, 3, values, outputs), Iteration(2, 9, values[:1], outputs[:1])]
    paths = write_results(tmp_path / "c", control, stages)
    rows = {path.name: list(csv.reader(path.read_text().splitlines())) for path in paths}
    assert rows["c.0.par.csv"][0] == ["real_name", "k", "half", "'=1+1", "c"]
    assert rows["c.2.obs.csv"][0][-1] == "'@d;'-2" and len(rows["c.2.obs.csv"]) == 2
    assert rows["c.phi.actual.csv"][1][4:] == ["0.0", "16.0", "4.0", "0.0", "16.0"]
    assert rows["c.phi.actual.csv"][2] == ["2", "9", "4.0", "0.0", "4.0", "4.0", "4.0", "", ""]
    np.testing.assert_array_equal(read_ensemble(paths[0], control.parameters).values, values)
