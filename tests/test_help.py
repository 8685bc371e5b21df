"""The API reference lists every public name, and each docstring has an entry for every argument."""

import dataclasses
import inspect
import pkgutil
import re

import pytest

import gmki_jax as gmki
from tests.helpers import ROOT

LISTED = re.findall(
    r"^::: (\S+)(?:\n +options:\n +members: \[(.*)\])?",
    (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8"),
    re.M,
)
EXPORTED = {
    f"{module.__name__}.{name}"
    for module in (gmki, gmki.problems)
    for name in module.__all__
    if name != "problems"
}
MEMBERS = {f"{owner}.{name}" for owner, names in LISTED for name in re.findall(r"\w+", names)}
PUBLIC = sorted(EXPORTED | MEMBERS | {name for name, _ in LISTED})
FEWEST_WORDS = 3


def entries(docstring, heading):
    """The descriptions in one section of a docstring, by name."""
    section = re.search(rf"^{heading}:\n((?: +.*\n?)+)", docstring, re.M)
    return dict(re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", section[1] if section else "", re.M))


def arguments(name, found):
    """For a class that users only receive, its fields."""
    if name not in EXPORTED and dataclasses.is_dataclass(found):
        names = [field.name for field in dataclasses.fields(found)]
    else:
        names = inspect.signature(found).parameters if callable(found) else []
    return {name for name in names if name != "self" and not name.startswith("_")}


def test_the_reference_lists_every_exported_name():
    assert not EXPORTED - {name for name, _ in LISTED}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    found = pkgutil.resolve_name(name)
    docstring, expected = inspect.getdoc(found), arguments(name, found)
    assert docstring
    described = entries(docstring, "Args")
    assert not described.keys() - expected, "These are not arguments."
    if not described and (dataclasses.is_dataclass(found) or hasattr(found, "_fields")):
        described = entries(docstring, "Attributes")
    assert not {one for one in expected if len(described.get(one, "").split()) < FEWEST_WORDS}


def test_a_mention_in_the_text_is_no_entry():
    docstring = "Uses `a`.\n\nArgs:\n    b: one line\n        c: and more.\n\nRaises:\n    d: no."
    assert entries(docstring, "Args") == {"b": "one line\n        c: and more."}
