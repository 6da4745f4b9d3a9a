"""Codes and labels of an outcome, in every format. All data here are synthetic."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support.reading import saying, text_file, triple

import nonignorable as ni

SMOKES = {0: "NIU", 1: "No", 2: "Yes"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def read(codes, names, **options):
        frame = pd.DataFrame({"area": "a", "outcome": codes})
        file = tmp_path / f"units.{request.param}"
        write = getattr(pyreadstat, f"write_{request.param}")
        write(frame, file, variable_value_labels={"outcome": names})
        return saying(ni.read_units, file, **options)

    return read


@pytest.fixture(params=["frame", "csv", "xlsx", "parquet"])
def plain(request, tmp_path):
    def read(values, **options):
        frame = pd.DataFrame({"area": "a", "outcome": values})
        if request.param == "frame":
            return saying(ni.Units, frame, **options)
        file = tmp_path / f"units.{request.param}"
        getattr(frame, f"to_{request.param.replace('xlsx', 'excel')}")(file, index=False)
        return saying(ni.read_units, file, **options)

    return read


@pytest.mark.parametrize("missing", [[0], "0", ["NIU"], {"Outcome": [0]}])
def test_a_missing_zero_is_the_code_and_not_every_no(labelled, missing):
    units, said = labelled([0, 1, 1, 1, 2], SMOKES, missing=missing)
    assert triple(units) == (5, 4, 1) and not said
    assert units.notes == (
        "Values of 'outcome' counted as positive, 2 'Yes' (1); as negative, 1 'No' (3); "
        "as missing, 0 'NIU' (1).",
    )


@pytest.mark.parametrize("code", [0, 1, "N", "F"])
@pytest.mark.parametrize("positive", [None, "Yes"])
def test_a_missing_code_among_words_is_only_itself(plain, code, positive):
    units, said = plain(["Yes", "No", "No", "No", str(code)], missing=[code], positive=positive)
    assert triple(units) == (5, 4, 1) and not said


def test_the_command_line_gives_the_tally(cli, tmp_path):
    file = text_file(tmp_path, "area,y / a,Yes / a,No / a,No / a,No / a,0")
    _, output, errors = cli("bounds", file, "--outcome", "y", "--missing", "0", "--format", "csv")
    assert output.splitlines()[1].startswith("a,0.25,")
    assert "as positive, 'Yes' (1); as negative, 'No' (3); as missing, '0' (1)" in errors


@pytest.mark.parametrize("option", ["positive", "missing"])
def test_a_code_that_is_another_codes_label_is_refused(labelled, option):
    with pytest.raises(ni.DataError, match="codes and the labels disagree"):
        labelled([1, 1, 1, 2], {1: "0", 2: "1"}, **{option: 1})


@pytest.mark.parametrize(("positive", "count"), [(None, 1), ("label:1", 1), ("code:1", 3), (2, 1)])
def test_saying_which_of_code_and_label_is_meant(labelled, positive, count):
    assert triple(labelled([1, 1, 1, 2], {1: "0", 2: "1"}, positive=positive)[0]) == (4, 4, count)


@pytest.mark.parametrize("positive", ["Yes", "No", True, "y"])
def test_a_word_is_not_taken_for_a_code(plain, positive):
    with pytest.raises(ni.DataError, match="cannot be its positive value"):
        plain([1, 1, 1, 2], positive=positive)


@pytest.mark.parametrize(
    ("values", "options", "expected", "note"),
    [
        ([1, 0, 0], {"positive": "Yes"}, (3, 3, 1), "taken to mean '1'"),
        (["Yes", "No", "No"], {"positive": 1}, (3, 3, 1), "taken to mean 'Yes'"),
        (["Yes", "No", "No"], {"missing": [0]}, (3, 3, 1), "matches '0', which was declared"),
        ([1, 0, 0], {"missing": ["No"]}, (3, 3, 1), "matches 'No', which was declared"),
        ([True, False, False], {"missing": [0]}, (3, 3, 1), "matches '0'"),
        (["Lean", "Lean"], {"positive": "Obese"}, (2, 2, 0), "no record is positive"),
        (["Yes", "No", "0"], {}, (3, 3, 1), "mixes yes/no with '0'"),
        (["Yes", "No", "0"], {"positive": "Yes"}, (3, 3, 1), "mixes yes/no with '0'"),
        ([1, 1, 9], {"positive": 1}, (3, 3, 2), "declare it with missing="),
        (["Yes", "Don't know"], {"positive": "Yes"}, (2, 2, 1), "declare it with missing="),
    ],
)
def test_what_matches_nothing_or_two_ways_is_said(plain, values, options, expected, note):
    units, said = plain(values, **options)
    assert triple(units) == expected and note in said


@pytest.mark.parametrize(
    ("codes", "names", "options"),
    [
        ([1, 1, 9], {9: "Refused"}, {"positive": 1}),
        ([1, 1, 9], {1: "Yes", 2: "No", 9: "Refused"}, {"positive": "Yes"}),
        ([1, 1, 0], {0: "Not in universe", 1: "Smoker"}, {}),
    ],
)
def test_a_refusal_that_counts_as_no_is_said(labelled, codes, names, options):
    units, said = labelled(codes, names, **options)
    assert triple(units) == (3, 3, 2) and "counted as negative" in said and "missing=" in said


def test_a_value_cannot_be_both_positive_and_missing(plain):
    with pytest.raises(ni.DataError, match="both positive and missing"):
        plain([1, 2, 9], positive=1, missing=[1, 9])


def test_a_code_among_measurements_is_said_and_tallied(plain):
    values = [21.5, 30, 19, 25, 999, 22, 28, 24, np.nan]
    assert "holds '999' in 1 row" in plain(values)[1]
    units, said = plain(values, missing=999)
    assert not said and "from 19 to 30 (7); as missing, 999 (1), empty cells (1)" in units.notes[0]


def test_a_single_precision_code_matches_as_typed():
    outcome = np.array([21.5, 99.9, 30], dtype=np.float32)
    units, said = saying(ni.Units, {"area": list("aab"), "outcome": outcome}, missing=[99.9])
    assert units.responded.tolist() == [True, False, True] and not said


@pytest.mark.parametrize("last", [1, 9])
def test_a_long_column_with_a_late_code(last):
    outcome = np.append(np.tile([0, 1, np.nan, 0], 5000), last)
    units = saying(ni.Units, {"area": "a", "outcome": outcome}, missing=[9])[0]
    assert triple(units) == (20_001, 15_000 + (last == 1), 5000 + (last == 1))
    assert "as negative, 0 (10,000)" in units.notes[-1]


def test_false_and_zero_are_two_codes():
    outcome = pd.Series([0, True, False, False], dtype=object)
    assert triple(ni.Units({"area": "a", "outcome": outcome}, missing=[0])) == (4, 3, 1)


def test_the_tally_names_the_codes_that_spss_declares_missing(tmp_path):
    frame = pd.DataFrame({"area": "a", "outcome": [1, 2, 8, 9], "age": [30, 999, 41, 52]})
    labels = {"outcome": {1: "Yes", 2: "No", 8: "Don't know"}}
    ranges = {"outcome": [{"lo": 7, "hi": 9}], "age": [999]}
    file = tmp_path / "units.sav"
    pyreadstat.write_sav(frame, file, missing_ranges=ranges, variable_value_labels=labels)
    units, said = saying(ni.read_units, file, missing=[9])
    assert triple(units) == (4, 2, 1) and units.covariates["age"].sum() == 123 and not said
    assert 'as missing, 8 "Don\'t know" (1), 9 (1)' in units.notes[0]


@pytest.mark.parametrize("form", ["{}. {}", "({}) {}", "{} - {}"])
def test_a_label_is_matched_without_the_code_that_begins_it(labelled, form):
    names = {code: form.format(code, word) for code, word in {1: "Yes", 2: "No", 8: "DK"}.items()}
    units, said = labelled([1, 2, 2, 2, 8], names, positive="Yes", missing=["DK"])
    assert triple(units) == (5, 4, 1) and not said


@pytest.mark.parametrize("names", [{0: "Ja", 1: "Nein"}, {0: "0. Yes", 1: "1. No"}])
def test_a_zero_that_is_labelled_yes_is_said(labelled, names):
    assert "the codes and the labels disagree" in labelled([0, 0, 1], names)[1]


@pytest.mark.parametrize(("values", "missing"), [([1, 0, 0, 0], [0]), ([1, None] * 11, [])])
def test_an_outcome_that_has_lost_every_no_is_said(plain, values, missing):
    assert "every answer counted as positive" in plain(values, missing=missing)[1]


def test_a_weight_that_is_labelled_missing_is_said(tmp_path):
    frame = pd.DataFrame({"area": "a", "outcome": [1, 0], "w": [2, 99]})
    pyreadstat.write_dta(
        frame, file := tmp_path / "u.dta", variable_value_labels={"w": {99: "Missing"}}
    )
    assert "99 is labelled 'Missing'" in saying(ni.read_units, file, weight="w")[1]
