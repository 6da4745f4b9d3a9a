"""`weighted_direct` against R's survey on its `api` samples, and on awkward designs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nonignorable as ni

FROM_R = json.loads((Path(__file__).parents[1] / "reference" / "api_designs.json").read_text())


@pytest.fixture(scope="module")
def schools(real_data):
    return pd.read_csv(real_data / "pop_california_schools.csv")


def api_units(schools, case, outcome):
    sample = FROM_R["samples"][case["sample"]]
    frame = schools.iloc[sample["row"]].assign(**sample, type=lambda frame: frame["stype"])
    roles = dict(case["roles"])
    if "factors" in case:
        factors = np.array(case["factors"])[pd.factorize(frame["district"])[0]]
        weights = pd.DataFrame(factors, frame.index).mul(frame["weight"], axis="index")
        frame, roles["replicates"] = frame.join(weights.add_prefix("rep")), "rep*"
    return ni.Units(frame, "stype", outcome, "weight", **roles)


@pytest.mark.parametrize("outcome", ["api00", "awards", "enroll"])
@pytest.mark.parametrize("name", FROM_R["cases"])
def test_the_api_designs_match_r_survey(schools, name, outcome):
    case = FROM_R["cases"][name]
    units, expected = api_units(schools, case, outcome), case["results"][outcome]
    mse = {"mse": True} if name == "jk1_mse" else {}
    whole = ni.weighted_direct(units, by_area=False, **mse)
    table = pd.concat([whole, ni.weighted_direct(units, **mse).sort_index()])
    for column in ("estimate", "se"):
        assert table[column].tolist() == pytest.approx(expected[column], rel=1e-9)
    if outcome == "api00":
        assert whole["df"].item() == case["df"]
        assert whole[["lower", "upper"]].iloc[0].tolist() == pytest.approx(expected["interval"])


def test_a_cluster_of_zero_weights_still_counts():
    frame = {"area": "a", "c": [1, 1, 2, 2, 3, 3], "outcome": [1, 0, 1, 1, None, None]}
    units = ni.Units(frame | {"w": [10, 30, 20, 20, 0, 0]}, weight="w", cluster="c")
    row = ni.weighted_direct(units).loc["a"]
    assert row[["estimate", "se", "missing"]].tolist() == pytest.approx(
        [0.625, 0.3248, 0], abs=5e-5
    )


def test_a_simple_sample_of_numbers_gets_students_interval():
    values = np.random.default_rng(0).normal(size=6)
    row = ni.weighted_direct(ni.Units({"area": "a", "outcome": values}), prob=0.9).loc["a"]
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.9)
    assert row[["lower", "upper"]].tolist() == pytest.approx(list(expected))


def test_intervals_cover_with_four_clusters():
    rng, areas = np.random.default_rng(0), 2000
    cluster = np.arange(4 * areas).repeat(25)
    outcome = rng.binomial(1, rng.beta(3, 3, 4 * areas)[cluster])
    frame = {"area": cluster // 4, "stratum": cluster // 4, "c": cluster, "outcome": outcome}
    table = ni.weighted_direct(ni.Units(frame, stratum="stratum", cluster="c"))
    assert (table["df"] == 3).all()
    covered = ((table["lower"] < 0.5) & (table["upper"] > 0.5)).mean()
    assert covered == pytest.approx(0.95, abs=4 * np.sqrt(0.05 * 0.95 / areas))
    assert ((table["estimate"] - 0.5).abs() < 1.96 * table["se"]).mean() < 0.88


def test_a_census_has_no_sampling_error():
    frame = {"area": "a", "outcome": [1, 0, 0, 1], "x": [1.5, 2, 7, 3], "N": 4}
    for outcome in ("outcome", "x"):
        row = ni.weighted_direct(ni.Units(frame, outcome=outcome, fpc="N")).loc["a"]
        assert row["se"] == 0 and row["lower"] == row["upper"] == row["estimate"]


def test_what_is_guessed_or_left_out_is_said():
    with pytest.warns(ni.DataWarning, match="averaged as numbers"):
        ni.weighted_direct(ni.Units({"area": "a", "outcome": [1, 2, 2, 9]}))
    frame = {"area": ["a", "a", "b", "b"], "outcome": [1, 0, 1, 0], "w": 1, "late": [0, 0, 0, 1]}
    with pytest.warns(ni.DataWarning, match="does not use the follow-up"):
        assert ni.weighted_direct(ni.Units(frame, followed_up="late")).loc["b", "estimate"] == 1
    frame |= {"r1": [2, 2, 0, 0], "r2": [0, 2, 2, 0], "r3": [2, 0, 0, 2]}
    units = ni.Units(frame, weight="w", replicates="r*", replicate_method="bootstrap")
    with pytest.warns(ni.DataWarning, match="no weight to the respondents in 'b'"):
        ni.weighted_direct(units)
