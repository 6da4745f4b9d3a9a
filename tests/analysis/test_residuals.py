"""Deleted residuals, and the test of fit against ignorability."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from scipy.stats import betabinom, binom
from support.analysis import AWKWARD, failed, known_fit, table

import nonignorable as ni
from nonignorable.analysis.residuals import _cross


@pytest.mark.parametrize("concentration", [0.5, 20, 1e6])
def test_known_hyperparameters_give_the_beta_binomial(concentration):
    counts = table([*AWKWARD, (4000, 3000, 950), (2_000_000, 1_500_000, 451_000)])
    found = ni.deleted_residuals(known_fit(counts, p_concentration=concentration))
    assert found.loc[["a", "b"], ["direct", "expected", "residual"]].isna().all(axis=None)
    found, x, r = found[2:], counts.positive[2:], counts.responded[2:]
    exact = betabinom(r, 0.3 * concentration, 0.7 * concentration)
    # The curve is interpolated, and is meant to be good to a hundredth of a standard deviation.
    assert_allclose(found["sd"], exact.std() / r, rtol=0.01)
    assert_allclose(found["residual"], (x - exact.mean()) / exact.std(), atol=0.01)
    assert_allclose(found["pit"], exact.cdf(x) - exact.pmf(x) / 2, atol=0.005)


def test_expansion_matches_brute_force():
    """The paper's moments of q, from the truncated prior weighted by the number who responded."""
    counts = table([(40, 20, 9), (200, 170, 30), (12, 11, 5)])
    fixed = {"p_mean": 0.3, "p_concentration": 15, "gamma_concentration": 6}
    fixed |= {"response_negative_mean": 0.75, "response_negative_concentration": 8}
    found = ni.deleted_residuals(ni.fit("expansion", counts, hyperparameters=fixed, seed=1))
    rng, size = np.random.default_rng(1), 500_000
    p, pi, gamma = rng.beta(4.5, 10.5, size), rng.beta(6, 2, size), rng.gamma(6, 1 / 6, size)
    p, pi, gamma = (values[gamma * pi < 1] for values in (p, pi, gamma))
    q = gamma * p / (gamma * p + 1 - p)
    for area, n, r in zip(counts.areas, counts.sampled, counts.responded, strict=True):
        weights = softmax(binom.logpmf(r, n, pi * (gamma * p + 1 - p)))
        mean = weights @ q
        sd = np.sqrt(weights @ ((q - mean) ** 2 + q * (1 - q) / r))
        error = sd * np.sqrt(weights @ weights)
        assert_allclose(
            found.loc[area, ["expected", "sd"]].astype(float), [mean, sd], atol=4 * error
        )


@pytest.mark.parametrize("refit", [True, pytest.param("all", marks=pytest.mark.slow)])
def test_full_bayes_matches_a_grid(ncs, ncs_fit, refit):
    mean, log_size = np.meshgrid(np.linspace(0.002, 0.998, 250), np.linspace(-4, 12, 100))
    mean, size = mean.ravel(), np.exp(log_size.ravel())
    x, r = ncs.positive[:, None], ncs.responded[:, None]
    each = betabinom.logpmf(x, r, mean * size, (1 - mean) * size)
    prior = np.log(expit(np.log(size)) * expit(-np.log(size)))
    weights = softmax(each.sum(axis=0) - each + prior, axis=1)
    expected = weights @ mean
    within = mean * (1 - mean) * (size + r) / (r * (size + 1))
    sd = np.sqrt((weights * (within + (mean - expected[:, None]) ** 2)).sum(axis=1))
    found = ni.deleted_residuals(ncs_fit("ignorable"), refit=refit)
    # About 400 effective draws of hyperparameters that carry a third of the spread: 4 errors.
    assert_allclose((found["expected"] - expected) / sd, 0, atol=0.07)
    assert_allclose(found["sd"], sd, rtol=0.1)


def test_a_failed_fit_shows(ncs_fit):
    with pytest.warns(ni.ConvergenceWarning):
        assert not ni.deleted_residuals(failed(known_fit(table(AWKWARD))))["diagnostics_ok"].any()


def test_the_papers_fisher_test():
    """Its Table 1 flags 8 of 51 states. Two poor fits, one of them flagged, give its p-values."""
    areas = pd.DataFrame({"residual": np.zeros(51), "nonignorable": np.arange(51) < 8})
    result = _cross(areas.assign(poor_fit=areas.index.isin([0, 50])), 2, [])
    assert result.table.to_numpy().tolist() == [[42, 1], [7, 1]]
    assert_allclose(
        [result.p_less, result.p_greater, result.p_value], [0.978, 0.292, 0.292], atol=5e-4
    )


def test_areas_are_flagged_on_either_side():
    # With p and the negatives' rate all but known, an area's counts reveal its positives' rate.
    fixed = {"p_mean": 0.4, "response_negative_mean": 0.7, "response_positive_mean": 0.7}
    fixed |= {"p_concentration": 1e4, "response_negative_concentration": 1e4}
    fixed |= {"response_positive_concentration": 10}
    counts = table([(1000, 700, 280), (1000, 500, 80), (1000, 800, 380), (5, 0, 0)])
    fit = ni.fit("stasny", counts, hyperparameters=fixed, seed=1)
    result = ni.ignorability_test(fit)
    assert result.areas["nonignorable"].tolist()[:3] == [False, True, True]
    assert result.table.to_numpy().sum() == 3
    assert "does not test whether nonresponse is ignorable" in repr(result)
    one_sided = ni.ignorability_test(fit, two_sided=False, limit=50)
    assert one_sided.areas["nonignorable"].tolist()[:3] == [False, False, True]
    assert "could not have found anything" in repr(one_sided)


def test_unsuitable_fits_are_refused():
    fit = known_fit(table(AWKWARD))
    with pytest.raises(ValueError, match="Fit Expansion or Stasny"):
        ni.ignorability_test(fit)
    with pytest.raises(ValueError, match="level must lie"):
        ni.ignorability_test(fit, level=5)
    units = ni.Units({"area": list("abcdefg"), "outcome": 1})
    with pytest.raises(ValueError, match="one row of counts"):
        ni.deleted_residuals(replace(fit, data=units))
