"""What the rest of the library does with a fit to (synthetic) estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nonignorable as ni

FayHerriot = ni.models.FayHerriot


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, se = rng.normal(size=20), rng.uniform(1, 4, 20)
    estimate = np.r_[np.nan, (50 + 8 * x + rng.normal(0, np.hypot(3, se)))[1:]]
    columns = {"estimate": estimate, "se": se, "x": x, "people": np.arange(1, 21) * 100}
    return pd.DataFrame(columns, index=pd.RangeIndex(20, name="area"))


@pytest.fixture(scope="module")
def fit(frame):
    return ni.fit(FayHerriot("x"), ni.Estimates(frame, population="people"), seed=1)


def test_means_are_combined_ranked_and_benchmarked_by_default(fit, frame):
    means = fit.summary()["mean"]
    assert ni.aggregate(fit).loc["all", "total"] == pytest.approx(means @ frame["people"])
    above = (fit.idata.posterior["area_mean"] > 50).mean(("chain", "draw"))
    np.testing.assert_allclose(ni.exceedance(fit, 50)["prob_above"], above)
    assert ni.ranks(fit)["mean"].idxmin() == means.idxmax()
    assert ni.differences(fit, 1, 2)["mean"].item() == pytest.approx(means[1] - means[2])
    assert ni.aggregate(ni.benchmark(fit, 50.5)).loc["all", "mean"] == pytest.approx(50.5)
    assert ni.prior_sensitivity(fit)["prior"].max() < 0.05


def test_loo_matches_refits_and_finds_the_covariate(fit, frame):
    plain = ni.fit(FayHerriot(), ni.Estimates(frame[::-1]), seed=1)
    table = ni.compare({"plain": plain, "x": fit})
    assert table.index[0] == "x" and table.pointwise.loc[0].isna().all()
    rest = frame.assign(estimate=frame["estimate"].mask(frame.index == 5))
    draws = ni.fit(fit.model, ni.Estimates(rest), seed=2).idata.posterior["area_mean"].sel(area=5)
    chances = stats.norm.pdf(frame["estimate"][5], draws, frame["se"][5])
    error = chances.std() / chances.mean() / np.sqrt(1000)
    assert table.pointwise.loc[5, "x"] == pytest.approx(np.log(chances.mean()), abs=4 * error)
    assert np.isfinite(ni.loo(ni.fit(fit.model, fit.data, method="eb", seed=1)).elpd)


def test_fits_of_other_estimates_or_scales_are_not_compared(fit, frame):
    fixed = {"hyperparameters": {"intercept": 4, "area_sd": 1}, "seed": 1}
    with pytest.raises(ValueError, match="on the log scale"):
        ni.compare({"a": fit, "b": ni.fit(FayHerriot(transform="log"), fit.data, **fixed)})
    other = ni.Estimates(frame.assign(se=1))
    with pytest.raises(ni.DataError, match="the estimates differ"):
        ni.compare({"a": fit, "b": ni.fit(FayHerriot(), other, **fixed)})


def test_the_predictive_check_sees_an_outlier(fit, frame):
    assert not ni.posterior_check(fit, draws=100, seed=1).statistics["outside"].any()
    odd = ni.Estimates(frame.assign(estimate=frame["estimate"] + 200 * (frame.index == 7)))
    check = ni.posterior_check(ni.fit(FayHerriot("x"), odd, seed=1), draws=100, seed=1)
    assert check.summary().index[check.summary()["outside"]].tolist() == [7]


def test_figures_and_exports_name_the_estimate(fit, tmp_path):
    for figure in (ni.plots.estimates(fit, threshold=50), ni.plots.shrinkage(fit)):
        assert "%" not in figure.axes[0].get_xticklabels()[0].get_text()
    ni.export(fit, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["unreliable_reason"][0] == "nobody sampled"


@pytest.mark.parametrize(("transform", "unit"), [(None, 1000), ("log", 1), ("arcsine", 0.01)])
def test_a_tipping_point_is_the_shift_at_which_a_refit_reaches_the_threshold(
    frame, transform, unit
):
    scaled = frame.assign(estimate=frame["estimate"] * unit, se=frame["se"] * unit, rate=0.5)
    data = ni.Estimates(scaled, response_rate="rate")
    fit = ni.fit(FayHerriot("x", transform), data, seed=1)
    tip = ni.tipping_points(fit, 45 * unit).loc[3]
    varied = ni.sensitivity(fit, [tip["shift"], tip["plug_in"]]).loc[3]
    assert varied.loc[tip["shift"], "mean"] == pytest.approx(45 * unit)
    assert varied.loc[tip["plug_in"], "plug_in"] == pytest.approx(45 * unit)
    again = ni.fit(FayHerriot("x", transform, shift=tip["shift"]), data, seed=2).summary().loc[3]
    assert abs(again["mean"] - 45 * unit) < 4 * again["sd"] * np.sqrt(2 / 3000)


def test_sensitivity_needs_response_rates(fit):
    for given in (fit, fit.data):
        with pytest.raises(ValueError, match="response_rate="):
            ni.sensitivity(given)
