"""Effective counts, and the smoothed design effects behind them. All records are synthetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.designs import clustered

import nonignorable as ni
from nonignorable.classical.design_effects import cluster_effects

COUNTS = ["sampled", "responded", "positive"]


def effective(frame, **roles):
    return ni.effective_counts(ni.Units(frame, **roles)).to_frame()


def test_weights_that_are_equal_within_areas_change_no_count():
    frame = clustered(1).assign(w=lambda frame: 0.1 + frame["area"] / 7)
    plain = ni.Units(frame).counts().to_frame()
    assert effective(frame, weight="w")[COUNTS].equals(plain)
    assert ni.direct(ni.Units(frame, weight="w")).equals(ni.direct(ni.Units(frame)))


def test_weights_unrelated_to_the_outcome_give_kishs_size_and_weighted_shares():
    frame = clustered(2, areas=200, correlation=1e-6, response=1)
    table, weights = effective(frame, weight="w"), frame.groupby("area")["w"]
    kish = weights.sum() ** 2 / weights.agg(lambda w: (w**2).sum())
    # The pooled factor's standard error is about 0.01 here.
    assert table["exact_responded"].to_numpy() == pytest.approx(kish, rel=0.04)
    shares = (frame["w"] * frame["outcome"]).groupby(frame["area"]).sum() / weights.sum()
    assert (table["exact_positive"] / table["exact_responded"]).tolist() == pytest.approx(
        list(shares)
    )
    assert table["design_size"].tolist() == pytest.approx(weights.sum().tolist())


def test_copies_of_a_record_count_once():
    frame = clustered(3, areas=100, clusters=20, size=1, response=1)
    copied = effective(frame.loc[frame.index.repeat(6)], cluster="cluster")
    assert copied[COUNTS].equals(ni.Units(frame).counts().to_frame())


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("correlation", [0.02, 0.3])
def test_the_effective_size_gives_the_true_variance_with_three_clusters(correlation, weight):
    frame = clustered(4, areas=3000, clusters=3, correlation=correlation, spread=0)
    table = effective(frame, weight=weight, cluster="cluster")
    size = table["exact_responded"]
    squares = (table["exact_positive"] / size - 0.3) ** 2 * size / 0.21
    assert squares.mean() == pytest.approx(1, abs=4 * squares.sem())


def test_cluster_effects_follow_the_textbook_formula():
    frame = clustered(5, areas=1000, correlation=0.2, response=1)
    found = cluster_effects(ni.Units(frame, cluster="cluster"))
    assert found == pytest.approx(1 + 9 * 0.2, rel=0.07)  # Its standard error is under 2%.


def test_replicate_weights_reveal_clusters_that_are_not_named():
    frame, rng = clustered(6, areas=300, clusters=8, correlation=0.2), np.random.default_rng(0)
    picks = rng.multinomial(2399, np.full(2400, 1 / 2400), 60)[:, frame["cluster"]]
    frame = frame.join(pd.DataFrame(picks.T).mul(frame["w"], axis="index").add_prefix("rep"))
    hidden = effective(frame, weight="w", replicates="rep*", replicate_method="bootstrap")
    named = effective(frame, weight="w", cluster="cluster")
    assert hidden["responded"].sum() == pytest.approx(named["responded"].sum(), rel=0.1)


def test_rounding_keeps_a_rare_outcome_and_ignores_the_order_of_records():
    frame = clustered(7, areas=400, correlation=0.3, mean=0.02, response=0.98)
    table = effective(frame, weight="w", cluster="cluster")
    wanted = table["responded"] * table["exact_positive"] / table["exact_responded"]
    assert wanted.round().sum() < 0.95 * wanted.sum()
    assert table["positive"].sum() == pytest.approx(wanted.sum(), abs=0.5)
    assert ((table["positive"] - wanted).abs() < 1).all()
    missing = table["exact_sampled"] - table["exact_responded"]
    assert (table["sampled"] - table["responded"]).sum() == pytest.approx(missing.sum(), abs=0.5)
    shuffled = effective(frame.sample(frac=1, random_state=0), weight="w", cluster="cluster")
    assert shuffled.sort_index()[COUNTS].equals(table[COUNTS])


def test_awkward_areas_keep_their_kind():
    outcome = [None] * 10 + [1] + [0] * 8 + [1] * 8 + [1, 0] + [1, None]
    names = ["silent", "one", "none", "all", "weightless", "heavy"]
    frame = {"area": np.repeat(names, [10, 1, 8, 8, 2, 2]), "outcome": outcome}
    frame |= {"w": [*range(1, 28), 0, 0, 1, 100], "c": np.arange(31) // 2}
    with pytest.warns(ni.DataWarning, match="2 records have a weight of zero"):
        table = effective(frame, weight="w", cluster="c")
    assert table["sampled"].gt(0).tolist() == [True] * 4 + [False, True]
    assert table["responded"].gt(0).tolist() == [False, True, True, True, False, True]
    assert table["positive"].tolist() == (table["responded"] * [0, 1, 0, 1, 0, 1]).tolist()
    assert table.loc["heavy", "sampled"] > table.loc["heavy", "responded"]


def test_a_follow_up_is_weighted_and_bounds_are_not_rounded():
    frame = clustered(8, follow_up=0.4)
    units = ni.Units(frame, weight="w", cluster="cluster", followed_up="late")
    table, by = ni.effective_counts(units).to_frame(), frame["area"]
    total = frame["w"].groupby(by).sum()
    late = (frame["w"] * frame["late"]).groupby(by).sum() / total
    assert (table["exact_followed_up"] / table["exact_sampled"]).tolist() == pytest.approx(
        list(late)
    )
    found = ni.bounds(units, 0)
    for end, value in (("lower", 0), ("upper", 1)):
        expected = (frame["w"] * frame["outcome"].fillna(value)).groupby(by).sum() / total
        assert found[end].tolist() == pytest.approx(expected.tolist())


def test_cautious_intervals_cover_when_whole_clusters_refuse():
    frame = clustered(9, areas=1000, clusters=8, correlation=1e-6, spread=0, mean=0.02, response=1)
    refused = np.random.default_rng(0).random(8000)[frame["cluster"]] < 0.3
    frame["outcome"] = frame["outcome"].mask(refused)
    truth = 0.3 + 0.7 * 0.02  # All who refuse are positive.
    designed, plain = (
        (ni.cautious_intervals(ni.Units(frame, cluster=cluster))["upper"] > truth).mean()
        for cluster in ("cluster", None)
    )
    assert designed > 0.95 and plain < 0.85


def test_cautious_intervals_take_fractions_of_a_positive():
    units = ni.Units({"area": "a", "outcome": [1] + [0] * 9, "w": [1] + [5] * 9}, weight="w")
    row = ni.effective_counts(units).to_frame().iloc[0]
    x, n = row["exact_positive"], row["exact_sampled"]
    assert x < 1
    assert ni.cautious_intervals(units)["lower"].item() == pytest.approx(
        stats.beta.ppf(0.025, x, n - x + 1)
    )


@pytest.mark.parametrize(
    ("change", "roles", "said"),
    [
        (
            {"r1": lambda f: f["w"], "r2": lambda f: f["w"]},
            {"weight": "w", "cluster": "cluster", "replicates": "r*", "replicate_method": "brr"},
            "does not use the replicate weights",
        ),
        ({"c": lambda f: f["area"]}, {"cluster": "c"}, "clustering cannot be estimated"),
        (
            {"area": lambda f: f.index % 10},
            {"cluster": "cluster"},
            "The clusters cross areas, which",
        ),
        ({"w": lambda f: f["w"] * f["outcome"].notna()}, {"weight": "w"}, "Every nonrespondent"),
    ],
)
def test_what_cannot_be_used_is_in_a_warning_and_the_notes(change, roles, said):
    units = ni.Units(clustered(10, correlation=0.3).assign(**change), **roles)
    with pytest.warns(ni.DataWarning) as caught:
        counts = ni.effective_counts(units)
    assert said in " ".join(str(each.message) for each in caught)
    assert said in " ".join(counts.notes)


@pytest.mark.filterwarnings("error")
def test_an_ordinary_design_gives_a_note_and_no_warning_and_keeps_area_covariates():
    frame = clustered(11).assign(
        region=lambda f: f["area"] // 5, sampled=1, tags=lambda f: [[]] * len(f)
    )
    counts = ni.effective_counts(ni.Units(frame, weight="w", cluster="cluster"))
    assert counts.notes[0].startswith("The weights and clusters were allowed for")
    assert counts.covariates["region"].tolist() == [area // 5 for area in counts.areas]
    assert "late" in counts.covariates and "tags" not in counts.covariates
