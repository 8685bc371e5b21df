"""A damaged file gives a value, or a ValueError that names the file and the line."""

import random
import re

import pytest

from gmki_jax.external.pest.control import read_control
from gmki_jax.external.pest.covariances import read_covariance
from gmki_jax.external.pest.ensembles import read_ensemble
from gmki_jax.external.pest.formats.instructions import Instructions
from gmki_jax.external.pest.formats.templates import Templates
from tests.external.cases import FILES, binary_matrix, write_files
from tests.helpers import slow

pytestmark = pytest.mark.filterwarnings("error")

PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"'#&()*+,-.0:;=@[]\\~!%/{\xff"),
    *(b"nan", b"1e999", b"1e-320", b"9" * 5000, b"..", b"++", b"l0", b"tied", b"\xef\xbb\xbf"),
    *("²".encode(), "İ".encode(), "\u2028".encode()),
]
MORE_FILES = {
    "model.out": "k = 1.5 2.5\n       3.5       4.5 100%\n",
    "m.cov": "2 2 1\n4 1\n1 9\n* row and column names\nk\nh\n",
    "m.unc": "START STANDARD_DEVIATION\nc 2\nEND STANDARD_DEVIATION\n"
    "START COVARIANCE_MATRIX\nfile m.cov\nvariance_multiplier 2\nEND COVARIANCE_MATRIX\n",
    "e.csv": "real_name,k,h\n0,1.5,2\n1,2.5,3\n",
    "e.jco": binary_matrix([[1, 2], [3, 4]], "01", "kh", "jco"),
}


def mutated(data, rng):
    for _ in range(rng.randint(1, 3)):
        parts = re.split(rng.choice([rb"(?<=\n)", rb"(?<=[ ,\n])", rb"(?s)(?<=.)"]), data)
        at = rng.randrange(len(parts))
        piece = rng.choice(PIECES)
        parts[at] = rng.choice([b"", piece, parts[at] + piece, rng.choice(parts), parts[at] * 2])
        data = b"".join(parts[: at + 1] if rng.random() < 0.05 else parts)
    return data


def read(folder, name, parameters):
    if name == "model.tpl":
        Templates(folder, {name: "model.in"}, parameters.names).write(parameters.value, folder)
    elif name in ("model.ins", "model.out"):
        Instructions(folder, {"model.ins": "model.out"}).read(folder)
    elif name.startswith("m."):
        read_covariance(folder / name, parameters.names)
    elif name.startswith("e."):
        read_ensemble(folder / name, parameters)
    else:
        read_control(folder / ("one.pst" if name == "one.pst" else "two.pst"))


@pytest.mark.parametrize("n_mutations", [100, pytest.param(3000, marks=slow)])
@pytest.mark.parametrize("name", FILES | MORE_FILES)
def test_mutations(tmp_path, name, n_mutations):
    write_files(tmp_path, FILES | MORE_FILES)
    parameters = read_control(tmp_path / "one.pst").parameters
    original, rng, n_refused = (tmp_path / name).read_bytes(), random.Random(name), 0
    # A fault in a matrix as a whole, such as a missing name, has no line.
    place = re.escape(str(tmp_path)) + (".*: " if name[1] == "." else r".*, line \d+: ")
    for _ in range(n_mutations):
        (tmp_path / name).write_bytes(data := mutated(original, rng))
        try:
            read(tmp_path, name, parameters)
        except ValueError as error:
            assert re.match(place, str(error)), data
            n_refused += 1
    assert 0 < n_refused < n_mutations
