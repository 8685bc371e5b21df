"""Templates and instructions."""

import math

import numpy as np
import pytest

from gmki_jax.external.pest.formats.instructions import Instructions
from gmki_jax.external.pest.formats.templates import Templates, fitted
from tests.external.cases import write_files


def written(folder, template, parameters, **options):
    write_files(folder, {"a.tpl": template})
    Templates(folder, {"a.tpl": "a.in"}, **options).write(parameters, folder)
    return (folder / "a.in").read_bytes()


def read(folder, instructions, output, **options):
    write_files(folder, {"a.ins": f"pif ~\n{instructions}\n", "a.out": output})
    return Instructions(folder, {"a.ins": "a.out"}, **options).read(folder)


def digits_that_fit(value, width):
    """By counting characters: the better of "123.45" or ".00123", and "1.23e-5"."""
    power, room = math.floor(math.log10(abs(value))), width - (value < 0) - 1
    plain = room + power + 1 if power < 0 else room * (power < room)
    return max(plain, room - 1 - len(str(power)))


def test_fields_round_trip_to_the_precision_that_fits(tmp_path):
    rng = np.random.default_rng(0)
    powers = np.concatenate([rng.uniform(-300, 300, 2000), rng.uniform(-12, 18, 6000)])
    values = np.concatenate([10**powers, 10 ** np.round(powers[::4]) * (1 - 1e-9)])
    values *= rng.choice([-1, 1], len(values))
    widths = rng.integers(8, 28, len(values)).tolist()
    names = [f"p{i}" for i in range(len(values))]
    template = "ptf ~\n" + "".join(f"~{name:{width - 2}}~" for name, width in zip(names, widths))
    text, end = written(tmp_path, template, values, names=names).decode(), 0
    assert len(text) == sum(widths)
    for value, width in zip(values, widths):
        field, end = text[end : end + width], end + width
        digits = digits_that_fit(value, width)
        unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
        allowed = 0 if digits >= 17 else unit / 2 + math.ulp(value)
        assert "." in field and abs(float(field) - value) <= allowed, (value, field)


@pytest.mark.parametrize(
    ("value", "width", "exponents", "text"),
    [
        (1.23456789, 14, True, "1.23456789"),
        (0.0123456789, 6, True, ".01235"),
        (-0.0, 3, True, ".00"),
        (9.9999, 4, True, "10.0"),
        (1e-5, 24, True, "1.0e-05"),
        (1.234e10, 6, True, "123.e8"),
        (1.5e-7, 12, False, "0.00000015"),
        (1.5e-7, 5, False, None),
        (-1e100, 5, True, None),
    ],
)
def test_fitted(value, width, exponents, text):
    assert fitted(value, width, exponents) == text


def test_a_parameter_is_written_as_in_its_narrowest_field(tmp_path):
    found = written(tmp_path, b"PTF $\r\n$ K      $$k  $ 5% caf\xe9\r\n", {"k": 1.23456, "x": 0})
    assert found == b"     1.2351.235 5% caf\xe9\n"


@pytest.mark.parametrize(
    ("body", "parameters", "message"),
    [
        ("~k ~ ~", {}, "not closed"),
        ("~  ~", {}, "one name"),
        ("~k ~", {"j": 1}, "'k' is not among"),
        ("~k ~", {"k": np.nan}, "'k' is nan"),
        ("~k ~", {"k": np.ones(2)}, "is an array"),
        ("~k~", {"k": -1e10}, "does not fit in 3"),
    ],
)
def test_template_faults(tmp_path, body, parameters, message):
    with pytest.raises(ValueError, match=f"a.tpl, line 3: .*{message}"):
        written(tmp_path, f"ptf ~\n\n{body}\n", parameters)


@pytest.mark.parametrize(
    ("instructions", "output", "values"),
    [
        ("L2 !a! !DUM! !b!", "x\r\n1.5D+02,text,\t1.5-100\r\n", [150, 1.5e-100]),
        ("l1 w w !a!\nl1 w !b!", " 1 2 3\n4 5", [2, 5]),
        ("l1 t6 ~=~ !a!", "A = 1, A = 2", [2]),
        ("l1 [a]1:4 [b]5:8\n& [c]9:12", "1.253.50-4.0", [1.25, 3.5, -4]),
        ("l1 (a)4:5 (b)8:11 !c!", " 12.345   67 8", [12.345, 67, 8]),
        ("~STEP~ ~FLOW~ !a!\n~STEP~ !b!", "STEP HEAD 1\nFLOW STEP\nSTEP FLOW 2\nSTEP 3", [2, 3]),
        ("l1 ~=~ !a! ~% of~ !b!", "wet=21.3% of 7", [21.3, 7]),
        ("l1 !a! ~-~ !b!\nl1 !c! ~-~ !d!", "-1.5-2.5\n1e-3 - 4", [-1.5, 2.5, 1e-3, 4]),
        ("# a note\n\nl2 !a! # the ~ head", "\f\n1", [1]),
    ],
)
def test_instructions(tmp_path, instructions, output, values):
    assert list(read(tmp_path, instructions, output).values()) == values


def test_names_choose_the_order_and_delimiters_can_be_added(tmp_path):
    found = read(tmp_path, "l1 !a! !B! !c!", "1|2]3", names=["C", "b"], delimiters="|]")
    assert found.tolist() == [3, 2]


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        ("l3", "a.out, line 2: The file ends.* a.ins, line 2"),
        ("l1\n~x~", "a.out, line 2: No line .* a.ins, line 3"),
        ("l1 !a! ~x~", "a.out, line 1: .*lacks the marker"),
        ("l2 !a!", "a.out, line 2: .*'NaN' for 'a'"),
        ("l2 w !a!", r"a.out, line 2: .*'\*\*\*'"),
        ("l1 [a]1:3", "a.out, line 1: .*'1 2'"),
        ("l1 (a)2:2", "a.out, line 1: .*no entry"),
        ("!a!", "a.ins, line 2: A line must start"),
        ("l1 [a]3:1", "a.ins, line 2: .*not an instruction"),
        ("l1 ~x", "a.ins, line 2: A marker"),
        ("l1 !a!\nl1 !A!", "a.ins, line 3: .*twice"),
    ],
)
def test_instruction_faults(tmp_path, instructions, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, instructions, "1 2\nNaN ***\n")
