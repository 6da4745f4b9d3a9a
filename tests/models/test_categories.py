"""The models with several categories, against their yes/no forms and against brute force."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from support.categories import LABELS, assert_alike, counts, draws, fitted, records, table, units

import nonignorable as ni
from nonignorable.models import Multilevel, Shift
from nonignorable.numerics import dirichlet, op
from nonignorable.numerics.multinomial_normal import log_marginal

slow = pytest.mark.slow
NAMES = [
    "ignorable",
    pytest.param("stasny", marks=slow),
    "shift",
    pytest.param("multilevel", marks=slow),
]


def posterior(model, data, var="p", seed=2):
    fit = ni.fit(model, data, seed=seed)
    assert fit.diagnostics.ok
    return fit.idata["posterior"][var]


def enumerated(row, a, c, d):
    """Stasny's likelihood, as a sum over every way to deal out the missing."""
    *seen, missing = row
    terms = []
    for hidden in product(range(missing + 1), repeat=len(seen)):
        if sum(hidden) == missing:
            everyone = np.add(seen, hidden)
            responding = stats.betabinom.logpmf(seen, everyone, c, d).sum()
            terms.append(stats.dirichlet_multinomial.logpmf(everyone, a, sum(row)) + responding)
    return logsumexp(terms)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_stasnys_sum_is_that_of_brute_force(size):
    rng = np.random.default_rng(size)
    rows = rng.integers(0, 5, (6, size + 1))
    rows[0, -1], rows[1, :-1], rows[1, -1] = 0, 0, 3
    for spread in (1, 4):
        a, c, d = np.exp(rng.normal(0, spread, (3, size)))
        found = op.evaluate(dirichlet.stasny, np.r_[a, c, d][None], rows.astype(float), False)[0]
        assert found == pytest.approx([enumerated(row, a, c, d) for row in rows], abs=1e-7)


def test_a_sum_that_brute_force_could_never_finish_has_the_closed_form_of_equal_rates():
    """200 missing can be dealt among 20 categories in more than 1e27 ways."""
    seen, a = np.arange(20), np.linspace(0.5, 4, 20)
    shapes = np.r_[a, np.full(20, 3e8), np.full(20, 2e8)]
    found = op.evaluate(dirichlet.stasny, shapes[None], np.r_[seen, 200.0][None], False)
    answers = stats.dirichlet_multinomial.logpmf(seen, a, seen.sum())
    assert found.item() == pytest.approx(answers + stats.binom.logpmf(190, 390, 0.6), abs=1e-3)


def test_the_ignorable_likelihood_is_scipys():
    rows, a = np.array([[3, 0, 7, 4.0], [0, 0, 1, 2]]), np.array([0.4, 2, 9])
    found = op.evaluate(dirichlet.ignorable, np.r_[a, 5, 2][None], rows, False)[0]
    responded = rows[:, :3].sum(axis=1)
    answers = stats.dirichlet_multinomial.logpmf(rows[:, :3], a, responded)
    assert found == pytest.approx(answers + stats.betabinom.logpmf(responded, rows.sum(1), 5, 2))


@pytest.mark.parametrize(
    ("seen", "variances"),
    [
        ([20, 11, 4], [0.125] * 3),
        ([3, 0, 1], [0.5] * 3),
        ([0, 0, 9], [0.5] * 3),
        ([20, 11, 4], [0.02, 0.1, 0.9]),
    ],
)
def test_an_areas_effect_is_integrated_out_as_a_grid_would(seen, variances):
    odds, line = np.array([0.5, 0, -0.5]), np.linspace(-7, 7, 141)
    basis = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])
    z = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    root = np.linalg.cholesky(basis * variances @ basis.T)
    logs = np.log(softmax(odds + z @ root.T @ basis, axis=1)) @ seen
    exact = logsumexp(logs + stats.norm.logpdf(z).sum(axis=1), b=0.01)
    given = (
        odds[None, None],
        np.zeros((1, 1, 3)),
        np.array([variances]),
        np.array([seen], dtype=float),
    )
    assert log_marginal(*given, np.array([0, 1])).item() == pytest.approx(exact, abs=0.005)


def test_the_area_effects_are_normals_less_their_mean():
    values = {"area_sd": 0.7, "area_variance_share": np.array([0.1, 0.3, 0.6])}
    declared, centring = Shift().build(counts()), np.eye(3) - 1 / 3
    effects = np.random.default_rng(1).normal(size=(8, 3)) @ centring
    covariance = centring * (0.49 * 1.5 * values["area_variance_share"]) @ centring
    exact = stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(effects)
    found = pm.logp(pm.do(declared, values)["area_effect"], effects).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(exact)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_stasnys_slopes_are_those_of_brute_force(size):
    rng = np.random.default_rng(size)
    rows, shapes = rng.integers(0, 4, (4, size + 1)), np.exp(rng.normal(0, 2, 3 * size))
    found = dirichlet.stasny_sloped(shapes[None], rows.astype(float))[0]
    for row, (value, *slopes) in zip(rows, found, strict=True):
        assert value == pytest.approx(enumerated(row, *shapes.reshape(3, -1)))
        step = 1e-5 * shapes * rng.normal(size=3 * size)
        up, down = (enumerated(row, *(shapes + s).reshape(3, -1)) for s in (step, -step))
        assert step @ slopes == pytest.approx((up - down) / 2, abs=1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_shares_add_to_one_in_every_draw(name):
    fit = fitted(name)
    assert fit.diagnostics.ok
    assert fit.summary().index.get_level_values("category")[:3].tolist() == LABELS
    for var in {"p", "p_sample", "p_population"} & set(fit.idata["posterior"]):
        assert draws(fit, var).min() >= 0
        np.testing.assert_allclose(draws(fit, var).sum(axis=-1), 1)


@pytest.mark.parametrize("name", NAMES)
def test_the_order_of_the_categories_does_not_matter(name):
    fit, order = fitted(name), ["poor", "good", "fair"]
    other = posterior(fit.model, units(order) if name == "multilevel" else counts(order))
    assert other["category"].values.tolist() == order
    assert_alike(fit.idata["posterior"]["p"], other.sel(category=LABELS))


@slow
@pytest.mark.parametrize(
    ("model", "plain", "followed"),
    [
        ("ignorable", "ignorable", False),
        ("stasny", "stasny", False),
        (Shift(ordered=True, shift=(0.5, 1)), Shift(shift=(-0.5, 1)), False),
        (Shift(overall={"good": (0.5, 0.01)}), Shift(overall=(0.5, 0.01)), True),
    ],
)
def test_two_categories_give_the_yes_no_posterior(model, plain, followed):
    late = {"followed_up_categories": ["late_good", "late_fair"]} if followed else {}
    frame = table().eval("sampled = sampled - poor")
    two = ni.Counts(frame, categories=LABELS[:2], **late)
    found = posterior(model, two).sel(category="good", drop=True)
    assert_alike(found, posterior(plain, two.binary("good"), seed=3))


@slow
def test_two_categories_give_the_yes_no_posterior_of_records():
    frame = records().replace("poor", "fair").assign(psu=lambda f: f["area"] * 10 + f.index % 4)
    frame["wt"] = 1 + frame["old"]
    design = {"weight": "wt", "cluster": "psu", "missing": ["don't know"]}
    two = ni.Units(frame, outcome="health", categories=LABELS[:2], **design)
    found = posterior(Multilevel("old"), two).sel(category="good", drop=True)
    assert_alike(found, posterior(Multilevel("old"), two.binary("good"), seed=3))


@pytest.mark.parametrize("name", NAMES)
def test_empty_categories_give_finite_estimates(name):
    if name == "multilevel":
        frame = records().query("area > 2 or health != 'fair'").replace("poor", "good")
        with pytest.warns(ni.DataWarning, match="that category is empty"):
            data = ni.Units(frame, outcome="health", categories=LABELS, missing=["don't know"])
    else:
        data = ni.Counts(table().assign(poor=0, fair=[0, 0, 0, 5, 9, 2, 0, 4]), categories=LABELS)
    fit = ni.fit(fitted(name).model, data, seed=1)
    assert fit.diagnostics.ok
    assert np.isfinite(fit.summary()[["mean", "sd", "lower", "upper"]]).all(axis=None)


@slow
def test_the_shifts_are_those_of_a_plain_pymc_model():
    """With a follow-up and known totals, so that every change of coordinates is at work."""
    frame, known = table(), np.array([0.46, 0.33])
    data = counts(followed_up_categories=[f"late_{label}" for label in LABELS])
    model = Shift(overall=(dict(zip(LABELS, known, strict=False)), 0.02))
    seen, late, sampled = data.answers, data.followed_up_answers, frame["sampled"].to_numpy()

    def zero_sum(name, sd, *shape):
        return sd / np.sqrt(2) * pm.ZeroSumNormal(name, shape=(*shape, 3))

    with pm.Model():
        names = "area_sd", "deviation_sd", "response_intercept", "response_sd"
        area_sd, deviation_sd, middle, sd = (model.priors[name].variable(name) for name in names)
        odds = zero_sum("a", model.priors["intercept"].parameters["sigma"])
        share = pm.Dirichlet("share", [2, 2, 2])
        odds += area_sd * pm.math.sqrt(1.5 * share) * pm.Normal("u", shape=(8, 3))
        others = odds + zero_sum("s", 1) + zero_sum("v", deviation_sd, 8)
        first, later = (pm.math.softmax(v, axis=1) for v in (odds, others))
        rate = pm.math.sigmoid(middle + sd * pm.Normal("r", shape=8))
        p = pm.Deterministic("p", later + rate[:, None] * (first - later))
        pm.Binomial("responded", sampled, rate, observed=seen.sum(axis=1))
        pm.Multinomial("seen", seen.sum(axis=1), first, observed=seen)
        pm.Multinomial("late", late.sum(axis=1), later, observed=late)
        pm.Normal("known", (sampled / sampled.sum() @ p)[:2], 0.02, observed=known)
        plain = pm.sample(chains=4, random_seed=1, target_accept=0.95, progressbar=False)
    ours = ni.fit(model, data, seed=2)
    assert ours.diagnostics.ok
    assert_alike(ours.idata["posterior"]["p"], plain["posterior"]["p"])
    assert_alike(ours.idata["posterior"]["area_variance_share"], plain["posterior"]["share"])


@pytest.mark.parametrize("name", ["expansion", "repeated", "heterogeneous-selection"])
def test_a_model_that_cannot_take_categories_names_those_that_can(name):
    with pytest.raises(ni.DataError, match="Use Ignorable, Stasny, Shift or Multilevel"):
        ni.fit(name, units())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"overall": (0.5, 0.01)}, "whose share"),
        ({"overall": ({"god": 0.5}, 0.01)}, "good"),
        ({"overall": ([0.6, 0.6, 0.1], 0.01)}, "add to 1.300"),
        ({"overall": ({"poor": 0.9}, 0.001)}, "share of 'poor'"),
        ({"shift": (0.5, 1)}, "categor"),
    ],
)
def test_options_that_do_not_suit_the_categories_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        ni.fit(Shift(**options), counts())


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_fit_opens_whole(name, tmp_path):
    fitted(name).save(tmp_path / "fit.nc")
    opened = ni.load(tmp_path / "fit.nc")
    assert opened.model == fitted(name).model and opened.data.categories.tolist() == LABELS
    pd.testing.assert_frame_equal(opened.summary(), fitted(name).summary())


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")
def test_a_fit_saved_by_the_first_release_with_categories_opens():
    """It has too few draws to pass its diagnostics."""
    fit = ni.load(Path(__file__).parents[1] / "fixtures" / "format-1-categories" / "shift.nc")
    assert fit.model == Shift(shift=({"poor": 0.5}, 0.25))
    assert fit.data.followed_up.tolist() == table().filter(like="late").sum(axis=1).tolist()
    assert fit.summary()["mean"].iloc[:3].tolist() == pytest.approx(
        [0.5546872, 0.2526343, 0.1926785]
    )
