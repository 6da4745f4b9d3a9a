import runpy
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit, logsumexp, softmax

import nonignorable as ni
from nonignorable.inference import empirical_bayes

Repeated = ni.models.Repeated
TIMES = ["exchangeable", "random_walk", "trend"]
VALUES = {"intercept": -1.0, "area_sd": 0.8, "period_sd": 0.4, "slope": 0.2, "slope_sd": 0.15}

YEARS = np.array([2000, 2002, 2008])
SIZE = np.array([[12, 9, 10], [0, 8, 11]])
POSITIVE = np.array([[2, 3, 6], [0, 0, 3]])


def table(size, positive, periods, areas=None, **columns):
    areas = list("abcdefghijkl")[: len(size)] if areas is None else areas
    frame = pd.MultiIndex.from_product([areas, periods], names=["area", "period"]).to_frame(False)
    columns |= {"sampled": size, "positive": positive}
    return frame.assign(**{name: np.ravel(values) for name, values in columns.items()})


def as_counts(frame, **roles):
    roles |= {name: name if name in frame else None for name in ("responded", "population")}
    return ni.Counts(frame, period="period", **roles)


SMALL = as_counts(table(SIZE, POSITIVE, YEARS).query("sampled > 0"))


def values_for(time):
    return {name: VALUES[name] for name in Repeated(time).priors}


def draw_area(time, top, count, rng):
    """The docstring's model written out: one area's p in the three years, and in 2014."""
    steps = (np.append(YEARS, 2014) - YEARS.mean()) / 2
    deviations = rng.normal(size=(count, 4)) * top["period_sd"]
    if time == "random_walk":
        deviations = (deviations * np.sqrt([0, 1, 3, 3])).cumsum(axis=1)
        deviations -= deviations[:, :3].mean(axis=1, keepdims=True)
    if time == "trend":
        deviations += rng.normal(top["slope"], top["slope_sd"], (count, 1)) * steps
    return expit(rng.normal(top["intercept"], top["area_sd"], (count, 1)) + deviations)


def log_binomial(p, area):
    return stats.binom.logpmf(POSITIVE[area], SIZE[area], p[:, :3]).sum(axis=1)


def log_likelihood(model, counts, values):
    point = xr.Dataset({name: (("chain", "draw"), [[value]]) for name, value in values.items()})
    return model.log_likelihood(counts, point).values.ravel()


@cache
def small_fit(time):
    return ni.fit(Repeated(time), SMALL, seed=1)


@cache
def hospital_fit(time="exchangeable"):
    return ni.fit(Repeated(time), ni.datasets.hospitals("mds"), seed=1)


@pytest.mark.parametrize("time", TIMES)
def test_area_likelihood_against_monte_carlo(time):
    p = draw_area(time, VALUES, 400_000, np.random.default_rng(1))
    for area, found in enumerate(log_likelihood(Repeated(time), SMALL, values_for(time))):
        terms = np.exp(log_binomial(p, area))
        assert np.exp(found) == pytest.approx(terms.mean(), abs=4 * stats.sem(terms))


@pytest.mark.parametrize(("sd", "error"), [(0.5, 0.001), (1, 0.005), (2, 0.03)])
def test_area_likelihood_without_positives(sd, error):
    counts = as_counts(table([[20, 20], [9, 9]], [[0, 0], [1, 1]], [1, 2]))
    found = log_likelihood(Repeated(), counts, {"intercept": -3, "area_sd": sd, "period_sd": 0.3})
    z, w = np.polynomial.hermite_e.hermegauss(120)
    by_period = expit(3 - sd * z[:, None] - 0.3 * z) ** 20 @ w / w.sum()
    assert found[0] == pytest.approx(np.log(by_period**2 @ w / w.sum()), abs=error)


@pytest.mark.parametrize("time", [*TIMES[:2], pytest.param("trend", marks=pytest.mark.slow)])
def test_posterior_and_forecast_against_importance_sampling(time):
    rng, count = np.random.default_rng(1), 1_000_000
    scales = {"intercept": 2.5, "area_sd": 1, "period_sd": 0.5, "slope": 0.5, "slope_sd": 0.25}
    top = {name: np.abs(rng.normal(0, scale, (count, 1))) for name, scale in scales.items()}
    for name in ("intercept", "slope"):
        top[name] *= rng.choice([-1, 1], (count, 1))
    areas = [draw_area(time, top, count, rng) for _ in SIZE]
    weights = softmax(sum(log_binomial(p, area) for area, p in enumerate(areas)))
    mean = np.array([weights @ p for p in areas])
    sd = np.sqrt([weights @ p**2 for p in areas] - mean**2)

    fit = small_fit(time)
    ess = array_stats.ess(fit.idata["posterior"]["p"].transpose(..., "chain", "draw").values).min()
    error = sd * np.sqrt(1 / min(ess, 4000) + weights @ weights)
    now, later = fit.summary(), ni.forecast(fit, 2014)
    for name, expected in (("mean", mean), ("sd", sd)):
        found = np.column_stack([now[name].to_numpy().reshape(2, 3), later[name]])
        assert (np.abs(found - expected) < 4 * error).all()


@pytest.mark.parametrize("time", TIMES)
def test_simulate_follows_the_model(time):
    design = as_counts(table(np.full((4000, 3), 50), np.zeros((4000, 3)), YEARS, range(4000)))
    made = Repeated(time).simulate(design, hyperparameters=values_for(time), seed=1)
    p = made.truth["p"].values
    ours, theirs = logit(p), logit(draw_area(time, VALUES, 20_000, np.random.default_rng(2)))
    for contrast in ([1, 0, 0], [1, -1, 0], [0, 1, -1]):
        assert stats.ks_2samp(ours @ contrast, theirs[:, :3] @ contrast).pvalue > 0.001
    z = (made.data.positive - 50 * p.ravel()) / np.sqrt(50 * p * (1 - p)).ravel()
    assert abs(z.mean()) < 0.04 and abs(z.std() - 1) < 0.04
    assert_allclose(made.truth["p_sample"].values.ravel(), made.data.positive / 50)


def test_empirical_bayes_optimum_against_quadrature():
    counts, model = ni.datasets.hospitals("mds"), Repeated()
    x, n = (values.reshape(3, 10, 1, 1) for values in (counts.positive, counts.sampled))
    levels, (z, w) = np.linspace(-3.5, -1.4, 120), np.polynomial.hermite_e.hermegauss(15)

    def exact(at):
        cells = stats.binom.pmf(x, n, expit(levels[:, None] + at[2] * z)) @ w / w.sum()
        terms = np.log(cells).sum(axis=1) + stats.norm.logpdf(levels, at[0], at[1])
        return logsumexp(terms, b=levels[1] - levels[0], axis=1).sum()

    best = optimize.minimize(
        lambda at: -exact(at), [-2.5, 0.5, 0.1], bounds=[(-3, -2), (0.2, 1), (0.01, 0.2)]
    )
    how = {"optimizer": "direct", "objective": "likelihood", "hyperparameters": {}}
    found = empirical_bayes.estimate(model, counts, how, lambda *_: None)
    assert found.maximum == pytest.approx(-best.fun, abs=0.005)
    assert list(found.values.values()) == pytest.approx(best.x, abs=0.001)


@pytest.mark.slow
def test_empirical_bayes_reports_complete_pooling(tmp_path):
    shape = (12, 3)
    frame = table(np.full(shape, 25), np.full(shape, 7), YEARS, responded=np.full(shape, 20))
    with pytest.warns(ni.EstimateWarning, match="boundary.*too narrow"):
        fit = ni.fit(Repeated(), as_counts(frame), method="eb", seed=1)
    assert fit.optimum.boundary == ("area_sd", "period_sd")
    assert_allclose(fit.summary()["mean"], 0.35, atol=1e-4)
    assert fit.optimum.maximum == pytest.approx(36 * stats.binom.logpmf(7, 20, 0.35), abs=1e-4)
    fit.save(tmp_path / "eb.nc")
    assert ni.load(tmp_path / "eb.nc").optimum == fit.optimum


def test_awkward_areas_and_labels(tmp_path):
    triples = [(10, 0, 0), (0, 0, 0), (1, 1, 1), (8, 8, 0), (8, 8, 8), (10, 10, 4), (40, 30, 9)]
    sampled, responded, positive = np.repeat(triples, 3, axis=0).T
    codes = ["NA", "None", "007", "07", "7", "1E3", "São Tomé"]
    dates = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31"])
    population = np.where(positive == 4, 10, 100)
    frame = table(
        sampled.reshape(7, 3), positive, dates, codes, responded=responded, population=population
    )
    counts = as_counts(frame.assign(state="=1+1"), area=["state", "area"])
    fit = ni.fit(Repeated("random_walk"), counts, seed=1)
    summary = fit.summary()
    assert list(summary.index.unique("area")) == codes
    assert summary.index[0] == ("=1+1", "NA", "2020-01-31")
    assert (summary["upper"] - summary["lower"] > 0.05).all()
    assert summary["direct"].isna().tolist() == (responded == 0).tolist()
    assert summary["unsampled"].tolist() == (sampled == 0).tolist()
    for var in ("p_sample", "p_population"):
        known = fit.summary(var).xs("1E3", level="area")
        assert (known[["mean", "lower", "upper"]] == 0.4).all(axis=None)
    assert "no respondents in '=1+1 / NA / 2020-01-31'" in " ".join(fit.notes)
    assert ni.forecast(fit)["period"].iloc[0] == "2020-04-30"

    fit.save(tmp_path / "fit.nc")
    loaded = ni.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.summary(), summary)
    pd.testing.assert_frame_equal(ni.forecast(loaded), ni.forecast(fit))


def test_one_area():
    frame = ni.datasets.hospitals("mds").to_frame().loc[[2]].reset_index()
    fit = ni.fit(Repeated(), as_counts(frame), seed=1)
    assert_allclose(fit.idata["posterior"]["level"][..., 0], fit.idata["posterior"]["intercept"])
    assert "at most one area" in fit.notes[0]
    assert fit.summary()["mean"].between(0.035, 0.065).all()


def test_two_areas_pass_their_diagnostics():
    frame = ni.datasets.hospitals("mds").to_frame().loc[[1, 2]].reset_index()
    assert ni.fit(Repeated(), as_counts(frame), seed=1).diagnostics.ok


def test_row_order_labels_and_dates_change_nothing():
    frame = ni.datasets.hospitals("mds").to_frame().reset_index().sample(frac=1, random_state=1)
    frame = frame.assign(area=frame["area"].map({1: "z", 2: "y", 3: "x"}))
    counts = as_counts(frame.assign(period=frame["period"].astype(str) + "-07-01"))
    found = ni.fit(Repeated("random_walk"), counts, seed=2).summary().loc[["z", "y", "x"]]
    expected = hospital_fit("random_walk").summary()
    assert_allclose(found["direct"], expected["direct"])
    assert (np.abs(found["mean"].values - expected["mean"]) < 0.15 * expected["sd"]).all()


def test_comparison_finds_the_random_walk():
    values = {"intercept": -1, "area_sd": 0.5, "period_sd": 0.3}
    made = Repeated("random_walk").simulate(np.full((20, 8), 150), hyperparameters=values, seed=1)
    fits = {time: ni.fit(Repeated(time), made.data, seed=1) for time in TIMES[:2]}
    assert ni.compare(fits).index[0] == "random_walk"
    best = fits["random_walk"]
    with warnings.catch_warnings():
        # Whether one area of twenty crosses WAIC's variance limit depends on the draws.
        warnings.filterwarnings("ignore", "WAIC is unreliable")
        assert ni.waic(best).elpd == pytest.approx(ni.loo(best).elpd, abs=0.5)
    assert not best.notes
    summary, truth = best.summary(), made.truth["p"].values.ravel()
    assert ((summary["lower"] < truth) & (truth < summary["upper"])).mean() > 0.95 - 3 * 0.02


def test_areas_moving_together_get_a_note():
    positive = np.random.default_rng(1).binomial(60, [0.3, 0.3, 0.42, 0.3], (12, 4))
    fit = ni.fit(Repeated(), as_counts(table(np.full((12, 4), 60), positive, [1, 2, 3, 4])), seed=1)
    assert "moved together in '3'" in fit.notes[0]


def test_forecast_defaults_and_refusals():
    fit = hospital_fit("random_walk")
    near, far = ni.forecast(fit), ni.forecast(fit, 1995)
    assert near["period"].tolist() == [1987] * 3
    assert_allclose(near["last_direct"], [35 / 264, 12 / 371, 33 / 655])
    assert (far["sd"] > near["sd"]).all()
    with pytest.raises(ni.DataError, match="not after the last period"):
        ni.forecast(fit, 1986)
    with pytest.raises(ValueError, match="needs a fit of"):
        ni.forecast(SMALL)


def test_forecast_predicts_king_countys_last_year(real_data):
    script = runpy.run_path(Path(__file__).parents[2] / "benchmarks/repeated_holdout.py")
    errors = script["hold_out"](real_data, "obese", ["exchangeable"])["rmse"]
    assert errors["Repeated exchangeable"] < errors["previous direct"]


def test_refusals():
    with pytest.raises(ValueError, match="Did you mean 'random_walk'"):
        Repeated("random-walk")
    with pytest.raises(ni.DataError, match="need a period"):
        ni.fit("repeated", ni.datasets.ncs())
    with pytest.raises(ni.DataError, match="at least 2 periods"):
        ni.fit("repeated", as_counts(table([[9]], [[1]], [2020])))
    with pytest.raises(ni.DataError, match="at least 3 periods"):
        ni.fit(Repeated("trend"), as_counts(table([[9, 9]], [[1, 2]], [2020, 2021])))
    with pytest.raises(ni.DataError, match="row for each area"):
        Repeated().simulate([10, 20])
