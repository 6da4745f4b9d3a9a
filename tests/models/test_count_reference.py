"""The count models against posteriors of the crime survey table computed independently."""

import json
from pathlib import Path

import numpy as np
import pytest

import nonignorable as ni
from nonignorable.inference import mixing

POSTERIORS = json.loads((Path(__file__).parents[1] / "reference/crime.json").read_text())[
    "posteriors"
]
GAMMA_BELOW_ONE = [0.71, 0.77, 0.67, 0.54, 0.83, 0.68, 0.69, 0.86, 0.72, 0.72]
PRINTED = {
    "p_mean": 0.309,
    "p_concentration": 1237.408,
    "response_negative_mean": 0.864,
    "response_negative_concentration": 2.846,
    "gamma_concentration": 526.223,
}
SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))]


def ess(draws):
    return mixing.figures(draws.transpose(..., "chain", "draw").values.reshape(-1, 4, 1000))[1]


def assert_matches_reference(fit, name):
    table = fit.summary()
    assert fit.diagnostics.ok
    assert fit.diagnostics.rhat <= 1.01
    assert fit.diagnostics.divergences == 0
    np.testing.assert_allclose(table["mean"], POSTERIORS[name]["mean"], atol=0.005)
    np.testing.assert_allclose(table["sd"], POSTERIORS[name]["sd"], rtol=0.1)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", POSTERIORS)
def test_default_fit_matches_the_reference(ncs_fit, name, seed):
    fit = ncs_fit(name, seed)
    assert_matches_reference(fit, name)
    assert ess(fit.idata.posterior["p"]).min() >= 1000
    # 8,000 or more weights at half efficiency give an error near 0.011; the reference is rounded.
    evidence = fit.idata.sample_stats.attrs["log_evidence"]
    assert evidence == pytest.approx(POSTERIORS[name]["log_evidence"], abs=4 * 0.011 + 0.005)


@pytest.mark.parametrize("seed", SEEDS)
def test_stasny_has_both_modes_in_their_shares(ncs_fit, seed):
    draws = ncs_fit("stasny", seed).idata.posterior
    lower = (draws["response_positive_mean"] < draws["response_negative_mean"]).astype(float)
    error = np.sqrt(0.855 * 0.145 / ess(lower)[0])
    assert float(lower.mean()) == pytest.approx(0.855, abs=4 * error)


def test_expansion_reports_the_chance_that_gamma_is_below_one(ncs_fit):
    fit = ncs_fit("expansion")
    error = 0.5 / np.sqrt(ess(fit.idata.posterior["gamma"]).min())
    below = fit.summary("gamma")["prob_below_one"]
    np.testing.assert_allclose(below, GAMMA_BELOW_ONE, atol=4 * error + 0.005)


def test_expansion_at_the_papers_hyperparameters_does_not_put_gamma_above_one():
    """A made-up state like Colorado, whose exact interval for gamma is (0.898, 1.056)."""
    counts = ni.Counts({"area": ["x"], "sampled": [529], "responded": [467], "positive": [126]})
    fit = ni.fit("expansion", counts, hyperparameters=PRINTED, draws=5000, seed=1)
    row = fit.summary("gamma").iloc[0]
    assert row["prob_below_one"] == pytest.approx(0.745, abs=4 * 0.0031)
    assert (row["lower"], row["upper"]) == pytest.approx((0.898, 1.056), abs=4 * 0.0008 + 0.0005)


@pytest.mark.slow
def test_nuts_matches_the_reference(ncs):
    assert_matches_reference(ni.fit("ignorable", ncs, sampler="nuts", seed=1), "ignorable")


@pytest.mark.slow
@pytest.mark.parametrize("name", POSTERIORS)
def test_turnout_passes_diagnostics(real_data, name):
    counts = ni.read_counts(real_data / "cces2016_turnout.csv")
    fit = ni.fit(name, counts, seed=1)
    assert fit.diagnostics.ok
    assert len(fit.summary()) == 51
