import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nonignorable as ni
from nonignorable.classical import components

METHODS = ["direct", "trend", "variance_components", "empirical_bayes"]
NUMBERS = ["estimate", "se", "lower", "upper", "se_paper"]


def hospitals(outcome="ami"):
    return ni.datasets.hospitals(outcome).to_frame().reset_index()


def as_counts(frame, **roles):
    roles = {"population": "population" if "population" in frame else None, **roles}
    return ni.Counts(frame, responded=None, period="period", **roles)


def series(positive, sampled=100, period=None, **more):
    period = range(len(positive)) if period is None else period
    return as_counts(
        {"area": "a", "period": period, "sampled": sampled, "positive": positive} | more
    )


def test_finite_population_and_totals():
    row = ni.combine_surveys(series([3, 5, 4], 10, population=40)).loc["a", "direct"]
    assert row["se"] == row["se_paper"] == pytest.approx((0.75 * 0.24 / 9) ** 0.5)
    assert [row["total"], row["total_se"]] == pytest.approx([16, 40 * row["se"]])
    assert "total" not in ni.combine_surveys(series([3, 5, 4], 10))


@pytest.mark.parametrize("scale", ["proportion", "logit"])
def test_a_census_is_exact(scale):
    table = ni.combine_surveys(series([3, 8, 4], 10, population=[40, 40, 10]), scale=scale).loc["a"]
    for method in ("direct", "empirical_bayes"):
        assert table.loc[method, NUMBERS].tolist() == [0.4, 0, 0.4, 0.4, 0]
    mean = table.loc["variance_components"]
    assert mean["se"] == pytest.approx(abs(mean["estimate"] - 0.4), abs=1e-4)


@pytest.mark.parametrize("scale", ["proportion", "logit"])
@pytest.mark.parametrize("variance", components.ESTIMATORS)
@pytest.mark.parametrize(
    ("positive", "sampled"),
    [([5, 0, 6, 4], 100), ([0] * 4, 50), ([8] * 4, 8), ([1, 0, 0, 1], 1), ([7] * 12, 20)],
)
def test_degenerate_periods(positive, sampled, variance, scale):
    table = ni.combine_surveys(series(positive, sampled), variance=variance, scale=scale, floor=0)
    assert np.isfinite(table[NUMBERS]).all(axis=None)
    assert (table["se"] > 1e-3).all() and (table["upper"] - table["lower"] > 5e-3).all()
    assert table["estimate"].between(table["lower"] - 1e-12, table["upper"] + 1e-12).all()


def test_a_period_without_positives_has_an_ordinary_weight():
    table = ni.combine_surveys(series([5, 0, 5, 5, 5])).loc["a"]
    assert table["estimate"]["variance_components"] == pytest.approx(0.04, abs=0.003)


def test_nonrespondents_are_left_out():
    frame = hospitals().assign(sampled=lambda f: f["sampled"] + 40)
    with_missing = ni.Counts(frame, population="population", period="period")
    pd.testing.assert_frame_equal(*map(ni.combine_surveys, (with_missing, as_counts(hospitals()))))


def test_row_order_and_labels_change_nothing():
    frame = hospitals().sample(frac=1, random_state=1)
    frame = frame.assign(state="NA", area=frame["area"].map({1: "007", 2: "7", 3: "São Tomé"}))
    table = ni.combine_surveys(as_counts(frame, area=["state", "area"]))
    assert table.index.names == ["state", "area", "method"]
    assert list(table.index.unique("area")) == list(frame["area"].unique())
    expected = ni.combine_surveys(ni.datasets.hospitals())
    assert_allclose(table.droplevel(0).loc[["007", "7", "São Tomé"]][NUMBERS], expected[NUMBERS])


@pytest.mark.parametrize(
    "periods",
    [
        [2001, 2002, 2005, 2009],
        ["8", "9", "12", "16"],
        [0.5, 1.0, 2.5, 4.5],
        ["wave 8", "wave 9", "wave 12", "wave 16"],
        ["1998/99", "1999/00", "2002/03", "2006/07"],
        ["2001-2003", "2002-2004", "2005-2007", "2009-2011"],
        ["2001-06-30", "2002-06-30", "2005-06-30", "2009-06-30"],
        ["2019-11", "2019-12", "2020-03", "2020-07"],
        ["Nov 2019", "Dec 2019", "Mar 2020", "Jul 2020"],
        [201911, 201912, 202003, 202007],
        ["2021-01-25", "2021-02-01", "2021-02-22", "2021-03-22"],
        ["2019Q3", "2019Q4", "2020Q3", "2021Q3"],
        pd.to_datetime(["2020-01-31", "2020-02-29", "2020-05-31", "2020-09-30"]),
        pd.PeriodIndex(["2019-11", "2019-12", "2020-03", "2020-07"], freq="M"),
    ],
    ids=lambda periods: str(periods[0]),
)
def test_uneven_periods_however_written(periods):
    shares = np.array([0.3, 0.22, 0.35, 0.31])
    line = np.polyfit([0, 1, 4, 8], shares, 1, w=(shares * (1 - shares)) ** -0.5)
    counts = series([31, 35, 22, 30], period=periods[::-1])
    for wanted, time in ((None, 8), (periods[1], 1), (str(periods[2]), 4)):
        found = ni.combine_surveys(counts, period=wanted).loc["a", "trend"]
        assert found["estimate"] == pytest.approx(np.polyval(line, time))


def test_gaps_and_late_areas():
    frame = hospitals().query("(area == 1 and period < 1986) or 1 < area <= period - 1983")
    with pytest.warns(ni.DataWarning) as caught:
        table = ni.combine_surveys(as_counts(frame))
    messages = " ".join(str(warning.message) for warning in caught)
    for words in (
        "direct estimate can be given for '3'",
        "no trend can be given for '2'",
        "'1', so",
    ):
        assert words in messages
    assert table["estimate"].notna().unstack()[METHODS].astype(int).to_numpy().tolist() == [
        [0, 1, 1, 1],
        [1, 0, 1, 1],
        [1, 0, 0, 0],
    ]
    assert table["periods"].tolist()[::4] == [9, 2, 1]
    assert table["estimate"][1, "empirical_bayes"] == table["estimate"][1, "variance_components"]
    assert table["total"][1, "trend"] == pytest.approx(10431 * table["estimate"][1, "trend"])


def test_trends_are_flagged():
    with pytest.warns(ni.EstimateWarning, match="clear trend in 'a'"):
        ni.combine_surveys(series([10, 20, 30, 40, 50, 60]))
    with pytest.warns(ni.DataWarning, match="predictions"):
        with pytest.warns(ni.EstimateWarning, match="leaves the range"):
            cut = ni.combine_surveys(series([9, 6, 3]), period=5)
        curved = ni.combine_surveys(series([9, 6, 3]), period=5, scale="logit")
    assert cut["estimate"]["a", "trend"] == 0 < curved["estimate"]["a", "trend"]


def test_estimate_across_areas():
    weights = {1: 10, 2: 20, 3: 1}
    counts = as_counts(hospitals().assign(w=lambda f: f["area"].map(weights)))
    totals = ni.combine_surveys(counts)["total"].unstack()[METHODS]
    table = ni.combine_surveys(counts, overall=True, weights="w")
    assert_allclose(table["total"], [10, 20, 1] @ totals)
    assert_allclose(table["estimate"], table["total"] / (102470 + 115620 + 6464))
    pd.testing.assert_frame_equal(table, ni.combine_surveys(counts, overall=True, weights=weights))


def test_error_of_sampling_areas_is_the_textbook_one():
    positive = np.array([10, 30, 25, 18, 40])
    frame = pd.DataFrame({"area": range(5), "sampled": 100, "population": 100, "w": 4})
    frame = pd.concat(frame.assign(period=t, positive=positive + t % 2) for t in range(3))
    table = ni.combine_surveys(as_counts(frame), overall=True, weights="w")
    expected = 20 * np.sqrt((1 - 5 / 20) * positive.var(ddof=1) / 5)
    assert table["total_se"]["direct"] == pytest.approx(expected)
    assert table["se"]["direct"] == pytest.approx(expected / 2000)


def test_overall_interval_holds_when_areas_move_together():
    rng, covered = np.random.default_rng(1), []
    area, period = np.indices((12, 8)).reshape(2, -1)
    for _ in range(100):
        p = rng.normal(0.3, 0.04, 8)
        frame = {"area": area, "period": period, "sampled": 80, "population": 10**6}
        counts = as_counts(frame | {"positive": rng.binomial(80, p[period])})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a clear trend")
            table = ni.combine_surveys(counts, overall=True)
        covered.append((table["lower"] < p[-1]) & (p[-1] < table["upper"]))
    assert (np.mean(covered, axis=0) > 0.95 - 3 * 0.022).all()


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (ni.datasets.ncs, {}, "need a period"),
        (hospitals, {}, "Wrap a data frame"),
        (lambda: series([3]), {}, "at least 2 periods"),
        (lambda: series([3, 4], period=["spring", "fall"]), {}, "cannot be placed in time"),
        (lambda: series([3, 4], period=["03/04/2020", "04/05/2020"]), {}, "year first"),
        (lambda: series([3, 4], period=["07", "7"]), {}, "same time written twice"),
        (lambda: series([3, 4, 4]), {"overall": True}, "population sizes"),
        (ni.datasets.hospitals, {"period": "last"}, "not written like"),
        (ni.datasets.hospitals, {"variance": "relm"}, "Did you mean 'reml'"),
        (ni.datasets.hospitals, {"scale": "probit"}, "no scale"),
        (ni.datasets.hospitals, {"floor": -1}, "floor"),
        (ni.datasets.hospitals, {"prob": 95}, "prob"),
        (ni.datasets.hospitals, {"weights": "w"}, "overall=True"),
        (ni.datasets.hospitals, {"overall": True, "weights": {1: 2, 2: 2}}, "no weight for '3'"),
        (ni.datasets.hospitals, {"overall": True, "weights": {1: 2, 2: 2, 3: -1}}, "not for '3'"),
        (ni.datasets.hospitals, {"overall": True, "weights": {1: 2, 2: 1, 3: 1}}, "Only '1'"),
        (ni.datasets.hospitals, {"overall": True, "weights": "sampled"}, "Row 2 .* differs"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(ValueError, match=words):
        ni.combine_surveys(data(), **options)


def test_unit_weights_are_not_dropped_silently():
    frame = {"area": "a", "t": [1, 1, 2, 2, 3, 3], "outcome": [0, 1, 1, 0, 0, 1], "w": 2}
    with pytest.warns(ni.DataWarning, match="play no part"):
        table = ni.combine_surveys(ni.Units(frame, weight="w", period="t"))
    assert_allclose(table["estimate"], 0.5)


def test_command(cli, tmp_path):
    hospitals().to_csv(file := tmp_path / "h.csv", index=False)
    given = ["combine", file, "--period", "period", "--population", "population", "--format", "csv"]
    code, out, err = cli(*given, "--at", 1980, "--variance", "reml")
    expected = ni.combine_surveys(ni.datasets.hospitals(), period=1980, variance="reml")
    assert code == 0 and "not real precision" in err
    assert_allclose(pd.read_csv(io.StringIO(out))[NUMBERS], expected[NUMBERS])
    assert cli(*given, "--overall")[1].count("\n") == 5
    assert cli(*given, "-o", file)[0] == cli("combine", file)[0] == 2

    script = (
        "import atexit, sys; from nonignorable.cli import main; "
        "heavy = {'pymc', 'pytensor', 'numba', 'xarray', 'scipy.stats'}; "
        "atexit.register(lambda: print(sorted(heavy & set(sys.modules)))); main()"
    )
    done = subprocess.run([sys.executable, "-c", script, *given], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.endswith("[]\n")
