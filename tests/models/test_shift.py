"""Shift with an assumed shift, when its areas are summed out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.special import expit, log_expit, logit
from support.shift import AWKWARD, SMALL, assert_matches_importance_sampling, table

import nonignorable as ni
from nonignorable.inference.density import Density
from nonignorable.numerics import op
from nonignorable.numerics.logit_normal import logit_normal, logit_normal_draws

Shift = ni.models.Shift
BINOMIALS = [(0, 1), (0, 8), (8, 8), (1, 40), (18, 60), (0, 10**6), (3, 10**6), (250_000, 10**6)]
NORMALS = [(0, 1), (-1, 1e-7), (2, 0.3), (-6, 3), (1, 12)]


def on_a_grid(mean, sd, successes, trials):
    """The log odds, and the log of their prior times the likelihood, where that has mass."""
    z = np.linspace(-3000, 3000, 20_001)
    for _ in range(3):
        odds = mean + sd * z
        logs = stats.norm.logpdf(z) + successes * log_expit(odds)
        logs += (trials - successes) * log_expit(-odds)
        kept, last = np.flatnonzero(logs > logs.max() - 40), z
        z = np.linspace(z[max(kept[0] - 1, 0)], z[min(kept[-1] + 1, len(z) - 1)], len(z))
    return odds, logs + np.log(last[1] - last[0])


@pytest.mark.parametrize(("mean", "sd"), NORMALS)
def test_the_kernels_agree_with_a_dense_grid(mean, sd):
    shapes, rng = np.array([[np.exp(mean), sd]]), np.random.default_rng(0)
    values = op.evaluate(logit_normal, shapes, np.array(BINOMIALS), False)[0]
    draws = op.draw(logit_normal_draws, shapes.repeat(20_000, 0), np.array(BINOMIALS), rng)
    for at, (k, n) in enumerate(BINOMIALS):
        odds, logs = on_a_grid(mean, sd, k, n)
        ways = stats.binom.logpmf(k, n, 0.5) + n * np.log(2)
        assert values[at] == pytest.approx(np.logaddexp.reduce(logs) + ways, abs=1e-5)
        below = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), initial=0)
        ranks = np.interp(draws[:, at], odds, below / below[-1])
        assert stats.kstest(ranks, "uniform").pvalue > 0.01 / (len(BINOMIALS) * len(NORMALS))


def test_the_quick_rule_agrees_with_the_fine_one_however_prior_and_counts_conflict():
    rng = np.random.default_rng(0)
    trials = (10 ** rng.uniform(0, 6, 400)).astype(int)
    table = np.column_stack([rng.binomial(trials, expit(rng.normal(0, 3, 400))), trials])
    shapes = np.column_stack([np.exp(rng.normal(0, 3, 1000)), 10 ** rng.uniform(-2.5, 0.7, 1000)])
    quick, fine = (op.evaluate(logit_normal, shapes, table, fine) for fine in (False, True))
    assert (fine <= 0).all()
    np.testing.assert_allclose(quick, fine, rtol=0, atol=1e-5)


def test_the_first_note_is_about_the_shift_even_if_reading_left_notes():
    table = {"area": ["a", "b", "Total"], "sampled": [20, 30, 50], "responded": [15, 20, 35]}
    with pytest.warns(ni.DataWarning):
        counts = ni.Counts(table | {"positive": [5, 6, 11]})
    notes = ni.fit(Shift(), counts, seed=1).notes
    assert "only assumed" in notes[0]
    assert counts.notes[0] in notes


def test_the_posterior_agrees_with_importance_sampling():
    covariate = np.array([10.0, 40, 20, 60])
    fit = ni.fit(Shift("income", shift=(-1, 0.5)), table(SMALL, income=covariate), seed=1)
    assert fit.sampler == "metropolis"
    assert_matches_importance_sampling(fit, shift=(-1, 0.5), covariate=covariate)
    assert fit.summary()["unsampled"].tolist() == [False, False, False, True]
    assert "only assumed, as Normal(mu=-1, sigma=0.5)" in fit.notes[0]


def test_the_log_likelihood_is_the_trinomial_with_the_areas_integrated_out(ncs_fit, ncs):
    fit = ncs_fit("shift")
    at = {name: float(v[0, 0]) for name, v in fit.idata["posterior"].items() if v.ndim == 2}
    z = np.linspace(-7, 7, 301)
    share = expit(at["intercept"] + at["area_sd"] * z)[:, None]
    rate = expit(at["response_intercept"] + at["response_sd"] * z)[None, :]
    chances = np.stack(np.broadcast_arrays(rate * share, rate * (1 - share), 1 - rate), axis=-1)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    expected = weights @ stats.multinomial.pmf([11, 36, 7], 54, chances) @ weights
    found = fit.idata["log_likelihood"]["counts"].sel(area="RIL")[0, 0]
    assert float(found) == pytest.approx(np.log(expected), abs=1e-5)


@pytest.mark.parametrize("shift", [(1, 0.5), -1])
@pytest.mark.parametrize("anchored", [False, True])
def test_the_declared_density_is_the_documented_one_whatever_the_coordinates(shift, anchored):
    x, reached, found = np.array([1, 0, 0, 1]), [3, 2, 0, 0], [1, 2, 0, 0]
    counts = table(SMALL, x=x, followed_up=reached, followed_up_positive=found)
    density = Density(Shift("x", shift, overall=(0.3, 0.01)).build(counts), anchored)
    point = np.random.default_rng(0).normal(size=(1, density.size))
    at = {"shift": shift} | {name: v[0] for name, v in density.values(point).items()}
    seen, missed, rate = (at[f"{k}_log_odds"] for k in ("respondent", "nonrespondent", "response"))
    p = expit(rate) * expit(seen) + expit(-rate) * expit(missed)
    terms = [
        stats.norm.logpdf([at["intercept"], at["response_intercept"]], 0, 2.5),
        stats.norm.logpdf(at["coefficients"]),
        stats.norm.logpdf(at["shift"], *shift) if shift != -1 else 0,
        stats.halfnorm.logpdf([at["area_sd"], at["response_sd"]]),
        stats.halfnorm.logpdf(at["deviation_sd"], 0, 0.3),
        stats.norm.logpdf(seen, at["intercept"] + at["coefficients"] * (x - 0.5), at["area_sd"]),
        stats.norm.logpdf(missed, seen + at["shift"], at["deviation_sd"]),
        stats.norm.logpdf(rate, at["response_intercept"], at["response_sd"]),
        stats.binom.logpmf(counts.responded, counts.sampled, expit(rate)),
        stats.binom.logpmf(counts.positive, counts.responded, expit(seen)),
        stats.binom.logpmf(found, reached, expit(missed)),
        stats.norm.logpdf(0.3, np.average(p, weights=counts.sampled), 0.01),
    ]
    steps = 1e-5 * np.eye(density.size)
    above, below = density.values(point + steps), density.values(point - steps)
    jacobian = np.column_stack([above[name] - below[name] for name in density.names]) / 2e-5
    expected = sum(map(np.sum, terms)) + np.linalg.slogdet(jacobian)[1]
    assert density.logp(point)[0] == pytest.approx(expected, abs=1e-5)


def test_awkward_areas_and_labels_survive_saving(tmp_path):
    labels = ["NA", "None", "007", "07", "7", "1E3", "São Tomé", "=1+1"]
    rows = [*AWKWARD, (10, 10, 4)]
    counts = table(rows, area=labels, population=[100] * 7 + [10], region=list("abababab"))
    fit = ni.fit(Shift("region", shift=(0.5, 0.2)), counts, seed=1)
    summary = fit.summary()
    assert summary.index.tolist() == labels
    assert (summary["lower"] < summary["upper"]).all()
    assert summary["direct"].isna().tolist() == [True, True] + [False] * 6
    assert fit.summary("p_population").loc["=1+1", ["lower", "upper"]].tolist() == [0.4, 0.4]
    fit.save(tmp_path / "fit.nc")
    loaded = ni.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and loaded.notes == fit.notes
    pd.testing.assert_frame_equal(loaded.summary(), summary)


@pytest.mark.parametrize(
    ("rows", "note"),
    [([(1000, 700, 200)], "at most one sampled area"), ([(9, 9, 2), (30, 30, 11)], "Everyone")],
)
def test_tables_that_teach_little(rows, note):
    fit = ni.fit(Shift(), table(rows), seed=1)
    assert note in " ".join(fit.notes)
    if note == "Everyone":
        assert fit.summary("p_sample")["mean"].tolist() == [2 / 9, 11 / 30]


def test_row_order_and_labels_change_nothing(ncs_fit, ncs):
    frame = ncs.to_frame().iloc[::-1].rename(index=str.lower)
    first, second = ncs_fit("shift").summary(), ni.fit(Shift(), ni.Counts(frame), seed=2).summary()
    error = first["sd"].to_numpy() * np.sqrt(2 / 1000)
    assert (np.abs(first["mean"].to_numpy() - second["mean"].to_numpy()[::-1]) < 4 * error).all()


def test_empirical_bayes_pools_identical_areas_and_never_fixes_the_shift():
    with pytest.warns(ni.EstimateWarning, match="complete pooling"):
        fit = ni.fit(Shift(), table([(25, 20, 7)] * 12), method="eb", seed=1)
    assert fit.optimum.values["intercept"] == pytest.approx(logit(0.35), abs=1e-3)
    assert "shift" not in fit.optimum.values
    assert stats.kstest(fit.idata["posterior"]["shift"].values.ravel(), "norm").pvalue > 0.001


def test_empirical_bayes_recovers_slopes():
    rng = np.random.default_rng(0)
    design = table([(300, 0, 0)] * 80, a=rng.normal(50, 10, 80), b=rng.integers(2, size=80))
    truth = {"intercept": -1, "coefficients": [0.6, -0.8], "area_sd": 0.2}
    truth |= {"response_intercept": 1, "response_sd": 0.3}
    data = Shift("a + b").simulate(design, hyperparameters=truth, seed=1).data
    fit = ni.fit(Shift("a + b"), data, method="eb", seed=1)
    # Four standard errors, from a residual sd of 0.25 in 80 areas.
    assert fit.optimum.values["coefficients"][0] == pytest.approx(0.6, abs=0.11)
    assert fit.optimum.values["coefficients"][1] == pytest.approx(-0.8, abs=0.22)


@pytest.mark.parametrize(
    ("model", "fixed"),
    [(Shift(shift=30), {}), (Shift(shift=(30, 0)), {}), (Shift(), {"shift": 30})],
)
def test_a_shift_stated_exactly(model, fixed):
    known = {"intercept": logit(0.3), "response_intercept": logit(0.6)}
    known |= {"area_sd": 1e-9, "response_sd": 1e-9}
    fit = ni.fit(model, table([(100, 60, 18)]), hyperparameters=known | fixed, seed=1)
    assert fit.summary()["mean"].item() == pytest.approx(0.58)
    assert "assumed to be exactly 30" in fit.notes[0]


def test_the_option_and_the_prior_are_one_setting():
    stated = Shift(shift=(1, 0.5))
    assert Shift().shift == (0, 1)
    assert Shift(priors={"shift": "Normal(mu=1, sigma=0.5)"}) == stated
    assert replace(stated, shift=(0, 1)) == Shift()
    assert replace(Shift("x"), formula="1") == Shift()
    one_sided = Shift(priors={"shift": "Uniform(lower=-2, upper=0)"})
    assert one_sided.shift is None and replace(one_sided, overall=None) == one_sided


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": (0, -1)}, "cannot be negative"),
        ({"shift": "big"}, "a mean and an sd"),
        ({"shift": (1, 1), "priors": {"shift": "Normal(mu=0, sigma=2)"}}, "disagree"),
        ({"overall": 0.5}, "a mean and an sd"),
        ({"overall": (55, 0.2)}, "between 0 and 1"),
        ({"overall": (0.5, 0)}, "above zero"),
        ({"overall": (0.9, 0.01)}, r"rule out an overall proportion of 0\.9"),
        ({"formula": "a + twin"}, "'a', 'twin' carry the same"),
        ({"formula": "gap"}, "Row 2.*gap"),
        ({"formula": "same"}, "differs between areas"),
        ({"formula": "0 + a"}, "needs an intercept"),
        ({"formula": "open('a')"}, "may not contain"),
    ],
)
def test_refusals(options, message):
    counts = table(
        [(500, 400, 100)] * 4, a=[1, 2, 4, 8], twin=[1, 2, 4, 8], gap=[1, None, 2, 3], same="x"
    )
    with pytest.raises(ValueError, match=message):
        ni.fit(Shift(**options), counts)


def test_simulation_agrees_with_the_declared_model():
    design = table(
        [(30, 10, 0)] * 3, x=[1, 2, 6], followed_up=[5] * 3, followed_up_positive=[0] * 3
    )
    model = Shift("x", shift=(1, 0.5))
    runs = [model.simulate(design, seed=seed) for seed in range(60)]
    truth = xr.concat([run.truth for run in runs], "run")
    declared = model.build(design)
    names = ["shift", "p", "counts"]
    shift, p, counts = pm.draw([declared[n] for n in names], 600, 1, mode="FAST_COMPILE")
    assert stats.ks_2samp(truth["shift"], shift).pvalue > 0.001
    assert stats.ks_2samp(truth["p"][:, 2], p[:, 2]).pvalue > 0.001
    assert stats.ks_2samp([run.data.positive[0] for run in runs], counts[:, 0, 0]).pvalue > 0.001
    for run in runs:
        data = run.data
        assert (data.followed_up == np.minimum(5, 30 - data.responded)).all()
        assert (
            run.truth["p_sample"] * 30 >= data.positive + data.followed_up_positive - 1e-9
        ).all()


def test_simulation_respects_a_known_overall_proportion():
    truth = Shift(overall=(0.3, 0.002)).simulate([100, 300], seed=1).truth
    assert float(truth["p"].values @ [0.25, 0.75]) == pytest.approx(0.3, abs=0.008)


def test_one_huge_area_among_ordinary_ones():
    known = {"intercept": -1, "area_sd": 0.4, "response_intercept": 1, "response_sd": 0.3}
    data = Shift().simulate([10**6] + [100] * 20, hyperparameters=known, seed=1).data
    odds = ni.fit(Shift(), data, seed=1).summary("respondent_log_odds").iloc[0]
    share = data.positive[0] / data.responded[0]
    assert odds["mean"] == pytest.approx(logit(share), abs=3e-4)
    assert odds["sd"] == pytest.approx((data.positive[0] * (1 - share)) ** -0.5, rel=0.05)
