"""The PyMC statements of the percentile models, against plain computations. Nothing samples."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from scipy.special import expit, log_expit
from support.percentiles import town

import nonignorable as ni
from nonignorable.inference.density import Density
from nonignorable.inference.graphs import compile_once
from nonignorable.models import traits
from nonignorable.numerics import mixed

Robust, Spline = ni.models.RobustPropensity, ni.models.SplineSelection
FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"


def a_new_object(*graph):
    return object()


def at_a_point(declared):
    """The variables, and the log likelihood, somewhere in the sampler's coordinates."""
    density = Density(declared, anchored=True)
    point = np.random.default_rng(1).normal(0, 0.5, (1, density.size))
    values = {name: v[0] for name, v in density.values(point).items()}
    return values, density.log_likelihood(point)[0]


def test_the_spline_models_likelihood_is_the_plain_one():
    model, units = Spline("x", "x"), ni.Units(town([30, 20, 5])[0].sample(frac=1, random_state=1))
    at, found = at_a_point(model.build(units))
    setup, y, seen = model._setup(units), units.outcome, units.responded
    records, unit = setup.layout.records, setup.regression.unit
    own = records.x @ at["basis_coefficient"] + at["area_effect"][records.area, 0]
    mean, sd = records.x @ setup.regression.pooled + unit * own, unit * at["residual_sd"]
    a = records.u @ at["response_basis_coefficient"] + at["response_effect"][records.area]

    def odds(values):
        return a + at["standard_slope"][records.area] * (values - np.nanmean(y)) / np.nanstd(y)

    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    missed = masses @ expit(-odds(mean + sd * nodes[:, None])) / masses.sum()
    terms = np.where(seen, stats.norm.logpdf(y, mean, sd) + log_expit(odds(y)), np.log(missed))
    assert found == pytest.approx(terms.sum(), abs=1e-3)


def test_the_robust_models_likelihood_is_the_plain_one():
    model = Robust("x", "x", link="logistic", regression="least-squares")
    units = ni.Units(town([30, 20, 5])[0].sample(frac=1, random_state=1))
    at, found = at_a_point(model.build(units))
    setup, seen = model._setup(units), units.responded
    records, fitting = setup.layout.records, setup.recipe.regression
    odds = records.u @ at["response_basis_coefficient"] + at["response_effect"][records.area]
    w, area = records.x[seen] * at["area_sd"], records.area[seen]
    covariance = w @ w.T * (area[:, None] == area) + at["residual_sd"] ** 2 * np.eye(len(w))
    mean = records.x[seen] @ fitting.restored(at["basis_coefficient"])
    expected = stats.multivariate_normal(mean, fitting.unit**2 * covariance).logpdf(records.y[seen])
    assert found == pytest.approx(expected + log_expit(np.where(seen, odds, -odds)).sum(), abs=1e-3)


@pytest.mark.parametrize("kind", [Robust, Spline])
def test_the_coordinates_carry_their_own_jacobian(kind):
    """Against the determinant of the whole change of variables, by differences."""
    units = ni.Units(town([30, 20, 5])[0])
    moved = Density(kind("x", "x").build(units), anchored=True)
    natural = Density(remove_value_transforms(kind("x", "x").build(units)))
    gaps = []
    for point in np.random.default_rng(1).normal(0, 0.5, (2, moved.size)):
        steps = 1e-5 * np.eye(moved.size)
        values = moved.values(np.vstack([point, point + steps, point - steps]))
        flat = np.hstack([values[name].reshape(2 * moved.size + 1, -1) for name in moved.names])
        volume = np.linalg.slogdet(np.subtract(*np.split(flat[1:], 2)) / 2e-5)[1]
        there = np.concatenate([np.ravel(values[name][0]) for name in natural.names])
        gaps.append(moved.logp(point[None])[0] - natural.logp(there[None])[0] - volume)
    np.testing.assert_allclose(gaps, 0, atol=1e-5)


@pytest.mark.parametrize("kind", [Robust, Spline])
def test_other_data_need_no_new_compiling(kind):
    keys = []
    for formula, sizes in (("x", [30, 20, 5]), ("x + hinge(x, 1)", [200, 9])):
        density = Density(kind(formula, formula).build(ni.Units(town(sizes)[0])), anchored=True)
        keys.append(compile_once(a_new_object, density.inputs, [density.graph()])[0])
    assert keys[0] is keys[1]


@pytest.mark.parametrize("kind", [Robust, Spline])
def test_copies_within_clusters_add_nothing(kind):
    frame = town([40, 30, 20])[0].assign(cluster=range(90))
    once = kind("x")._setup(ni.Units(frame))
    copied = kind("x")._setup(ni.Units(pd.concat([frame] * 4), cluster="cluster"))
    np.testing.assert_allclose(copied.layout.records.worth, 0.25, rtol=0.01)
    assert copied.pilot.used.sum() == pytest.approx(once.pilot.used.sum(), rel=0.01)


def test_what_a_model_cannot_use_of_a_design_is_named():
    frame = town([40, 30])[0].assign(cluster=np.arange(70) // 5, w=2.0)
    units = ni.Units(frame, weight="w", cluster="cluster")
    assert Robust().prepare(units).notes == Spline().prepare(units).notes == units.notes
    with pytest.warns(ni.DataWarning, match="does not use the clusters"):
        Robust(recipe="paper").prepare(units)
    with pytest.warns(ni.DataWarning, match="does not use the strata"):
        Spline().prepare(ni.Units(frame, stratum="cluster"))


def test_a_regression_bends_only_where_the_covariates_allow():
    frame = town([100, 100])[0].assign(z=np.random.default_rng(1).normal(size=200))
    frame["flag"] = frame["x"] > 1
    models = [Robust("x + z"), Robust("flag"), Robust(), Robust("x + z", flexible=False)]
    assert [model._setup(ni.Units(frame)).layout.curves for model in models] == [2, 0, 0, 0]


def test_a_fit_saved_before_the_option_is_not_flexible():
    assert Robust().flexible
    assert not ni.load(FIXTURES / "robust-propensity.nc").model.flexible


def test_a_saved_spline_fit_gives_the_area_effects_that_it_sampled():
    fit = ni.load(FIXTURES / "spline-selection.nc")
    posterior, fitting = fit.idata["posterior"].to_dataset(), fit.model._setup(fit.data).regression
    at = traits.restated(fit.model, fit.data, posterior).isel(chain=0, draw=0)
    sd = at["residual_sd"].values[None]
    given = at["basis_coefficient"].values, at["area_sd"].values / sd, sd, at["effect_raw"].values
    expected = mixed.effects(*map(np.array, given), *fitting.statistics[:2])
    np.testing.assert_allclose(at["area_effect"], expected, atol=1e-8)
    with pytest.warns(ni.ConvergenceWarning):
        assert (ni.prior_sensitivity(fit, "mean_sample")["likelihood"] > 0).any()


def test_the_papers_formula_has_twelve_coefficients_and_three_area_effects():
    data = ni.studies.synthetic_children(1, areas=2, sampled=300).data
    coords = Spline("(hinge(age, 8) + hinge(age, 13)) * race * sex").build(data).coords
    assert (len(coords["basis"]), len(coords["varying"])) == (12, 3)
