import numpy as np
import pandas as pd
import pytest

import nonignorable as ni

BASE = {"area": ["N", "S", "W"], "estimate": [10.0, 20.0, None]}
SE = np.array([1.0, 2.0, np.nan])


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ({"SE": SE}, {}),
        ({"v": SE**2, "se": 9}, {"variance": "v"}),
        ({"m": 1.644854 * SE}, {"moe": "m", "prob": 0.9}),
        ({"lower": [9, 18, None], "upper": [11, 22, None]}, {"prob": 0.6826895}),
    ],
)
def test_each_way_of_stating_the_error_gives_the_standard_error(columns, roles):
    table = ni.Estimates(BASE | columns, **roles)
    np.testing.assert_allclose(table.se, SE, rtol=1e-6)
    assert table.sampled.tolist() == [True, True, False]
    assert table.notes == ()


def test_an_assumed_probability_is_said():
    with pytest.warns(ni.DataWarning, match="taken to be at 90%"):
        assert ni.Estimates(BASE | {"moe": 1.644854}).se[0] == pytest.approx(1)
    with pytest.warns(ni.DataWarning, match="taken to be at 95%"):
        table = ni.Estimates(BASE | {"lower": 0, "upper": 39.19928})
    assert table.se[0] == pytest.approx(10)


@pytest.mark.parametrize(
    ("columns", "roles", "words"),
    [
        ({}, {}, "Name the sampling errors"),
        ({"se": 1, "v": 1}, {"se": "se", "variance": "v"}, "not se and variance"),
        ({"a": 1}, {"lower": "a"}, "not lower alone"),
        ({"se": [1, -3, 1]}, {}, "area 'S'.*is negative"),
        ({"se": 1}, {"prob": 0.9}, "prob applies only"),
        ({"lower": 15, "upper": 30}, {}, "area 'N'.*above the estimate"),
        ({"se": 1, "r": 80}, {"response_rate": "r"}, "Divide percentages"),
        ({"se": 1, "r": [0.5, None, None]}, {"response_rate": "r"}, "area 'S'"),
        ({"se": 1, "n": 9, "N": 8}, {"sample_size": "n", "population": "N"}, "more than the pop"),
        ({"se": 1, "area": ["N", "N", "W"]}, {}, "repeats row 1"),
        ({"se": 1, "area": ["N", "Total", "W"]}, {}, "keep_total=True"),
        ({"se": 1, "estimate": None}, {}, "has no estimates"),
    ],
)
def test_bad_tables_are_refused(columns, roles, words):
    with pytest.raises(ni.DataError, match=words):
        ni.Estimates(BASE | columns, **roles)


def test_weighted_direct_converts_with_its_sizes_and_response_rates():
    outcome = [1, 0, 1, None, 0, 1, None]
    units = ni.Units({"area": list("NNNNSSW"), "outcome": outcome, "w": range(1, 8)}, weight="w")
    direct = ni.weighted_direct(units)
    with pytest.warns(ni.DataWarning, match="response rate"):
        table = ni.Estimates(direct.join(pd.Series({"W": 3, "N": 1, "S": 2}, name="x")))
    pd.testing.assert_frame_equal(table.to_frame()[["estimate", "se"]], direct[["estimate", "se"]])
    assert table.sample_size.tolist() == [3, 2, 0]
    assert table.response_rate.tolist() == [0.75, 1, 0]
    assert table.covariates["x"].tolist() == [1, 2, 3]


def test_a_census_table_is_read_with_its_signs(tmp_path):
    path = tmp_path / "income.csv"
    path.write_text(
        "Median income\n\nfips,income,MOE,n\n"
        '06001,"$92,574","±1,645",900\n06003,(X),**,0\n06005,61198,*****,80\n'
        "06007,-666666666,-222222222,0\n06009,58151,(X),3\n",
        encoding="utf-8",
    )
    with pytest.warns(ni.DataWarning):
        table = ni.read_estimates(path, area="fips", estimate="income", decimal=".")
    assert table.areas[0] == "06001"
    np.testing.assert_array_equal(table.estimate, [92574, np.nan, 61198, np.nan, 58151])
    np.testing.assert_allclose(table.se, [1000, np.nan, 0, np.nan, np.nan], atol=0.1)
    assert any("'*****' was taken to mark an estimate with no" in note for note in table.notes)


def test_direct_intervals_are_students_if_the_sample_sizes_are_known():
    table = BASE | {"se": SE, "n": [2, 11, 0]}
    for size, quantiles in ((None, [1.960, 1.960]), ("n", [12.706, 2.228])):
        found = ni.direct(ni.Estimates(table, sample_size=size))[:2]
        np.testing.assert_allclose(
            (found["upper"] - found["estimate"]) / SE[:2], quantiles, atol=1e-3
        )


PARTS = {"area": list("abc"), "estimate": [0.2, 0.3, 0.25], "se": 0.03, "N": [1003, 2104, 3004]}


def with_total(label, size):
    first = {"area": [label], "estimate": 0.26, "se": 0.02, "N": size}
    return pd.concat([pd.DataFrame(first), pd.DataFrame(PARTS)], ignore_index=True)


@pytest.mark.parametrize("role", ["population", "sample_size"])
@pytest.mark.parametrize("label", ["United States", "Total"])
def test_a_row_whose_size_totals_the_others_is_dropped(label, role):
    with pytest.warns(ni.DataWarning, match=f"{label}.*dropped"):
        table = ni.Estimates(with_total(label, 6111), **{role: "N"})
    assert list(table.areas) == PARTS["area"] and list(table.estimate) == PARTS["estimate"]
    assert len(ni.Estimates(with_total(label, 6111), keep_total=True, **{role: "N"})) == 4


@pytest.mark.parametrize(
    "label, size, roles", [("Wales", 6110, {"population": "N"}), ("All counties", 6111, {})]
)
def test_a_row_that_may_total_the_others_is_said(label, size, roles):
    with pytest.warns(ni.DataWarning, match=f"{label}.*may be a total"):
        assert len(ni.Estimates(with_total(label, size), **roles)) == 4


def test_an_area_that_is_merely_the_largest_is_kept_in_silence():
    assert not ni.Estimates(with_total("Wales", 5200), population="N").notes
