"""Prior and posterior predictive checks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import betabinom
from support.analysis import AWKWARD, KNOWN, failed, known_fit, table

import nonignorable as ni
from nonignorable.analysis.checks import _quantities

DRAWS = 400


def assert_follows(check, exact, observed, sampled):
    """The replicated numbers responding have this distribution, within four standard errors."""
    found = check.summary("response_rate")
    assert (abs(found["mean"] * sampled - exact.mean()) < 4 * exact.std() / DRAWS**0.5).all()
    tail = exact.sf(observed) + exact.pmf(observed) / 2
    assert (abs(found["p_value"] - tail) < 4 * np.sqrt(tail * (1 - tail) / DRAWS) + 1 / DRAWS).all()


def test_new_areas_and_the_same_areas_follow_their_closed_forms():
    counts = table([(40, 20, 5), (60, 57, 30), (30, 25, 2)])
    fit, n, r = known_fit(counts), counts.sampled, counts.responded
    new = ni.posterior_check(fit, draws=DRAWS, seed=1)
    assert_follows(new, betabinom(n, 8, 2), r, n)
    same = ni.posterior_check(fit, new_areas=False, draws=DRAWS, seed=1)
    assert_follows(same, betabinom(n, 8 + r, 2 + n - r), r, n)
    shares = same.replicated["direct"]
    exact = (6 + counts.positive) / (20 + r)
    assert (abs(shares.mean() - exact) < 4 * shares.std() / DRAWS**0.5).all()


def test_the_prior_check_includes_the_truncation_that_a_potential_holds():
    fixed = {"p_mean": 0.5, "p_concentration": 1e4, "gamma_concentration": 2}
    fixed |= {"response_negative_mean": 0.9, "response_negative_concentration": 1e4}
    counts = table([(10_000, 8000, 3000)] * 20)
    check = ni.prior_check("expansion", counts, hyperparameters=fixed, draws=50, seed=1)
    gamma = np.linspace(0, 1 / 0.9, 10_001)
    rate = 0.9 * (0.5 + 0.5 * np.average(gamma, weights=gamma * np.exp(-2 * gamma)))
    rates = check.replicated["response_rate"].to_numpy()
    assert rates.mean() == pytest.approx(rate, abs=4 * rates.std() / rates.size**0.5)


def test_a_prior_at_odds_with_the_data_is_caught(ncs):
    tight = {"p_mean": "Beta(alpha=800, beta=200)", "p_concentration": "Gamma(alpha=50, beta=1)"}
    for priors, outside in (({}, False), (tight, True)):
        check = ni.prior_check(ni.models.Ignorable(priors=priors), ncs, draws=60, seed=1)
        assert check.statistics.loc["mean of direct", "outside"] == outside


def test_a_missing_link_between_outcome_and_response_is_caught(ncs_fit):
    responded = np.linspace(200, 380, 12).astype(int)
    linked = table([(400, r, r * r // 800) for r in responded])
    name = "correlation of direct and response_rate"
    found = ni.posterior_check(ni.fit("ignorable", linked, seed=1), draws=100, seed=1).statistics
    observed = np.corrcoef(linked.positive / linked.responded, responded)[0, 1]
    assert found.loc[name, "observed"] == pytest.approx(observed)
    assert found.index[found["outside"]].tolist() == [name]


def test_awkward_areas_own_statistics_and_seeds():
    fit = known_fit(table(AWKWARD))
    options = {"statistics": {"positives": lambda c: c.positive.sum()}, "draws": 20, "seed": 1}
    for new_areas in (True, False):
        check, again = (ni.posterior_check(fit, new_areas=new_areas, **options) for _ in "12")
        assert check.replicated_statistics.equals(again.replicated_statistics)
        assert check.statistics.loc["positives", "observed"] == 43
        assert check.replicated["direct"].shape == (20, 7)
        assert check.summary()["p_value"].isna().tolist() == [True] * 2 + [False] * 5
        assert not check.summary().loc[["a", "b"], "outside"].any()
    assert "cannot establish the missingness mechanism" in repr(check)


def test_a_fit_stands_for_its_model_data_and_fixed_values():
    counts = table(AWKWARD[-1:])
    from_fit = ni.prior_check(known_fit(counts), draws=20, seed=1)
    spelled = ni.prior_check("ignorable", counts, hyperparameters=KNOWN, draws=20, seed=1)
    assert from_fit.statistics.equals(spelled.statistics)


def test_quantities_of_unit_records():
    frame = {"area": list("aaaab"), "outcome": [1, 2, 6, None, 4], "w": [1, 1, 2, 5, 1]}
    found = _quantities(ni.Units(frame, weight="w"))
    names = ["direct", "weighted_direct", "response_rate", "within_sd", "skewness"]
    assert_allclose([found[name][0] for name in names], [3, 3.75, 0.75, 7**0.5, 6 / 7**1.5])
    assert np.isnan(found["within_sd"][1])


def test_unit_records_and_what_is_not_drawn_from_the_posterior():
    rng = np.random.default_rng(1)
    frame = {"area": np.repeat(list("abc"), 40), "outcome": rng.random(120) < 0.3}
    units = ni.Units(frame | {"w": rng.choice([2, 5, 20], 120)}, weight="w")
    fixed = {"q_mean": 0.3, "q_concentration": 20, "selection_mean": 0}
    fit = ni.fit("homogeneous-selection", units, hyperparameters=fixed, seed=1)
    check = ni.posterior_check(fit, draws=20, seed=1)
    assert list(check.replicated) == ["direct", "weighted_direct"]
    assert "approximate" in repr(check)
    assert "approximate" not in repr(ni.posterior_check(known_fit(units), draws=20))
    with pytest.raises(ValueError, match="Use new_areas=True"):
        ni.posterior_check(fit, new_areas=False)


def test_a_failed_fit_shows():
    with pytest.warns(ni.ConvergenceWarning):
        check = ni.posterior_check(failed(known_fit(table(AWKWARD))), draws=20)
    assert "DIAGNOSTICS FAILED" in repr(check) and "DIAGNOSTICS FAILED" in check._repr_html_()
    assert not check.summary()["diagnostics_ok"].any()
    assert not check.statistics["diagnostics_ok"].any()


def test_bad_calls_are_refused(ncs):
    with pytest.raises(TypeError, match="Give the data"):
        ni.prior_check("stasny")
    with pytest.raises(ValueError, match="at least 20"):
        ni.prior_check("stasny", ncs, draws=3)
    with pytest.raises(TypeError, match="functions by name"):
        ni.prior_check("stasny", ncs, statistics=len)
