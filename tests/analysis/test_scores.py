"""Leave-one-out, WAIC, and comparing fits."""

import io
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import betaln
from scipy.stats import betabinom
from support.analysis import AWKWARD, failed, known_fit, table, with_log_likelihood

import nonignorable as ni

REFERENCE = Path(__file__).parents[1] / "reference"
NCS_FILE = Path(ni.__file__).parent / "data" / "tables" / "ncs.csv"

# Computed apart from this library, by refitting without each domain.
REFITTED = {
    "ignorable": ([9.14, 8.36, 9.20, 8.19, 9.81, 5.28, 4.60, 7.43, 9.10, 8.40], 79.50),
    "stasny": ([9.30, 8.43, 9.43, 8.32, 9.19, 5.41, 4.69, 8.38, 9.09, 8.46], 80.68),
}


@pytest.fixture(scope="module")
def stored(ncs_fit):
    draws = pd.read_csv(REFERENCE / "loo_draws.csv", index_col=[0, 1])
    return with_log_likelihood(ncs_fit("ignorable"), draws.to_numpy().reshape(4, -1, 10))


@pytest.fixture(scope="module")
def heavy_tailed(ncs_fit):
    """A sound fit, but with weights for UCL that no smoothing can save."""
    fit = ncs_fit("ignorable")
    values = fit.idata["log_likelihood"]["counts"].values.copy()
    values[..., 0] = -2 * np.random.default_rng(1).standard_exponential(values.shape[:2])
    return with_log_likelihood(fit, values)


@pytest.mark.parametrize(
    ("name", "refit"),
    [
        ("ignorable", True),
        ("stasny", True),
        pytest.param("ignorable", "all", marks=pytest.mark.slow),
    ],
)
def test_crime_survey_matches_refitting(ncs_fit, name, refit):
    score = ni.loo(ncs_fit(name), refit=refit)
    by_domain, total = REFITTED[name]
    assert_allclose(-score.pointwise["elpd"], by_domain, atol=0.15)
    assert -score.elpd == pytest.approx(total, abs=0.3)
    assert score.pointwise["reliable"].all()
    high = score.pointwise["pareto_k"] > 0.7
    assert (score.pointwise["refitted"] == (high | (refit == "all"))).all()


@pytest.mark.filterwarnings("ignore:Pareto k is too high", "ignore:WAIC is unreliable")
def test_stored_draws_match_r(stored):
    r = pd.read_csv(REFERENCE / "loo_values.csv", index_col=0)
    # R rounds the length of the smoothed tail up and ArviZ down, which moves LOO a little.
    for name, score, within in (
        ("waic", ni.waic(stored), 1e-7),
        ("loo", ni.loo(stored, refit=False), 5e-3),
    ):
        assert_allclose(
            [*score.pointwise["elpd"], score.elpd, score.se], r[f"elpd_{name}"], atol=within, rtol=0
        )
        assert_allclose(score.pointwise["effective_parameters"], r[f"p_{name}"][:10], atol=within)
    assert_allclose(score.pointwise["pareto_k"], r["pareto_k"][:10], atol=0.05)


def test_waic_warns_where_it_is_unreliable(stored):
    with pytest.warns(ni.EstimateWarning, match="WAIC is unreliable in .*'RIH'"):
        score = ni.waic(stored)
    assert not score.pointwise.loc["RIH", "reliable"]
    assert score.pointwise.loc["RIL", "reliable"]


def test_high_k_is_refitted_or_reported(heavy_tailed):
    row = ni.loo(heavy_tailed).pointwise.loc["UCL"]
    assert row["refitted"] and row["pareto_k"] > 0.7
    assert row["elpd"] == pytest.approx(-9.14, abs=0.005 + 4 * row["mcse"])
    with pytest.warns(ni.ConvergenceWarning, match="Pareto k is too high in 'UCL'"):
        score = ni.loo(heavy_tailed, refit=False)
    assert not score.diagnostics_ok and not score.pointwise.loc["UCL", "reliable"]


def test_a_failed_refit_shows(heavy_tailed):
    short = replace(heavy_tailed, settings={**heavy_tailed.settings, "draws": 30})
    with pytest.warns(ni.ConvergenceWarning, match="refit without 'UCL'"):
        score = ni.loo(short)
    assert not score.diagnostics_ok and "failed its diagnostics" in repr(score)


def test_an_area_that_no_draw_predicts_is_called_rough():
    counts = table([(5000, 4000, 400)] * 12 + [(5000, 4000, 3600)])
    with pytest.warns(ni.EstimateWarning, match="Very few draws of the refit predict 'm'"):
        score = ni.loo(ni.fit("ignorable", counts, seed=1))
    assert score.pointwise["reliable"].tolist() == [True] * 12 + [False]


def test_a_stuck_chain_counts_as_high_k(ncs_fit):
    values = ncs_fit("ignorable").idata["log_likelihood"]["counts"].values.copy()
    values[0, :, 0] = -30
    with pytest.warns(ni.ConvergenceWarning, match="Pareto k is too high in 'UCL'"):
        ni.loo(with_log_likelihood(ncs_fit("ignorable"), values), refit=False)


def test_a_failed_fit_shows_everywhere():
    good = known_fit(table(AWKWARD))
    for call in (ni.loo, ni.waic, lambda fit: ni.compare({"good": good, "bad": fit})):
        with pytest.warns(ni.ConvergenceWarning, match="chains disagree"):
            result = call(failed(good))
        assert "DIAGNOSTICS FAILED" in repr(result)
        assert "DIAGNOSTICS FAILED" in result._repr_html_()
    assert result["diagnostics_ok"].to_dict() == {"good": True, "bad": False}


def test_known_hyperparameters_give_the_closed_form():
    counts = table(AWKWARD)
    exact = betabinom.logpmf(counts.positive, counts.responded, 6, 14)
    exact += betabinom.logpmf(counts.responded, counts.sampled, 8, 2)
    exact[1] = np.nan
    for score in (ni.loo(known_fit(counts)), ni.waic(known_fit(counts))):
        assert_allclose(score.pointwise["elpd"], exact)
        assert score.se == pytest.approx(np.sqrt(6 * np.nanvar(exact, ddof=1)))
        assert score.effective_parameters == pytest.approx(0, abs=1e-9)
        assert "Nobody was sampled in 'b'" in repr(score) and "taken as known" in repr(score)


def test_empirical_bayes_is_estimated_again_without_each_area():
    counts = table([(99, 90, 9), (80, 50, 20), (120, 70, 40), (90, 85, 20), (70, 55, 8)])

    def held_out(successes, trials, area):
        def logp(shapes, rows):
            return betabinom.logpmf(successes[rows], trials[rows], *np.exp(shapes)).sum()

        best = minimize(lambda shapes: -logp(shapes, np.arange(5) != area), [1.0, 1.0])
        return logp(best.x, area)

    exact = [
        held_out(counts.positive, counts.responded, area)
        + held_out(counts.responded, counts.sampled, area)
        for area in range(5)
    ]
    fit = ni.fit("ignorable", counts, method="eb", seed=1)
    score = ni.loo(fit)
    assert_allclose(score.pointwise["elpd"], exact, atol=0.01)
    assert score.pointwise["refitted"].all() and score.diagnostics_ok
    with pytest.raises(ValueError, match="estimating them again"):
        ni.loo(fit, refit=False)
    with pytest.warns(ni.EstimateWarning, match="as in AIC"):
        assert ni.waic(fit).elpd == pytest.approx(fit.optimum.maximum - 4)


def test_a_loaded_fit_scores_the_same(heavy_tailed, tmp_path):
    heavy_tailed.save(tmp_path / "fit.nc")
    assert ni.loo(ni.load(tmp_path / "fit.nc")).elpd == ni.loo(heavy_tailed).elpd


def test_what_cannot_be_scored_is_refused(ncs_fit):
    fit = ncs_fit("ignorable")
    with pytest.raises(ni.DataError, match="two sampled areas"):
        ni.loo(known_fit(table([(9, 8, 2), (0, 0, 0)])))
    with pytest.raises(ValueError, match="no likelihood"):
        ni.waic(replace(fit, idata=fit.idata.drop_nodes("log_likelihood")))
    with pytest.raises(ValueError, match="not finite"):
        ni.loo(with_log_likelihood(fit, np.full((4, 9, 10), np.nan)))
    with pytest.raises(ValueError, match="refit must be"):
        ni.loo(fit, refit="no")
    with pytest.raises(TypeError, match=r"ni\.fit"):
        ni.loo(fit.idata)


def test_compare_ranks_the_crime_survey_models(ncs_fit):
    result = ni.compare([ncs_fit("stasny"), ncs_fit("ignorable")])
    gaps = np.subtract(REFITTED["ignorable"][0], REFITTED["stasny"][0])
    assert list(result.index) == ["ignorable", "stasny"]
    assert_allclose(result["elpd_diff"], [0, gaps.sum()], atol=0.3)
    assert_allclose(result["diff_se"], [0, np.sqrt(10 * gaps.var(ddof=1))], atol=0.15)
    assert result.loc["stasny", "elpd"] == pytest.approx(result.scores["stasny"].elpd)
    for shown in (repr(result), result._repr_html_(), repr(result.round(1))):
        assert "cannot establish the missingness mechanism" in shown
        assert "do not separate" in shown


def test_compare_matches_areas_by_label():
    labels = [7, 1, 2, 3, 4, 5, 6]
    first = known_fit(table(AWKWARD, labels))
    rows = [6, 5, 4, 3, 2, 0]  # Reversed, as text, and without the unsampled area.
    second = known_fit(table([AWKWARD[at] for at in rows], [str(labels[at]) for at in rows]))
    for fits in ({"a": first, "b": second}, {"b": second, "a": first}):
        assert_allclose(ni.compare(fits)[["elpd_diff", "diff_se"]], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([*AWKWARD[:-1], (90, 70, 21)], "counts differ in 'g'"),
        ([*AWKWARD[:5], AWKWARD[6], AWKWARD[5]], "counts differ in 'f', 'g'"),
        (AWKWARD[:-1], "only one of them has 'g'"),
    ],
)
def test_compare_refuses_different_data(rows, cause):
    with pytest.raises(ni.DataError, match=f"different data.*{cause}"):
        ni.compare({"a": known_fit(table(AWKWARD)), "b": known_fit(table(rows))})


def test_compare_checks_unit_records():
    frame = pd.DataFrame({"area": list("aabb"), "outcome": [1, 0, None, 1], "w": [1, 2, 3, 4]})
    fit = known_fit(ni.Units(frame))

    def against(other):
        fits = {"a": ni.Units(frame, weight="w"), "b": other}
        return ni.compare({name: replace(fit, data=data) for name, data in fits.items()})

    for same in (
        ni.Units(frame.iloc[[1, 0, 3, 2]].assign(w=[20, 10, 40, 30]), weight="w"),
        fit.data,
    ):
        assert_allclose(against(same)["elpd_diff"], 0)
    with pytest.raises(ni.DataError, match="records differ in 'a'"):
        against(ni.Units(frame.assign(w=[2, 1, 3, 4]), weight="w"))


@dataclass(frozen=True)
class Richer(ni.models.Ignorable):
    lifts: bool = True

    def _scores(self):
        return "something more"

    def _lift(self, data, other, other_data):
        return -0.1 * data.sampled if self.lifts else None


def test_a_simpler_model_is_lifted_to_the_common_likelihood():
    simple = known_fit(table(AWKWARD))
    turned = known_fit(table(AWKWARD[::-1], list("gfedcba")))
    result = ni.compare({"simple": simple, "rich": replace(turned, model=Richer())})
    gaps = result.pointwise["simple"] - result.pointwise["rich"]
    assert_allclose(gaps.fillna(0), -0.1 * simple.data.sampled)
    with pytest.raises(ValueError, match=r"different things.*something more"):
        ni.compare({"simple": simple, "rich": replace(turned, model=Richer(lifts=False))})


@pytest.mark.parametrize("criterion", ["loo", "waic"])
def test_selection_and_ignorable_models_agree_when_weights_tell_nothing(criterion):
    """Ignorable's score loses its term for who responded, and gains one for who is positive."""
    counts = table(AWKWARD[2:])
    outcomes = [[1] * x + [0] * (r - x) + [None] * (n - r) for n, r, x in AWKWARD[2:]]
    frame = {"area": counts.areas.repeat(counts.sampled), "outcome": np.concatenate(outcomes)}
    units = ni.Units(pd.DataFrame(frame).assign(w=5.0)[::-1], weight="w")
    fixed = {"q_mean": 0.3, "q_concentration": 20, "selection_mean": 0}
    selection = ni.fit("homogeneous-selection", units, hyperparameters=fixed, seed=1)
    ignorable = ni.fit(
        "ignorable", counts, hyperparameters={"p_mean": 0.3, "p_concentration": 20}, seed=1
    )
    result = ni.compare([ignorable, selection], criterion=criterion, refit="all")
    x, r = counts.positive, counts.responded
    exact = betaln(6 + x, 14 + r - x) - betaln(6, 14)
    assert_allclose(result.pointwise, np.column_stack([exact, exact]), atol=1e-6)


def test_compare_refuses_bad_calls():
    fit = known_fit(table(AWKWARD))
    for fits, options, cause in (
        ({"a": fit}, {}, "at least two"),
        ([fit, fit], {}, "Name them"),
        ({"a": fit, "b": fit}, {"criterion": "wiac"}, "Did you mean 'waic'"),
    ):
        with pytest.raises(ValueError, match=cause):
            ni.compare(fits, **options)


def test_area_names_are_shown_as_typed():
    html = ni.loo(known_fit(table(AWKWARD[:3], ["a$b$", "<b>x</b>", "=1+1"])))._repr_html_()
    assert "<b>" not in html and "&lt;b&gt;x" in html and "mathjax_ignore" in html


def test_command(cli):
    models = ["--model", "ignorable,wrong=ignorable"]
    models += ["--prior", "wrong.p_mean=Beta(alpha=900, beta=100)"]
    code, out, err = cli("compare", NCS_FILE, *models, "--seed", 1, "--format", "csv")
    result = pd.read_csv(io.StringIO(out), index_col="model")
    assert code == 0 and list(result.index) == ["ignorable", "wrong"]
    assert result.loc["ignorable", "elpd"] == pytest.approx(-79.5, abs=0.3)
    assert "cannot establish the missingness mechanism" in err and "do not separate" not in err


def test_command_writes_results_that_failed_and_exits_3(cli):
    options = ["--model", "a=ignorable,b=ignorable", "--draws", 5, "--no-refit", "--seed", 1]
    code, out, err = cli("compare", NCS_FILE, *options)
    assert code == 3 and "False" in out and "DIAGNOSTICS FAILED" in err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--model", "stasny"], "at least two"),
        (["--model", "stasny,stasny"], "Label each"),
        (["--model", "stasny,ignorible"], "Did you mean 'ignorable'"),
        (["--prior", "p_mean=Beta(alpha=2.5, beta=8)"], "MODEL.NAME=VALUE"),
        (["--option", "shift.formula=x"], "no model being compared"),
        (["--method", "eb", "--no-refit"], "only by refitting"),
    ],
)
def test_command_refuses_bad_input(cli, options, cause):
    code, out, err = cli("compare", NCS_FILE, *options)
    assert (code, out) == (2, "") and cause in err
