"""The weighted direct estimate, the screening of weights, binning, and the paper's generator."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nonignorable as ni
from nonignorable.data.bins import sort_into_bins
from nonignorable.studies.selection_sample import inclusion_probabilities, systematic_sample

FROM_R = json.loads((Path(__file__).parents[1] / "reference" / "weighted_direct.json").read_text())
RECORDS = pd.DataFrame(FROM_R["records"])
DESIGNS = {
    "weights": {},
    "strata": {"stratum": "stratum"},
    "clusters": {"cluster": "cluster"},
    "both": {"stratum": "stratum", "cluster": "cluster"},
}


def weighted(area, outcome, weight, **roles):
    frame = {"area": area, "outcome": outcome, "w": weight, **roles}
    return ni.Units(frame, weight="w", **{role: role for role in roles})


def assert_as_in_r(table, design):
    for column, expected in FROM_R["designs"][design].items():
        assert table.sort_index()[column].to_numpy() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("design", DESIGNS)
def test_estimates_and_standard_errors_match_r_survey(design):
    table = ni.weighted_direct(ni.Units(RECORDS, weight="weight", **DESIGNS[design]))
    assert_as_in_r(table, design)
    assert table["missing"].sum() == RECORDS["outcome"].isna().sum()


def test_a_stratum_with_one_cluster_is_named_and_treated_as_r_adjusts():
    with pytest.warns(ni.DataWarning, match="'5' have only one cluster"):
        units = ni.Units(RECORDS, weight="weight", stratum="lonely", cluster="cluster")
        assert_as_in_r(ni.weighted_direct(units), "lonely")


def test_awkward_areas_get_intervals_with_width_or_blanks():
    outcome = [None] * 3 + [1] + [1] * 8 + [0] * 8 + [0, 1]
    area = np.repeat(["silent", "one", "all", "none", "one cluster"], [3, 1, 8, 8, 2])
    table = ni.weighted_direct(
        weighted(area, outcome, np.arange(22) + 1.5, cluster=[*range(21), 20])
    )
    assert table.loc["silent", ["estimate", "se", "lower", "upper"]].isna().all()
    assert table["estimate"].tolist()[1:4] == [1, 1, 0]
    assert ((table["upper"] - table["lower"]).iloc[1:] > 0.3).all()
    assert np.isnan(table.loc["one cluster", "se"])


def test_equal_weights_give_the_direct_estimate_by_area_and_period():
    units = ni.Units(RECORDS, period="stratum")
    pd.testing.assert_series_equal(
        ni.weighted_direct(units)["estimate"], ni.direct(units)["estimate"]
    )


@pytest.mark.parametrize("function", [ni.weighted_direct, ni.screen_weights])
def test_counts_and_other_outcomes_are_refused(function, ncs):
    with pytest.raises(ni.DataError, match="unit records"):
        function(ncs)
    with pytest.raises(ni.DataError, match="Which value is positive"):
        function(weighted("a", [1, 2], [3, 4]))


@pytest.mark.parametrize("name", FROM_R["tests"])
def test_tests_of_independence_match_r(name):
    expected = FROM_R["tests"][name]
    counts = np.ravel(expected["table"])
    units = weighted(
        "a", np.repeat([0] * 5 + [1] * 5, counts), np.repeat([1, 2, 3, 4, 5] * 2, counts)
    )
    row = ni.screen_weights(units).loc["a"]
    assert row["chi_squared_p"] == pytest.approx(expected["chi_squared_p"], rel=1e-9)
    assert row["fisher_simulated"] == (name == "large")
    error = 4 * np.sqrt(expected["fisher_p"] / 20_000) if name == "large" else 0
    assert row["fisher_p"] == pytest.approx(expected["fisher_p"], rel=1e-6, abs=error)


def test_correlations_and_mean_probabilities():
    units, seen = ni.Units(RECORDS, weight="weight"), RECORDS.dropna()
    rows = pd.concat([ni.screen_weights(units), ni.screen_weights(units, by_area=False)])
    for area, records in [*seen.groupby("area"), ("all", seen)]:
        row, chance = rows.loc[area], 1 / records["weight"]
        expected = [*stats.pointbiserialr(records["outcome"], chance)]
        expected += chance.groupby(records["outcome"]).mean().tolist()
        columns = ["correlation", "correlation_p", "probability_negative", "probability_positive"]
        assert row[columns].tolist() == pytest.approx(expected)
    assert rows.loc["all", "missing"] == len(RECORDS) - len(seen)


def test_screening_leaves_blank_what_does_not_vary():
    area = np.repeat(["same weight", "no positives", "silent"], 3)
    table = ni.screen_weights(
        weighted(area, [0, 1, 1, 0, 0, 0, *[None] * 3], [3] * 4 + [1, 2, 3, 4, 5])
    )
    assert table[["correlation", "chi_squared_p", "fisher_p"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("weights", "counts"),
    [
        (np.arange(1, 21), [4] * 5),
        ([7] * 9, [9]),
        ([1, 1, 5, 9, 9, 9], [2, 1, 3]),
        ([1, 2, 3, 4, 5, 6] + [9] * 94, [6, 94]),
        ([0.3, 0.1 + 0.2, 0.3], [3]),
    ],
)
def test_quantile_bins_keep_ties_together_and_the_total_weight(weights, counts):
    bins = sort_into_bins(weighted("a", 0, weights), 5, common=False)
    assert bins.counts[0, 0].tolist() == counts
    assert bins.weight[0] @ counts == pytest.approx(sum(weights))


def test_midpoints_are_of_the_probabilities():
    bins = sort_into_bins(weighted("a", 0, [2, 4, 5, 10, 11, 20]), 2, common=False, midpoints=True)
    assert 1 / bins.weight[0] == pytest.approx([0.35, 0.075])


def test_systematic_sampling_includes_units_in_proportion_to_size():
    sizes, rng = np.array([1.0, 2, 3, 4, 40, 10]), np.random.default_rng(0)
    expected = np.array([0.1, 0.2, 0.3, 0.4, 1, 1])
    assert inclusion_probabilities(sizes, 3) == pytest.approx(expected)
    samples = np.array([systematic_sample(sizes, 3, rng) for _ in range(2000)])
    assert (np.diff(samples) > 0).all()
    assert np.bincount(samples.ravel()) / 2000 == pytest.approx(expected, abs=4 * 0.5 / 2000**0.5)


@pytest.mark.parametrize(("strength", "a"), [("low", 0.95), ("medium", 0.8), ("high", 0.7)])
def test_the_generator_multiplies_the_odds_as_the_paper_says(strength, a):
    simulated = ni.studies.selection_sample(3, strength=strength, areas=400, heterogeneous=True)
    p = simulated.truth["p_population"].values
    errors = simulated.truth["p_sample"].values - p / (p + a**2 * (1 - p))
    assert abs(errors.mean()) < 4 * errors.std() / 20
    assert (simulated.data.counts().sampled == 50).all()


@pytest.mark.parametrize(
    "bad", [{"strength": "huge"}, {"strength": 0.01}, {"strength": [1, 1]}, {"areas": 0}]
)
def test_the_generator_refuses_impossible_designs(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ni.studies.selection_sample(1, **bad)
