"""Checking a frame of counts. All data here are synthetic."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import binomtest

import nonignorable as ni

COLUMNS = ["area", "sampled", "responded", "positive"]
ROWS = [("North", 120, 100, 30), ("South", 90, 60, 18), ("East", 127, 127, 5)]
CODES = ["NA", "None", "007", "07", "7", "1E3", "São Tomé"]


def frame(rows=ROWS, **more):
    return pd.DataFrame(rows, columns=COLUMNS).assign(**more)


def refusal(table, **options):
    with pytest.raises(ni.DataError) as caught:
        ni.Counts(table, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("positive", 2.9, "not a whole number"),
        ("positive", 61, "more than the 60 who responded"),
        ("responded", 91, "more than the 90 sampled"),
        ("sampled", 1001, "more than the 1000 in column 'size'"),
        ("positive", -1, "negative"),
        ("responded", None, "empty cell"),
        ("responded", "sixty", "not a number"),
        ("sampled", np.inf, "not a finite number"),
        ("sampled", 10**9 + 1, "limit of 1,000,000,000"),
    ],
)
def test_a_bad_count_is_refused_by_row_area_and_column(column, value, cause):
    table = frame(size=1000).astype({column: object})
    table.loc[1, column] = value
    message = refusal(table, population="size")
    assert f"Row 2 (area 'South'), column {column!r}" in message
    assert cause in message


def test_a_repeated_area_is_refused_unless_its_period_differs():
    table = frame([*ROWS, ("South", 5, 4, 3)], year=[1, 1, 1, 2])
    assert "Row 4 (area 'South'), column 'area': this repeats row 2" in refusal(table)
    assert len(ni.Counts(table, period="year").areas) == 3


def test_follow_up_counts_must_fit_among_the_nonrespondents():
    options = {"followed_up": "again", "followed_up_positive": "found"}
    assert "the 0 who did not respond" in refusal(frame(again=1, found=0), **options)
    assert "the 0 followed up" in refusal(frame(again=0, found=1), **options)


@pytest.mark.parametrize("kind", ["float64", "int8", "uint8", "Int8", "Float32", "int8[pyarrow]"])
def test_narrow_and_nullable_types_become_wide_integers(kind):
    counts = ni.Counts(frame().astype(dict.fromkeys(COLUMNS[1:], kind)))
    assert counts.sampled.dtype == np.int64
    assert (counts.sampled + counts.responded).tolist() == [220, 150, 254]


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_frames(lazy):
    types = {
        "area": pl.Categorical,
        "sampled": pl.Int8,
        "responded": pl.UInt8,
        "positive": pl.Int16,
    }
    table = pl.DataFrame(ROWS, schema=types, orient="row")
    counts = ni.Counts(table.lazy() if lazy else table)
    pd.testing.assert_frame_equal(counts.to_frame(), frame().set_index("area"))
    gap = table.with_columns(positive=pl.Series([1, None, 2], dtype=pl.Int8))
    assert "Row 2 (area 'South'), column 'positive': an empty cell" in refusal(gap)


def test_a_nonresponse_count_stands_in_for_the_responded_count():
    table = frame(missed=[20, 30, 0]).drop(columns="responded")
    assert ni.Counts(table, nonresponded="missed").responded.tolist() == [100, 60, 127]
    assert ni.Counts(table, responded=None).responded.tolist() == [120, 90, 127]
    assert "nonresponded=" in refusal(table)


def test_a_wrong_column_name_lists_the_columns_and_the_nearest():
    message = refusal(frame(), positive="postive")
    assert "Did you mean 'positive'?" in message
    assert "'area', 'sampled', 'responded', 'positive'" in message


def test_codes_that_look_alike_stay_distinct():
    assert list(ni.Counts(frame([(code, 9, 8, 1) for code in CODES])).areas) == CODES


def test_areas_keyed_by_two_columns():
    table = frame(
        [("Polk", 9, 8, 1), ("Polk", 7, 6, 2), ("Lee", 5, 4, 3)], state=["WI", "IA", "IA"]
    )
    counts = ni.Counts(table, area=["state", "area"])
    assert list(counts.areas) == [("WI", "Polk"), ("IA", "Polk"), ("IA", "Lee")]
    assert counts.areas.names == ["state", "area"]


@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Grand total", "All areas", "Ruritania"])
def test_a_total_row_is_dropped_with_a_note(label):
    table = frame([*ROWS, (label, 337, 287, 53)])
    with pytest.warns(ni.DataWarning, match="Row 4 .* sum of the other rows"):
        counts = ni.Counts(table)
    assert list(counts.areas) == ["North", "South", "East"] and counts.notes
    assert len(ni.Counts(table, keep_total=True)) == 4


@pytest.mark.parametrize("label", ["Total", "North Total", "Subtotal"])
def test_a_total_that_does_not_add_up_is_refused(label):
    assert "looks like a total" in refusal(frame([*ROWS, (label, 338, 287, 53)]))


def test_a_small_area_that_happens_to_be_a_sum_is_kept():
    assert len(ni.Counts(frame([("a", 4, 3, 1), ("b", 6, 5, 1), ("c", 10, 8, 2)]))) == 3


@pytest.mark.parametrize("keys", [{"period": "part"}, {"area": ["area", "part"]}])
def test_both_margins_of_a_cross_table_are_dropped(keys):
    cells = frame([*ROWS[:2], ("North", 11, 7, 3), ("South", 13, 12, 2)], part=list("xxyy"))
    margins = [
        cells.assign(**dict.fromkeys(over, "Total")).groupby(["area", "part"], as_index=False).sum()
        for over in (["area"], ["part"], ["area", "part"])
    ]
    with pytest.warns(ni.DataWarning, match="4 more"):
        counts = ni.Counts(pd.concat([cells, *margins]), **keys)
    assert counts.sampled.tolist() == [120, 90, 11, 13]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("counts.csv", "use read_counts"),
        (frame()[:0], "no rows"),
        ({"area": ["a"], "sampled": [1, 2]}, "one length"),
        (frame(area=["a", None, "c"]), "Row 2, column 'area': an empty cell is not a label"),
        (frame(area=[7, "7", 8]), "both as text and as a number"),
        (frame(area=[[1], [2], [3]]), "holds lists"),
        (pd.concat([frame(), frame()["sampled"]], axis=1), "More than one column"),
    ],
)
def test_what_is_no_table_of_counts_is_refused(table, cause):
    assert cause in refusal(table)


def test_the_limit_on_areas():
    table = pd.DataFrame({"area": range(100_001), "sampled": 10**7, "responded": 9, "positive": 1})
    assert len(ni.Counts(table[:-1])) == 100_000
    assert "100,001 areas, and the limit is 100,000" in refusal(table)


def test_the_callers_frame_and_the_checked_counts_cannot_change_each_other():
    table = frame()
    counts = ni.Counts(table)
    table.loc[0, "positive"] = 999
    assert counts.positive[0] == 30
    with pytest.raises(ValueError, match="read-only"):
        counts.positive[0] = 999


def test_markup_in_a_label_is_shown_as_typed():
    page = ni.Counts(frame(area=["<b>x</b>", "a$b$", "c"]))._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "mathjax_ignore" in page


@pytest.mark.parametrize("prob", [0.8, 0.95])
def test_direct_estimates_of_awkward_areas(prob):
    triples = [(10, 0, 0), (0, 0, 0), (1, 1, 1), (8, 8, 0), (8, 8, 8), (100, 60, 18)]
    table = ni.direct(ni.Counts(frame([(at, *t) for at, t in enumerate(triples)])), prob=prob)
    assert table[:2].isna().all(axis=None)
    for (_, responded, positive), row in zip(triples[2:], table[2:].itertuples(), strict=True):
        expected = binomtest(positive, responded).proportion_ci(prob, method="wilson")
        assert row.estimate == positive / responded
        assert (row.lower, row.upper) == pytest.approx(expected)
        assert row.upper > row.lower
