"""Control files of both versions, as people save them, and what they refuse."""

import dataclasses
import gzip
import os

import numpy as np
import pytest

from gmki_jax.external.pest.case import case_program
from gmki_jax.external.pest.control import read_control
from gmki_jax.external.pest.formats import text
from tests.external.cases import FILES, VERSION_1, write_files
from tests.helpers import ROOT


def changed(folder, old, new, name="one.pst"):
    assert old in FILES[name]
    write_files(folder, FILES | {name: FILES[name].replace(old, new)})
    return read_control(folder / ("one.pst" if name == "one.pst" else "two.pst"))


def assert_same_tables(found, expected):
    for part in ("parameters", "observations"):
        np.testing.assert_equal(*(dataclasses.asdict(getattr(c, part)) for c in (found, expected)))


@pytest.fixture
def control(tmp_path):
    return read_control(write_files(tmp_path) / "one.pst")


def test_version_1(control):
    parameters, observations = control.parameters, control.observations
    assert parameters.names == ("k", "half", "h", "c") and parameters.adjustable_names == ["k", "h"]
    assert parameters.upper[0] == 150 and parameters.parent.tolist() == [-1, 0, -1, -1]
    assert observations.std.tolist() == [0.5, 2, 0.25, np.inf]
    assert observations.inequality.tolist() == [0, -1, 1, 0]
    assert control.options.par_sigma_range == 6 and control.has_prior_information
    assert control.ignored == ("ies_num_reals", "* singular value decomposition")


def test_version_2_says_the_same(control, tmp_path):
    other = read_control(tmp_path / "two.pst")
    assert_same_tables(other, control)
    assert (other.templates, other.options) == (control.templates, control.options)
    assert not other.has_prior_information


def test_standard_deviation_replaces_the_weight_as_noise(tmp_path):
    observations = changed(tmp_path, "0.25", "0.1", "obs.txt").observations
    assert (observations.std[2], observations.weight[2]) == (0.1, 4)


def test_ties_scales_and_offsets(control):
    assert control.parameters.all_values([[8, 1], [2, 0]]).tolist() == [[8, 4, 1, 7], [2, 1, 0, 7]]
    assert case_program(control)([8, 1]).tolist() == [8, 4, 12, -7]


def test_objective_counts_only_broken_inequalities(control):
    outputs = [[2, 1, 4, 99], [1, 4, 2, np.nan]]
    assert control.observations.objective(outputs).tolist() == [4, 1 + 16]


def test_commands_run_in_order(tmp_path):
    control = changed(tmp_path, "cp model.in model.out", "cp model.in a # one\ncp a model.out")
    assert case_program(control)([8, 1])[0] == 8


def test_parameter_in_no_template_is_refused(control, tmp_path):
    (tmp_path / "model.tpl").write_text("ptf ~\n~half ~\n")
    with pytest.raises(ValueError, match="adjustable parameter 'h'\\."):
        case_program(control)


def test_example_case_fits_its_data_at_the_true_values():
    control = read_control(ROOT / "examples" / "pest_case" / "case.pst")
    assert 1 < control.observations.objective(case_program(control)([240, 2e-4])) < 14


SAVED = {
    "carriage returns": lambda s: s.replace("\n", "\r\n").encode(),
    "old Mac": lambda s: s.replace("\n", "\r").encode(),
    "byte-order mark": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.encode("utf-16"),
    "tabs": lambda s: s.replace(" ", "\t").encode(),
    "capitals": lambda s: s.upper().encode(),
    "blank lines": lambda s: ("\n" + s.replace("\n", "\n \n")).encode(),
    "comments": lambda s: ("# café's\n" + s.replace("\n", '\n# a "note\n')).encode("cp1252"),
}


@pytest.mark.parametrize("version", ["one.pst", "two.pst"])
@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(control, tmp_path, way, version):
    folder = tmp_path / "my case"
    write_files(folder, {name: SAVED[way](content) for name, content in FILES.items()})
    assert_same_tables(read_control(folder / version), control)


@pytest.mark.parametrize(
    "save",
    [
        lambda s: s.replace(",", ";").replace(".", ","),
        lambda s: "sep=;\n" + s.replace(",", ";"),
        lambda s: s.replace(",", "\t").replace(".", ","),
        lambda s: "My parameters,,\n,,\n" + s.replace("\n", ",,\n") + ",,,\n",
        lambda s: '"' + s.strip().replace(",", '","').replace("\n", '"\n"').replace(".", ",") + '"',
    ],
)
def test_tables_from_a_spreadsheet(control, tmp_path, save):
    (tmp_path / "par.csv").write_text(save(FILES["par.csv"]))
    assert_same_tables(read_control(tmp_path / "two.pst"), control)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("one.pst", "pcf", "pfc", "line 1: .*start with pcf"),
        ("one.pst", "4 4 1", "5 4 1", "line 4: .*counts 5"),
        ("one.pst", "estimation", "pareto", "line 3: .*pestmode"),
        ("one.pst", "2.0 0.1", "2.0 0.0", "line 12: .*positive"),
        ("one.pst", "2.0 0.1", "nan 0.1", "line 12: parval1 is 'nan'"),
        ("one.pst", "-1.5 -5.0", "-6 -5.0", "line 14: .*within its bounds"),
        ("one.pst", "half k", "half c", "line 13: .*fixed or tied"),
        ("one.pst", "half k\n", "", "line 13: .*not to a known"),
        ("one.pst", "h none", "K none", "line 14: .*twice"),
        ("one.pst", "a 1.0 2.0", "a 1.0 -2.0", "line 22: .*negative"),
        ("one.pst", "groups\nheads", "groups\nheads heads.cov", "line 18: .*obscov"),
        ("one.pst", "tpl model.in", "tpl ..\\model.in", "line 29: .*leaves the run's folder"),
        ("one.pst", "ins model.out", "ins C:\\model.out", "line 30: .*leaves the run's folder"),
        ("one.pst", "ies_num_reals(50)", "ies_obs_en(a.csv)", "line 33: .*ies_obs_en would"),
        ("one.pst", "ies_num_reals(50)", "ies_par_enn(a.csv)", "line 33: .*mean ies_par_en"),
        ("one.pst", "ies_num_reals(50)", "novelty(1)", "line 33: .*'novelty' is unknown"),
        ("two.pst", "par.csv", "lost.csv", "line 7: .*lost.csv: The file cannot be read"),
        ("par.csv", "upper_bound", "top", "line 1: .*parubnd"),
        ("par.csv", "150", '"1,500"', "line 2: .*thousands"),
        ("par.csv", "2.0,0.1", "2,0,0,1", "line 2: .*decimal commas"),
        ("obs.txt", "standard_deviation", "less_than", "line 4: .*less_than"),
    ],
)
def test_faults_name_file_and_line(tmp_path, name, old, new, message):
    with pytest.raises(ValueError, match=f"{name}, {message}"):
        changed(tmp_path, old, new, name)


def test_options(tmp_path):
    line = (
        'parcov("my prior.unc") ies_parameter_ensemble(in\\a.jcb) Forecasts(A, d) novelty(1)\n'
        "++ ies_drop_conflicts(False) additional_ins_delimiters(|;) forgive_unknown_args(true)"
    )
    control = changed(tmp_path, "ies_num_reals(50)", line)
    options = control.options
    assert (options.parcov, options.ies_par_en) == (
        tmp_path / "my prior.unc",
        tmp_path / "in/a.jcb",
    )
    assert (options.forecasts, options.additional_ins_delimiters) == (("a", "d"), "|;")
    assert "novelty" in control.ignored


def test_size_limit(tmp_path, monkeypatch):
    with open(tmp_path / "huge.pst", "wb") as file:
        file.truncate(text.LARGEST_FILE + 1)
    os.mkfifo(tmp_path / "pipe.pst")
    monkeypatch.setattr(text, "LARGEST_FILE", 10_000)
    bomb = gzip.compress(mtime=0, data=VERSION_1.encode() * 100)
    write_files(tmp_path, {"honest.gz": bomb, "lying.gz": bomb + gzip.compress(mtime=0, data=b"x")})
    for name in ("huge.pst", "honest.gz", "lying.gz"):
        with pytest.raises(ValueError, match="over the limit of 10,000 bytes"):
            read_control(tmp_path / name)
    with pytest.raises(ValueError, match="not an ordinary file"):
        read_control(tmp_path / "pipe.pst")
