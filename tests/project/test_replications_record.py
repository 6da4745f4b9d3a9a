"""The rules by which a replication reaches a verdict."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from record import (
    CANNOT,
    DIFFERS,
    INPUT,
    MATCHES,
    OTHER_PRIOR,
    RESULT,
    UNEXPLAINED,
    Cause,
    Computed,
    Record,
    half_unit,
    read_printed,
    tallies,
    tally,
)

PAPERS = sorted((Path(__file__).parents[2] / "replications" / "printed").iterdir())


def record_of(*printed):
    return Record({"t": column(*printed)})


def column(*values):
    return pd.DataFrame({"x": values}, index=list("abcd")[: len(values)])


def judged(printed, computed, causes=(), **options):
    record = record_of(*printed)
    record.compare("t", Computed(column(*computed), **options), causes)
    return record.frame()


@pytest.mark.parametrize(
    ("text", "half"), [("0.250", 5e-4), (".25", 5e-3), ("-1.2", 0.05), ("14", 0.5)]
)
def test_rounding_follows_the_printed_places(text, half):
    assert half_unit(text) == pytest.approx(half)


def test_a_value_matches_only_if_it_rounds_to_the_print():
    found = judged(["0.25", "0.250", "0.25", "0.25"], [0.254, 0.254, 0.245, 0.2449])
    assert found["verdict"].tolist() == [MATCHES, DIFFERS, MATCHES, DIFFERS]
    assert found["reason"].tolist() == ["", UNEXPLAINED, "", UNEXPLAINED]
    assert found["difference"].tolist() == pytest.approx([0.004, 0.004, -0.005, -0.0051])


def test_the_tolerance_adds_rounded_inputs_and_four_standard_errors():
    found = judged(["1.0", "1.0"], [1.14, 1.14], error=column(0.02, 0.01), rounding=0.02)
    assert found["tolerance"].tolist() == pytest.approx([0.15, 0.11])
    assert found["verdict"].tolist() == [MATCHES, DIFFERS]


@pytest.mark.parametrize("error", [np.inf, column(0.1, np.nan), column(0.1)])
def test_an_unknown_error_is_refused_and_not_taken_for_a_match(error):
    with pytest.raises(ValueError, match="no finite error"):
        judged(["1.0", "1.0"], [5, 5], error=error)


def test_a_cause_is_given_only_where_it_yields_the_print():
    causes = [
        Cause("First.", Computed(column(1, 2, 9))),
        Cause("Second.", Computed(column(1, 2, 3, 9))),
    ]
    found = judged(["1", "2", "3", "4"], [1, 0, 0, 0], causes)
    assert found["verdict"].tolist() == [MATCHES, DIFFERS, DIFFERS, DIFFERS]
    assert found["reason"].tolist() == ["", "First.", "Second.", UNEXPLAINED]
    assert found["computed"].tolist() == [1, 0, 0, 0]
    assert tally(found).loc["t"].tolist() == [1, 2, 1, 0]


def test_inputs_and_values_under_another_prior_are_not_counted_as_results():
    record = record_of("1", "2", "3")
    record.compare("t", Computed(column(1)), kind=INPUT)
    record.compare("t", Computed(column(np.nan, 2)), kind=OTHER_PRIOR)
    record.compare("t", Computed(column(np.nan, np.nan, 9)))
    assert tally(record.frame()).loc["t"].tolist() == [0, 0, 1, 0]
    matches = tallies(record.frame())[MATCHES].droplevel("table")
    assert matches.to_dict() == {RESULT: 0, INPUT: 1, OTHER_PRIOR: 1}


def test_a_note_does_not_explain_a_difference():
    record = record_of("1")
    record.compare("t", Computed(column(2)), note="Our prior.")
    assert tally(record.frame()).loc["t", "differs, unexplained"] == 1


def test_a_stand_in_is_never_judged_and_overwrites_no_verdict():
    record = record_of("1", "2")
    record.compare("t", Computed(column(1, np.nan)))
    record.cannot("t", "No data.", column(7, 2))
    found = record.frame()
    assert found["verdict"].tolist() == [MATCHES, CANNOT]
    assert found["stand_in"].tolist() == pytest.approx([np.nan, 2], nan_ok=True)
    assert found.loc[1, ["computed", "difference", "tolerance"]].isna().all()


def test_each_printed_value_gets_exactly_one_verdict():
    record = record_of("1", "2")
    record.compare("t", Computed(column(1)))
    with pytest.raises(ValueError, match="1 printed values have no verdict"):
        record.frame()
    with pytest.raises(ValueError, match="already has a verdict"):
        record.compare("t", Computed(column(1)))
    with pytest.raises(ValueError, match="prints no value"):
        record.compare("t", Computed(column(1, 2, 3)))


@pytest.mark.parametrize("paper", PAPERS, ids=lambda folder: folder.name)
def test_printed_tables_are_credited_and_well_formed(paper):
    tables = read_printed(paper)
    assert len(tables) >= 2
    for name, table in tables.items():
        assert (paper / f"{name}.csv").read_text().startswith("# From ")
        numbers = table.astype(float)
        assert numbers.index.is_unique
        if "mean" in numbers:
            assert numbers["mean"].between(numbers["lower"], numbers["upper"]).all()
