"""Spatial fits of counts against a dense model in plain PyMC, on Scotland with its islands."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit
from support.spatial import dense_covariance

import nonignorable as ni

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scotland(real_data):
    """Lip cancers as a binomial with synthetic nonresponse, on the graph with islands."""
    table = pd.read_csv(real_data / "scotland_lip.csv").rename(columns={"aff": "x"})
    graphs = pd.read_csv(real_data / "scotland_neighbours.csv").groupby("graph")
    maps = [ni.Neighbours(g.drop(columns="graph"), areas=table["district"]) for _, g in graphs]
    near = next(each for each in maps if 2 in each.components.value_counts().values)
    table["responded"] = (100 * table["expected"]).round()
    table["sampled"] = np.random.default_rng(0).poisson(table["responded"] / 3) + table["responded"]
    counts = ni.Counts(table, "district", positive="cases")
    places = near.areas.get_indexer(counts.areas)
    fit = ni.fit(ni.models.Shift("x", neighbours=near), counts, seed=1)
    return table, fit, dense_covariance(near)[np.ix_(places, places)]


def test_the_posterior_is_that_of_a_dense_model(scotland):
    table, fit, covariance = scotland
    values, vectors = np.linalg.eigh(covariance)
    excess = values[values > 1e-9] - 1

    def distance(share):
        return np.sqrt((share * excess - np.log1p(share * excess)).sum())

    rate = brentq(
        lambda r: np.expm1(-r * distance(0.5)) / np.expm1(-r * distance(1)) - 2 / 3, 1e-3, 9
    )
    with pm.Model():
        sd, share = pm.Exponential("area_sd", 1.5), pm.Uniform("spatial_share")
        slope = (share * excess**2 / (1 + share * excess)).sum() / distance(share)
        pm.Potential("penalised_complexity", np.log(slope) - rate * distance(share))
        z = pm.Normal("z", shape=len(values))
        effect = vectors @ (sd * np.sqrt(1 - share + share * values.clip(0)) * z)
        mean = pm.Normal("intercept", 0, 2.5) + pm.Normal("coefficients") * stats.zscore(
            table["x"].values
        )
        odds = pm.Deterministic("respondent_log_odds", mean + effect)
        pm.Binomial("cases", table["responded"], logit_p=odds, observed=table["cases"])
        dense = pm.sample(
            2000, chains=2, cores=1, target_accept=0.95, random_seed=1, progressbar=False
        )

    names = ["area_sd", "spatial_share", "intercept", "coefficients", "respondent_log_odds"]
    ours, theirs = (az.summary(t, var_names=names, round_to="none") for t in (fit.idata, dense))
    for name in ("mean", "sd"):
        error = np.hypot(ours[f"mcse_{name}"].values, theirs[f"mcse_{name}"].values)
        gaps = np.abs(ours[name].values - theirs[name].values) / error
        print(f"largest gap in a {name}: {gaps.max():.1f} Monte Carlo errors", fit.diagnostics)
        assert gaps.max() < 4


def test_an_areas_score_is_what_a_refit_without_it_predicts(scotland):
    table, fit, _ = scotland
    area = int(np.argmin(table["sampled"]))
    rest = table.copy()
    rest.loc[area, ["sampled", "responded", "cases"]] = 0
    refit = ni.fit(fit.model, ni.Counts(rest, "district", positive="cases"), seed=2)
    draws = refit.idata.posterior.isel(area=area)
    sampled, size, cases = table.loc[area, ["sampled", "responded", "cases"]]
    chances = stats.binom.pmf(cases, size, expit(draws["respondent_log_odds"]))
    chances = chances * stats.binom.pmf(size, sampled, draws["response_rate"])
    score = ni.loo(fit).pointwise.iloc[area]
    error = np.hypot(chances.std() / chances.mean() / np.sqrt(1000), score["mcse"])
    assert score["elpd"] == pytest.approx(np.log(chances.mean()), abs=4 * error)
