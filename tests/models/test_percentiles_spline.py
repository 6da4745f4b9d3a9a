"""SplineSelection, and the paper's recipe for RobustPropensity, from end to end."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, log_expit, logsumexp, ndtr, ndtri
from support import percentiles as shared
from support.percentiles import SPLINE, checked_fit, short_fit, town, unchecked

import nonignorable as ni

pytestmark = pytest.mark.slow

Robust, Spline = ni.models.RobustPropensity, ni.models.SplineSelection


@pytest.fixture(scope="module")
def children():
    return ni.studies.synthetic_children(1, areas=8, sampled=600, selection=-1, age_effect=0)


@pytest.fixture(scope="module")
def fit(children):
    return checked_fit(Spline(SPLINE, transform="log"), children.data)


def test_the_area_likelihood_matches_brute_force(fit):
    """The plain likelihood on BMI's own scale, averaged over the prior of an area's parameters."""
    found = fit.idata["log_likelihood"].to_dataset().to_dataarray().values[0, 0]
    setup = fit.model._setup(fit.data)
    records, y = setup.layout.records, np.log(fit.data.outcome)
    z = (y - np.nanmean(y)) / np.nanstd(y)
    normals = ndtri(stats.qmc.Sobol(5, seed=1).random_base2(14))
    nodes, masses = np.polynomial.hermite_e.hermegauss(16)
    for draw, area in ((0, 0), (300, 3), (700, 6)):
        at = {
            k: v.values
            for k, v in fit.idata["posterior"].to_dataset().isel(chain=0, draw=draw).items()
        }
        own, rho = records.area == area, at["response_correlation"]
        effects = normals[:, :3] * at["area_sd"] * at["sigma"] / at["residual_sd"]
        mean = setup.layout.outcome.matrix[own] @ at["coefficient"] + effects @ records.x[own, :3].T
        a = at["response_coefficient"] + at["response_intercept_sd"] * normals[:, 3:4]
        b = rho * normals[:, 3:4] + np.sqrt(1 - rho**2) * normals[:, 4:]
        b = at["response_slope"] + at["response_slope_sd"] * b
        seen = records.responded[own]
        density = stats.norm.logpdf(y[own][seen], mean[:, seen], at["sigma"]) - y[own][seen]
        total = (density + log_expit(a + b * z[own][seen])).sum(axis=1)
        hidden = (mean[:, ~seen, None] + at["sigma"] * nodes - np.nanmean(y)) / np.nanstd(y)
        total += np.log(expit(-a[..., None] - b[..., None] * hidden) @ masses / masses.sum()).sum(
            axis=1
        )
        assert found[draw, area] == pytest.approx(logsumexp(total) - np.log(len(total)), abs=0.03)


def test_transformations_can_be_compared_but_not_the_two_families(fit, children):
    plain = short_fit(replace(fit.model, transform=None), children.data)
    assert unchecked(ni.waic, fit).elpd > unchecked(ni.waic, plain).elpd
    paper = short_fit(Robust(SPLINE, "age", "log", recipe="paper"), children.data)
    with pytest.raises(ValueError, match="who responded"):
        unchecked(ni.compare, {"spline": fit, "robust": paper}, refit=False)


def test_held_out_areas_are_scored_alike(fit):
    shared.held_out_areas_are_scored_alike(fit)


def test_selection_removes_most_of_the_bias_left_by_assuming_missing_at_random():
    children = ni.studies.synthetic_children(1, areas=8, sampled=4000, selection=-1.5, age_effect=0)
    left, remaining = (
        shared.bias(short_fit(model, children.data), children, 0.85)
        for model in (Robust(SPLINE, "age", "log", recipe="paper"), Spline(SPLINE, "1", "log"))
    )
    assert left < -0.8
    assert abs(remaining) < abs(left) / 3


def test_simulated_data_give_back_their_truth(children):
    model = Spline(SPLINE, "sex", "log")
    values = {"residual_sd": 1, "area_sd": 0.3, "response_slope": 1, "response_intercept_sd": 0.5}
    made = model.simulate(children.data, hyperparameters=values, seed=1)
    fit = short_fit(model, made.data)
    for name in ("area_coefficient", "sigma", "slope", "mean_sample", "response_rate"):
        draws = fit.idata["posterior"][name]
        gap = abs(draws.mean(("chain", "draw")) - made.truth[name]) / draws.std(("chain", "draw"))
        assert gap.max() < 4


def test_notes_say_what_the_slope_rests_on():
    frame, _ = town([100, 100])
    frame["outcome"] = np.exp(frame["outcome"] - frame["x"] - 10)
    with pytest.warns(ni.EstimateWarning, match="Use RobustPropensity"):
        notes = " ".join(short_fit(Spline("x", "x"), ni.Units(frame), draws=20).notes)
    assert "No covariate predicts the outcome without" in notes
    assert "residuals are not normal" in notes


def test_a_negative_power_gives_percentiles_but_no_mean(children):
    fit = short_fit(Spline(SPLINE, transform=-2), children.data, draws=30)
    table = unchecked(ni.predict_quantiles, fit, children.population, count="N")
    assert np.isfinite(table["upper"]).all()
    assert np.isfinite(unchecked(fit.summary)["mean"]).all()
    with pytest.raises(ValueError, match="infinite"):
        unchecked(ni.predict_mean, fit, children.population, count="N")


def test_awkward_areas():
    table = shared.awkward_areas(Spline)
    assert table.loc["=1+1", "sd"] > table.loc["NA", "sd"]


def test_one_area_and_full_response():
    shared.one_area_and_full_response(Spline)


def test_zero_spread():
    shared.zero_spread(Spline)
    shared.zero_spread(Robust, recipe="paper")


def test_weights_reduce_bias():
    shared.weights_reduce_bias(Spline)


def test_order_and_labels_change_nothing(fit, children):
    shared.order_and_labels_change_nothing(fit, children.population)


def test_round_trip(fit, children, tmp_path):
    shared.round_trip(fit, children.population, tmp_path / "fit.nc")


def test_the_papers_recipe_on_awkward_areas():
    shared.awkward_areas(Robust, recipe="paper")


def test_the_papers_recipe_is_each_areas_own_fit_and_kernel_density():
    frame, cells = town([61, 41], missing=0)
    fit = short_fit(Robust("x", recipe="paper", regression="least-squares"), ni.Units(frame))
    assert any("too narrow" in note for note in fit.notes)
    table = unchecked(ni.predict_share, fit, cells.assign(N=10**9), 12, count="N")
    for found, (_, own) in zip(table["mean"], frame.groupby("area", sort=False), strict=True):
        line = np.polyfit(own["x"], own["outcome"], 1)
        left = (own["outcome"] - np.polyval(line, own["x"])).values
        width = 1.06 * len(left) ** -0.2 * min(left.std(), stats.iqr(left) / 1.34)
        expected = ndtr((np.polyval(line, np.arange(4))[:, None] + left - 12) / width).mean()
        assert found == pytest.approx(expected, abs=1e-3)
