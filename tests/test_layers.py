"""Imports point down only, and no folder grows past what a reader can take in."""

import ast
import importlib.util

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "gmki_jax"
# From the bottom. A name with an underscore is a helper of all, and lies below these.
LAYERS = [
    {"mixtures", "storage"},
    {"model"},
    {"emulators"},
    {"methods"},
    {"reporting"},
    {"running"},
    {"cli", "problems", "external", "__init__", "__main__"},
]
STAGES = {"search", "kriging", "chains"}
MOST_FILES = 16


def imported(source, package):
    """Every name that a module imports from this library, as its parts below `gmki_jax`."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] or ["__init__"] for name in names if name.startswith("gmki_jax")]


def imports_under(folder):
    for path in sorted(folder.rglob("*.py")):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        own = path.relative_to(PACKAGE).with_suffix("").parts
        yield from ((own, name) for name in imported(path.read_text(), package))


def height(name):
    found = [i for i, layer in enumerate(LAYERS) if name in layer]
    return found[0] if found else -1 if name.startswith("_") else len(LAYERS) - 1


@pytest.mark.parametrize(
    "source",
    [
        "from .. import kriging",
        "from ..kriging.design import covering",
        "import gmki_jax.methods.auto.kriging",
        "def late():\n    from gmki_jax.methods.auto import kriging as other",
    ],
)
def test_every_form_of_import_is_seen(source):
    (name,) = imported(source, "gmki_jax.methods.auto.chains")
    assert name[:3] == ["methods", "auto", "kriging"]


def test_imports_point_down():
    pairs = list(imports_under(PACKAGE))
    assert len(pairs) > 500
    assert [pair for pair in pairs if height(pair[1][0]) > height(pair[0][0])] == []


@pytest.mark.parametrize("folder", [*sorted(STAGES), "checks"])
def test_no_stage_of_auto_imports_another_and_the_checks_import_none(folder):
    names = [name for _, name in imports_under(PACKAGE / "methods" / "auto" / folder)]
    within = {name[2] for name in names if name[:2] == ["methods", "auto"]}
    assert "stage" in within and not within & {*STAGES - {folder}, "strategy", "coverage"}


@pytest.mark.parametrize("top", ["gmki_jax", "tests", "benchmarks", "examples", "docs"])
def test_no_folder_has_too_many_files(top):
    folders = [path for path in [ROOT / top, *(ROOT / top).rglob("*/")] if path.name[0] != "_"]
    counts = {folder: sum(path.is_file() for path in folder.iterdir()) for folder in folders}
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}
