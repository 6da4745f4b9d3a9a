"""Checking a frame of unit records. All data here are synthetic."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import nonignorable as ni
from nonignorable.data.columns import Rows
from nonignorable.data.formula import Design

AREAS = ["NA", "NA", "007", "007"]
EXPECTED = [1, 0, np.nan, 1]


def units(outcome, **options):
    return ni.Units({"area": AREAS, "outcome": outcome}, **options)


@pytest.mark.parametrize(
    "outcome",
    [
        ["yes", "no", "", " Yes "],
        ["Y", "N", "NA", "y"],
        ["TRUE", "FALSE", "n/a", "true"],
        ["1", "0", ".", "1.0"],
        ["True", "False", "None", "True"],
        [True, False, None, True],
        [1, 0, np.nan, 1],
        pd.array([1, 0, None, 1], dtype="Int8"),
        pd.array([True, False, None, True], dtype="boolean"),
        pd.Categorical(["yes", "no", None, "yes"]),
    ],
)
def test_spellings_of_a_binary_outcome(outcome):
    read = units(outcome)
    assert_array_equal(read.outcome, EXPECTED)
    assert read.counts().to_frame().to_dict("index") == {
        "NA": {"sampled": 2, "responded": 2, "positive": 1},
        "007": {"sampled": 2, "responded": 1, "positive": 1},
    }


@pytest.mark.parametrize("kind", [pl.Boolean, pl.Int8, pl.Float32])
def test_polars_nulls_are_nonresponse(kind):
    table = pl.DataFrame({"area": AREAS, "outcome": pl.Series([1, 0, None, 1]).cast(kind)})
    assert_array_equal(ni.Units(table).outcome, EXPECTED)


def test_one_and_two_asks_which_is_positive():
    with pytest.raises(ni.DataError, match="Which value is positive"):
        units([2, 1, None, 2]).counts()
    for positive in (2, "2", 2.0):
        assert_array_equal(units([2, 1, None, 2], positive=positive).outcome, EXPECTED)
    with pytest.raises(ni.DataError, match="3 cannot be its positive value"):
        units([2, 1, None, 2], positive=3)


@pytest.mark.parametrize("code", [9, -99, "refused"])
def test_codes_for_missing_are_declared_and_never_guessed(code):
    with pytest.raises(ni.DataError, match="missing="):
        units([1, 0, code, 1]).counts()
    for declared in (code, [str(code), 77]):
        assert_array_equal(units([1, 0, code, 1], missing=declared).outcome, EXPECTED)


def test_none_is_an_answer_beside_another_word():
    answers = ["Some", "None", "", "Some"]
    assert_array_equal(units(answers, positive="Some").outcome, EXPECTED)
    assert_array_equal(units(answers, positive="None").outcome, [0, 1, np.nan, 0])


def test_a_letter_among_measurements_is_not_read_as_no():
    with pytest.raises(ni.DataError, match=r"Row 3 \(area '007'\), column 'outcome': 'N' mixes"):
        units(["21.5", "30", "N", "19"])


@pytest.mark.parametrize(
    ("role", "value"),
    [("weight", -1), ("weight", None), ("weight", np.inf), ("probability", 1.5)],
)
def test_a_bad_weight_is_refused_by_row(role, value):
    table = {"area": AREAS, "outcome": EXPECTED, "w": [0.5, value, 0.5, value]}
    with pytest.raises(ni.DataError, match=r"Row 2 \(area 'NA'\), column 'w'.*Likewise row 4"):
        ni.Units(table, **{role: "w"})


def test_probabilities_become_weights():
    table = {"area": AREAS, "outcome": EXPECTED, "chance": [0.5, 0.25, 1, 0.1]}
    assert ni.Units(table, probability="chance").weight.tolist() == [2, 4, 1, 10]


def test_counts_by_two_keys_and_period():
    table = {"a": list("xxxy"), "b": [1, 1, 1, 1], "year": [1, 2, 1, 1], "outcome": EXPECTED}
    counts = ni.Units(table, area=["a", "b"], period="year").counts().to_frame()
    assert list(counts.index) == [("x", 1, 1), ("x", 1, 2), ("y", 1, 1)]
    assert counts.to_numpy().tolist() == [[2, 1, 1], [1, 1, 0], [1, 1, 1]]


def test_a_total_row_is_never_a_record():
    table = {"area": [*AREAS, "Total"], "outcome": [*EXPECTED, 2]}
    with pytest.warns(ni.DataWarning, match="Row 5"):
        assert list(ni.Units(table).areas) == ["NA", "007"]
    table["outcome"][-1] = None
    with pytest.raises(ni.DataError, match="looks like a total"):
        ni.Units(table)
    kept = ni.Units(table, keep_total=True)
    assert len(kept._take(np.arange(5))) == 5


def test_identical_covariates_and_gaps_in_a_file_are_named(tmp_path):
    (file := tmp_path / "units.csv").write_text(
        "area;outcome;age;years;income\nN;1;3,5;3,5;1\nN;0;4;4;\nS;1;9;9;2\nS;;7;7;5\n"
    )
    rows = Rows(ni.read_units(file)._frame, ["area"])
    assert Design("age", rows).matrix[:, 1].tolist() == [3.5, 4, 9, 7]
    with pytest.raises(ni.DataError, match="'age', 'years'"):
        Design("age + years", rows)
    with pytest.raises(ni.DataError, match=r"Line 3 \(area 'N'\), column 'income'"):
        Design("income", rows)
