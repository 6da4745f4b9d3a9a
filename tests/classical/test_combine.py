import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import nonignorable as ni
from nonignorable.classical import components, uncertainty

ROOT = Path(__file__).parents[2]
METHODS = ["direct", "trend", "variance_components", "empirical_bayes"]
METAFOR = json.loads((ROOT / "tests/reference/combine_metafor.json").read_text())["rows"]

# Tables 2 and 3 of Rao and Shimizu, in ten-thousandths: estimates, then standard errors.
PRINTED = {
    ("ami", 1): ([152, 196, 224, 224], [70, 46, 26, 3]),
    ("ami", 2): ([108, 162, 204, 203], [48, 36, 31, 3]),
    ("ami", 3): ([321, 319, 304, 309], [60, 38, 28, 37]),
    ("mds", 1): ([1326, 1431, 1292, 1292], [205, 115, 60, 10]),
    ("mds", 2): ([323, 437, 500, 427], [87, 56, 39, 57]),
    ("mds", 3): ([504, 496, 534, 523], [80, 49, 32, 48]),
}


@pytest.mark.parametrize(("outcome", "hospital"), PRINTED)
def test_tables_2_and_3(outcome, hospital):
    floor = {"ami": 1e-7, "mds": 1e-6}[outcome]
    table = ni.combine_surveys(ni.datasets.hospitals(outcome), floor=floor).loc[hospital]
    estimates, errors = np.array(PRINTED[outcome, hospital], dtype=float)
    if (outcome, hospital) == ("ami", 2):  # The printed figures do not follow from Table 1.
        estimates[2:], errors[2] = 196, 20
    found = (table[["estimate", "se_paper"]] * 1e4).round()
    assert list(table.index) == METHODS
    assert found["estimate"].tolist()[:2] == estimates[:2].tolist()
    assert_allclose(found["estimate"], estimates, atol=5)
    assert_allclose(found["se_paper"], errors, atol=5)
    # The paper's own arithmetic is up to 9% out. An absolute limit alone would pass 0 against 3.
    assert_allclose(found["se_paper"], errors, rtol=0.1)
    assert abs(found["se_paper"]["trend"] - errors[1]) <= 1
    negative = (outcome, hospital) in [("ami", 1), ("ami", 2), ("mds", 1)]
    assert table["floored"].tolist() == [False, False, negative, negative]
    assert (table["between_variance"]["empirical_bayes"] < 0) == negative


@pytest.mark.parametrize("row", METAFOR, ids=lambda r: "{outcome}{hospital}{scale}".format(**r))
def test_agrees_with_metafor(row):
    def ours(variance):
        data = ni.datasets.hospitals(row["outcome"])
        table = ni.combine_surveys(data, variance=variance, scale=row["scale"], floor=0)
        return table.loc[row["hospital"]]

    table = ours("reml")
    estimates = np.array([row["trend"], row["mean"], row["blup"]])
    errors = np.array([row["trend_se"], row["mean_se"]])
    if row["scale"] == "logit":
        estimates = expit(estimates)
        errors *= (estimates * (1 - estimates))[:2]
    assert_allclose(table["estimate"][1:], estimates, rtol=1e-6)
    assert_allclose(table["se_paper"][1:3], errors, rtol=1e-6)
    assert table["slope"]["trend"] == pytest.approx(row["slope"])
    for variance in ("reml", "uss", "anova"):
        found = ours(variance)["between_variance"]["variance_components"]
        assert max(found, 0) == pytest.approx(row[variance], rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("name", ["uss", "anova", "minque"])
def test_quadratic_estimators_are_unbiased(name):
    sizes = np.array([10.0, 30, 200, 50])
    v, between = 1 / sizes, 0.03
    # These points have exactly the model's mean and covariance, which is all a quadratic sees.
    moves = np.diag(np.sqrt(len(v) * (v + between)))
    found = [components.ESTIMATORS[name](y, v, sizes) for y in 0.4 + np.vstack([moves, -moves])]
    assert np.mean(found) == pytest.approx(between)


def test_minque_has_least_variance_at_its_guess():
    sizes = np.array([10.0, 30, 200, 50])
    v = 1 / sizes

    def variance(name):
        def form(y):
            return components.ESTIMATORS[name](y, v, sizes) - components.ESTIMATORS[name](
                0 * y, v, sizes
            )

        axes = np.diag(np.sqrt(v + v.mean()))
        return sum(((form(a + b) - form(a - b)) / 4) ** 2 for a in axes for b in axes)

    assert variance("minque") < min(variance("uss"), variance("anova"))


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("shift", [0, 1])
def test_full_error_against_brute_force(trend, shift):
    shares, sizes = np.array([0.2, 0.32, 0.25, 0.4, 0.3]), np.array([50.0, 80, 40, 60, 70])
    lags = np.array([-5.0, -4, -2, -1, 0]) - shift
    y = np.arcsin(np.sqrt((shares * sizes + 0.25) / (sizes + 0.5)))
    # Condition one joint normal, with a huge variance standing for the flat prior.
    times, rng = np.append(lags, 0), np.random.default_rng(1)
    spreads = (np.arange(500) + 0.5)[:, None, None] / 1000
    prior = 1e4 * (1 + trend * np.outer(times, times)) + spreads**2 * (times[:, None] == times)
    observed, cross = prior[:, :5, :5] + np.diag(1 / (4 * sizes)), prior[:, 5, :5]
    inverse = np.linalg.inv(observed)
    weights = np.exp(-(np.linalg.slogdet(observed)[1] + y @ inverse @ y) / 2)
    gain = np.matvec(inverse, cross)
    picked = rng.choice(500, 400_000, p=weights / weights.sum())
    sds = np.sqrt(prior[:, 5, 5] - np.vecdot(gain, cross))
    angles = rng.normal((gain @ y)[picked], sds[picked])

    belief = uncertainty.posterior(shares, sizes, lags, trend)
    squares = (np.sin(angles) ** 2 - 0.28) ** 2
    assert belief.error(0.28) ** 2 == pytest.approx(squares.mean(), abs=4 * stats.sem(squares))
    lower, upper = belief.interval(0.28, 0.9)
    p = np.sin(angles.clip(0, np.pi / 2)) ** 2
    assert ((lower <= p) & (p <= upper)).mean() == pytest.approx(0.9, abs=0.002)


def test_the_floor_moves_only_the_papers_error():
    low, high = (
        ni.combine_surveys(ni.datasets.hospitals(), floor=floor).loc[1, "empirical_bayes"]
        for floor in (1e-9, 1e-7)
    )
    assert high["se_paper"] == pytest.approx(10 * low["se_paper"], rel=0.01)
    assert high["se"] == pytest.approx(low["se"], rel=0.01)
    assert high["se"] > 10 * high["se_paper"]


def test_coverage_at_the_papers_sample_sizes():
    study = runpy.run_path(ROOT / "benchmarks/repeated_coverage.py")
    scores = study["score"]("equal", copies=300)
    assert scores["ours"].between(0.92, 0.98).all()
    assert (scores["paper"][1:] < 0.8).all()


@pytest.mark.parametrize("outcome", ["obese", "diabetes", "smoker"])
def test_combining_predicts_king_countys_last_year(real_data, outcome):
    errors = runpy.run_path(ROOT / "benchmarks/repeated_holdout.py")["hold_out"](real_data, outcome)
    for method in METHODS[2:]:
        assert errors["rmse"][f"previous {method}"] < errors["rmse"]["previous direct"]
