"""The check of the manual's snippets finds every one, and can tell a wrong output."""

import re

import pytest

from docs.tools import snippets

SHOWN = """Auto: 2 modes from 1,480 forward runs in 9 rounds
mass  0.73
x[0]  3.00 [2.80, 3.20]
log evidence -60.500 ± 0.001
reliable: yes
one run: 0.05 s
Written: case.9.par.csv
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1,480 forward runs in 9", "612 forward runs in 14"),
        ("0.05 s", "1.20 s"),
        ("case.9", "case.14"),
        ("mass  0.73", "mass     0.741"),
        ("3.00 [2.80, 3.20]", "3.02 [2.77, 3.2]"),
        ("-60.500 ± 0.001", "-60.512 ± 0.004"),
    ],
)
def test_another_seeds_output_agrees(old, new):
    assert old in SHOWN and snippets.agrees(SHOWN, SHOWN.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2 modes", "3 modes"),
        ("yes", "no"),
        ("0.73", "0.62"),
        ("0.73", "nan"),
        ("x[0]", "x[1]"),
        ("3.00 [", "-3.00 ["),
        ("3.20]", "3.30]"),
        (" [2.80, 3.20]", ""),
        ("-60.500", "-60.700"),
        ("reliable: yes\n", "reliable: yes\nwarning: Raise max_evaluations.\n"),
        (SHOWN, ""),
    ],
)
def test_a_different_answer_does_not(old, new):
    assert old in SHOWN and not snippets.agrees(SHOWN, SHOWN.replace(old, new))


def test_each_snippet_runs_and_is_paired_with_its_own_output(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 1\n```\n\nProse.\n\n```text\nno output\n```\n\n"
        "```console\n$ cd examples\n$ ls pest_case/case.pst\nwrong\n```\n\n"
        "```python\nprint(x + 1)\n```\n\n```text\n2\n```\n"
    )
    pairs = [(snippet.shown, printed) for snippet, printed in snippets.run(page, tmp_path)]
    assert pairs == [("", ""), ("", ""), ("wrong\n", "pest_case/case.pst\n"), ("2\n", "2\n")]


def test_no_page_has_python_that_is_not_run():
    assert len(snippets.PAGES) > 30
    for page in snippets.PAGES:
        text = page.read_text(encoding="utf-8")
        fences = re.findall(r"^\s*(?:```|~~~) ?i?py", text, re.M | re.I)
        assert len(fences) == sum(snippet.is_python for snippet in snippets.snippets(text)), page
