"""Regions, exceedance probabilities, ranks and differences, against independent beta posteriors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import beta
from support.analysis import KNOWN, failed, known_fit, table

import nonignorable as ni

ROWS = [(50, 40, 10), (80, 60, 21), (30, 30, 15), (0, 0, 0)]
SIZES = np.array([1000, 200, 30, 500])
POSTERIOR = beta(np.array([16, 27, 21, 6]), np.array([44, 53, 29, 14]))
DRAWS = 20_000
CHANCE_ERROR = 4 * 0.5 / DRAWS**0.5
GRID = np.linspace(0, 1, 2001)[:, None]


@pytest.fixture(scope="module")
def fit():
    counts = table(ROWS, options={"population": "N"}, N=SIZES, side=list("WEWE"), big=[1, 1, 0, 1])
    return known_fit(counts, draws=DRAWS // 4)


def test_regions(fit):
    found = ni.aggregate(fit, "side", var="p")
    assert found.index.tolist() == ["W", "E"] and found.index.name == "side"
    weights = np.array([[1, 0, 1, 0], [0, 1, 0, 1]]) * SIZES
    sd = np.sqrt(weights**2 @ POSTERIOR.var())
    assert (abs(found["total"] - weights @ POSTERIOR.mean()) < 4 * sd / DRAWS**0.5).all()
    assert_allclose(found["total_sd"], sd, rtol=4 / (2 * DRAWS) ** 0.5)
    for column, total in (("mean", "total"), ("lower", "total_lower"), ("upper", "total_upper")):
        assert_allclose(found[column] * [1030, 700], found[total])
    shuffled = pd.Series({"d": "E", "c": "W", "elsewhere": "N", "b": "E", "a": "W"})
    assert_allclose(ni.aggregate(fit, shuffled, var="p")["mean"], found["mean"])


def test_a_region_surveyed_in_full_is_known_exactly(fit):
    row = ni.aggregate(fit, ["side", "big"]).loc[("W", 0)]
    assert row[["total", "total_lower", "total_upper", "sd"]].tolist() == [15, 15, 15, 0]


def test_what_areas_are_weighted_by(fit):
    hidden = fit.idata["posterior"]["nonrespondent_positive"].sum("area").mean()
    assert ni.aggregate(fit, var="p_sample").loc["all", "total"] == pytest.approx(46 + hidden)
    plain = known_fit(table(ROWS))
    found = ni.aggregate(plain)
    assert "total" not in found and found.loc["all", "weighted_by"] == "sample size"
    only_b = ni.aggregate(plain, weights={"a": 0, "b": 10, "c": 0, "d": 0})
    assert only_b.loc["all", "total"] == pytest.approx(10 * plain.summary().loc["b", "mean"])
    units = ni.Units({"area": list("abcdd"), "outcome": 1, "w": [1, 2, 3, 4, 5]}, weight="w")
    assert ni.aggregate(replace(plain, data=units), "area")["size"].tolist() == [1, 2, 3, 9]


def test_shared_uncertainty_is_carried(ncs_fit):
    """Stasny's two modes move every area together."""
    fit = ncs_fit("stasny")
    shares, each = fit.data.sampled / fit.data.sampled.sum(), fit.summary()["sd"]
    assert ni.aggregate(fit).loc["all", "sd"] > 2 * np.hypot.reduce(shares * each)
    assert ni.differences(fit, "UCL", "UIL")["sd"].item() < each["UCL"]


def test_exceedance(fit):
    found = ni.exceedance(fit, 0.3)
    assert_allclose(found["prob_above"], POSTERIOR.sf(0.3), atol=CHANCE_ERROR)
    assert found["unsampled"].tolist() == [False, False, False, True]
    own = ni.exceedance(fit, {"d": 0.1, "c": 0.5, "b": 0.3, "a": 0.2})
    assert_allclose(own["prob_below"], POSTERIOR.cdf([0.2, 0.3, 0.5, 0.1]), atol=CHANCE_ERROR)
    tied = ni.exceedance(fit, 0.5, var="p_sample").loc["c"]
    assert tied["prob_above"] == tied["prob_below"] == 0


def test_ranks(fit):
    density, below = POSTERIOR.pdf(GRID) / 2000, POSTERIOR.cdf(GRID)
    first = [density[:, at] @ np.delete(below, at, axis=1).prod(axis=1) for at in range(4)]
    mean = 0.5 + (density.T @ (1 - below)).sum(axis=1)
    found = ni.ranks(fit)
    assert_allclose(found["prob_first"], first, atol=CHANCE_ERROR)
    assert_allclose(found["mean"], mean, atol=3 * CHANCE_ERROR)
    assert found.loc["c", ["lower", "upper"]].tolist() == [1, 3]
    assert_allclose(ni.ranks(fit, ascending=True)["prob_last"], found["prob_first"])


def test_tied_areas_share_their_places():
    found = ni.ranks(known_fit(table([(8, 8, 4), (6, 6, 3), (9, 9, 1)])), var="p_sample")
    expected = [[1.5, 1, 2, 0.5], [1.5, 1, 2, 0.5], [3, 3, 3, 0]]
    assert found[["mean", "lower", "upper", "prob_first"]].to_numpy().tolist() == expected


def test_differences(fit):
    found = ni.differences(fit)
    assert ["".join(pair) for pair in found.index] == ["ab", "ac", "ad", "bc", "bd", "cd"]
    first, second = np.triu_indices(4, 1)
    above = (POSTERIOR.pdf(GRID).T @ POSTERIOR.cdf(GRID) / 2000)[first, second]
    assert_allclose(found["prob_above"], above, atol=CHANCE_ERROR)
    sd = np.sqrt(POSTERIOR.var()[first] + POSTERIOR.var()[second])
    assert_allclose(found["sd"], sd, rtol=4 / (2 * DRAWS) ** 0.5)
    against = ni.differences(fit, other="a")
    assert_allclose(against["mean"], -found["mean"][:3])


def test_areas_keyed_by_two_columns():
    frame = {"state": ["NA", "NA", "007"], "county": ["07", "7", "7"], "sampled": 9}
    counts = ni.Counts(frame | {"responded": 8, "positive": [1, 4, 7]}, area=["state", "county"])
    fit = ni.fit("ignorable", counts, hyperparameters=KNOWN, seed=1)
    assert ni.aggregate(fit, "state")["areas"].to_dict() == {"NA": 2, "007": 1}
    assert ni.ranks(fit).index.equals(counts.areas)
    assert ni.differences(fit, ("007", "7"), ("NA", "07"))["mean"].item() > 0


def test_each_period_is_taken_on_its_own():
    """Draws made by hand, since only the arithmetic is in question."""
    rows = {"area": list("abba"), "t": ["2021-03", "2021-03", "2020-03", "2020-03"]}
    rows |= {"sampled": 9, "responded": 9, "positive": 1, "N": [300, 100, 100, 100]}
    p = np.broadcast_to([[0.1, 0.4], [0.3, 0.2]], (2, 5, 2, 2))
    coords = {"area": ["a", "b"], "period": ["2020-03", "2021-03"]}
    posterior = xr.Dataset({"p": (("chain", "draw", "area", "period"), p)}, coords)
    fit = replace(
        known_fit(table(ROWS)),
        data=ni.Counts(rows, period="t", population="N"),
        idata=xr.DataTree.from_dict({"posterior": posterior}),
    )
    assert_allclose(ni.aggregate(fit)["total"], [40, 140])
    assert ni.ranks(fit).loc["a", "mean"].to_dict() == {"2020-03": 2, "2021-03": 1}
    assert_allclose(ni.differences(fit)["mean"], [-0.2, 0.2])
    assert ni.exceedance(fit, 0.25)["prob_above"].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("name", ["aggregate", "ranks", "differences", "exceedance"])
def test_a_failed_fit_shows(fit, name):
    with pytest.warns(ni.ConvergenceWarning):
        found = getattr(ni, name)(failed(fit), *[0.3] * (name == "exceedance"))
    assert not found["diagnostics_ok"].any()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: ni.aggregate(fit, "sid"), "Did you mean 'side'"),
        (lambda fit: ni.aggregate(fit, {"a": "W", "b": "E"}), "no value for 'c', 'd'"),
        (lambda fit: ni.aggregate(fit, weights="side"), "not a finite number"),
        (lambda fit: ni.aggregate(fit, weights=dict.fromkeys("abcd", -1)), "negative"),
        (lambda fit: ni.aggregate(fit, "area", var="p_sample"), "'d' has a size of zero"),
        (lambda fit: ni.aggregate(fit, var="nonrespondent_positive"), "Only a proportion"),
        (lambda fit: ni.exceedance(fit, 25), "between 0 and 1"),
        (lambda fit: ni.ranks(fit, var="p_mean"), "no per-area variable"),
        (lambda fit: ni.ranks(fit, prob=95), "prob must lie"),
        (lambda fit: ni.differences(fit, "a", "z"), "no area 'z'"),
        (lambda fit: ni.differences(fit, "a", "a"), "two different areas"),
    ],
)
def test_bad_input_names_its_cause(fit, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(fit)
