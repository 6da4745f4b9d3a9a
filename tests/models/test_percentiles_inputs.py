"""Options, refusals and the synthetic children: nothing here samples."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.percentiles import town

import nonignorable as ni
from nonignorable.inference.density import Density, fixing
from nonignorable.models.records.continuous import transform

Robust, Spline = ni.models.RobustPropensity, ni.models.SplineSelection


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "0 + x"}, "intercept"),
        ({"response": "print(x)"}, "may not contain"),
        ({"outcome": "x", "varying": "z"}, "varying has 'z'"),
        ({"transform": "sqrt"}, "transform must be"),
        ({"transform": np.nan}, "transform must be"),
        ({"weighted": "w"}, "weight=..."),
        ({"link": "logit"}, "Did you mean 'logistic'"),
        ({"cells": 0}, "cells must"),
        ({"df": (3, 3)}, "different numbers"),
        ({"df": (3, 9), "df_prior": [1]}, "for each of"),
        ({"recipe": "paper", "varying": "1"}, "leave out varying"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Robust(**options)


def test_the_priors_of_the_degrees_of_freedom():
    assert Robust().df_prior == (0.1, 0.1, 0.5, 0.1, 0.1, 0.1)
    assert Robust(df=[4, 8]).df_prior == (0.5, 0.5)


@pytest.mark.parametrize("kind", [Robust, Spline])
@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("x + z", lambda t: t.assign(z=t["x"]), "'x', 'z' carry the same"),
        ("x", lambda t: t.assign(x=t["x"].where(t.index != 4)), "Row 5 .* gap"),
        ("x", lambda t: t.assign(outcome=np.nan), "needs more respondents"),
        ("z", lambda t: t.assign(z=t["outcome"].isna()), "among the respondents"),
        ("x", lambda t: t.assign(outcome=t["outcome"].where(t.index != 2, 0)), "Row 3 .* positive"),
        ("outcome", lambda t: t.dropna(), "may not use the outcome"),
    ],
)
def test_bad_samples(kind, formula, change, message):
    with pytest.raises(ni.DataError, match=message):
        ni.fit(kind(formula, transform="log"), ni.Units(change(town([20, 20])[0])))


def test_counts_and_periods_are_refused(ncs):
    with pytest.raises(ni.DataError, match="unit records"):
        ni.fit(Robust(), ncs)
    with pytest.raises(ni.DataError, match="one period"):
        ni.fit(Spline(), ni.Units(town([20, 20])[0], period="x"))


def test_only_these_models_predict():
    with pytest.raises(ValueError, match="does not model a continuous outcome"):
        ni.predict_mean(ni.load(Path(__file__).parents[1] / "fixtures/format-1/stasny.nc"), {})


def test_the_splines_vary_by_area_unless_told_otherwise():
    data = ni.studies.synthetic_children(1, areas=2, sampled=200).data
    formula = "sex + hinge(age, 8) + hinge(age, 13) + sex:hinge(age, 8)"
    models = [Spline(formula), Spline(formula, varying="1"), Robust(formula)]
    assert [len(model.build(data).coords["varying"]) for model in models] == [3, 1, 5]


def test_the_box_cox_power_is_scipys():
    values = np.random.default_rng(1).gamma(3, size=500)
    found = transform.best_power(values, np.ones((500, 1)))
    assert found == pytest.approx(stats.boxcox(values)[1], abs=0.026)
    for power in (None, 0.0, found, -1.0):
        there = transform.forward(values, power)
        np.testing.assert_allclose(transform.backward(there, power), values)


def test_a_saved_formula_is_checked_before_it_is_used(tmp_path):
    source = Path(__file__).parents[1] / "fixtures/format-1/robust-propensity.nc"
    path, marker = tmp_path / "edited.nc", tmp_path / "marker"
    path.write_bytes(source.read_bytes())
    with h5py.File(path, "r+") as file:
        record = file.attrs["nonignorable_record"]
        assert "hinge(age, 8)" in record
        term = f"open('{marker.as_posix()}', 'w')"
        file.attrs["nonignorable_record"] = record.replace("hinge(age, 8)", term)
    with pytest.raises(ni.DataError, match="may not contain"):
        ni.load(path)
    assert not marker.exists()


@pytest.mark.parametrize("name", ["robust-propensity", "spline-selection"])
def test_a_fit_saved_in_format_1_still_predicts(name):
    fit = ni.load(Path(__file__).parents[1] / f"fixtures/format-1/{name}.nc")
    with pytest.warns(ni.ConvergenceWarning):
        table = ni.predict_quantiles(fit, pd.concat([fit.data._frame] * 20))
    assert (np.abs(table["mean"] - table["direct"]) < 2).all()


def test_the_synthetic_children_are_shaped_like_the_papers():
    children = ni.studies.synthetic_children(1)
    data, cells = children.data, children.population
    assert (len(data.areas), len(data), (~data.responded).sum()) == (35, 6791, 1606)
    assert cells.groupby(["county", "age_group", "race", "sex"]).ngroups == 560
    assert cells["N"].sum() == len(children.everyone) == pytest.approx(data.weight.sum(), rel=0.01)
    assert all("synthetic" in text for text in [*data.areas, *data.notes])
    medians = children.everyone.groupby("county")["bmi"].median()
    np.testing.assert_allclose(children.truth["percentile"].sel(prob=0.5), medians, atol=0.01)
    with pytest.raises(ValueError, match="no more areas than sampled"):
        ni.studies.synthetic_children(sampled=3)


@pytest.mark.parametrize(
    ("kind", "name", "value"), [(Spline, "response_slope", 0.0), (Robust, "area_sd", 1.0)]
)
def test_fixing_a_hyperparameter_removes_only_its_prior(kind, name, value):
    declared = kind("x").build(ni.Units(town([20, 20])[0]))
    free, fixed = Density(declared), Density(fixing(declared, {name: value}))
    points = np.random.default_rng(1).normal(0, 0.5, (3, free.size))
    parts = dict(zip(free.names, np.split(points, free.offsets[1:-1], axis=1), strict=True))
    parts[name][:] = 0  # Which is the fixed value, on the sampler's scale.
    gaps = free.logp(points) - fixed.logp(np.hstack([parts[other] for other in fixed.names]))
    assert np.isfinite(gaps).all()
    assert np.ptp(gaps) < 1e-8
