"""Checks that both models of a continuous outcome must pass."""

import warnings

import numpy as np
import pandas as pd
import pytest

import nonignorable as ni

SPLINE = "hinge(age, 8) + hinge(age, 13) + sex"
ESTIMATES = ["mean", "sd", "lower", "upper"]
NAMES = ["NA", "None", "007", "07", "7", "1E3", "São Tomé", "=1+1"]


def unchecked(function, *arguments, **options):
    """For chains that are too short for the diagnostics, where the test is of something else."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ni.ConvergenceWarning)
        return function(*arguments, **options)


def short_fit(model, data, **options):
    settings = {"draws": 100, "tune": 150, "chains": 2, "seed": 1, "cores": 1}
    return unchecked(ni.fit, model, data, **settings | options)


def checked_fit(model, data, **options):
    return ni.fit(model, data, seed=1, cores=1, **options)


def town(sizes, seed=1, missing=0.25):
    """A synthetic sample, and its population of cells."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"area": np.repeat(NAMES[: len(sizes)], sizes)})
    frame["x"] = rng.integers(4, size=len(frame))
    y = (
        10
        + frame["x"]
        + np.repeat(rng.normal(0, 0.5, len(sizes)), sizes)
        + rng.normal(size=len(frame))
    )
    frame["outcome"] = y.where(rng.random(len(frame)) >= missing)
    cells = pd.MultiIndex.from_product([NAMES[: len(sizes)], range(4)], names=["area", "x"])
    return frame, cells.to_frame(index=False).assign(N=500)


def awkward_areas(kind, **options):
    """One unit; no respondents; identical outcomes; and an area that was not sampled."""
    frame, cells = town([40, 40, 40, 1, 10, 8, 30])
    frame.loc[frame["area"] == "07", "outcome"] = 11.0
    frame.loc[frame["area"] == "7", "outcome"] = np.nan
    frame.loc[frame["area"] == "1E3", "outcome"] = 12.0
    cells = pd.concat([cells, cells[:4].assign(area="=1+1")])
    fit = checked_fit(kind("x", **options), ni.Units(frame))
    table = ni.predict_quantiles(fit, cells, count="N", draws=500).set_index("area")
    assert table.index.tolist() == NAMES
    assert np.isfinite(table[ESTIMATES]).all(axis=None)
    assert (table["lower"] < table["upper"]).all()
    assert table["direct"].isna().tolist() == [name in ("7", "=1+1") for name in NAMES]
    assert table["unsampled"].tolist() == [name == "=1+1" for name in NAMES]
    assert any("Nobody responded in '7'" in note for note in fit.notes)
    return table


def one_area_and_full_response(kind):
    frame, cells = town([60])
    fit = checked_fit(kind("x"), ni.Units(frame))
    assert any("one sampled area" in note for note in fit.notes)
    row = ni.predict_quantiles(fit, cells, count="N", draws=500).iloc[0]
    assert row["lower"] < row["direct"] < row["upper"]

    frame, _ = town([21, 20, 10], missing=0)
    fit = checked_fit(kind("x", transform="log"), ni.Units(frame))
    assert any("Everyone responded" in note for note in fit.notes)
    assert (fit.summary("response_rate")["mean"] == 1).all()
    # A census has nothing to predict. 0.85 of 21, 20 and 10 are nearest to 18, 17 and 9.
    by_area = frame.groupby("area", sort=False)["outcome"]
    table = ni.predict_quantiles(fit, frame, 0.85, draws=50)
    expected = [np.sort(y)[k - 1] for (_, y), k in zip(by_area, [18, 17, 9], strict=True)]
    assert table["mean"].tolist() == table["lower"].tolist() == table["upper"].tolist() == expected
    np.testing.assert_allclose(ni.predict_mean(fit, frame, draws=50)["mean"], by_area.mean())
    cut = frame["outcome"][0]
    shares = by_area.apply(lambda y: (y > cut).mean())
    assert ni.predict_share(fit, frame, cut, draws=50)["mean"].tolist() == shares.tolist()


def zero_spread(kind, **options):
    frame, cells = town([20, 20, 5])
    frame["outcome"] = frame["outcome"] * 0 + 7.3
    fit = short_fit(kind("x", transform="log", **options), ni.Units(frame))
    table = unchecked(ni.predict_quantiles, fit, cells, [0.05, 0.5, 1], count="N")
    assert (table[["mean", "lower", "upper"]] == 7.3).all(axis=None)
    shares = unchecked(ni.predict_share, fit, cells, [7.3, 7.2], count="N")
    assert shares["mean"].tolist() == [0, 1] * 3
    assert any("only 1 value" in note for note in fit.notes)


def order_and_labels_change_nothing(fit, cells):
    frame = fit.data._frame.sample(frac=1, random_state=1)
    frame["county"] = "renamed " + frame["county"].astype(str)
    other = checked_fit(fit.model, ni.Units(frame, "county", "bmi", "weight"))
    renamed = cells.sample(frac=1, random_state=2)
    renamed["county"] = "renamed " + renamed["county"].astype(str)
    first, second = (
        ni.predict_quantiles(*pair, 0.85, count="N", draws=1000).sort_values("area")
        for pair in ((fit, cells), (other, renamed))
    )
    # Four standard errors of a difference, if the draws are worth 500 independent ones.
    gap = np.abs(first["mean"].values - second["mean"].values)
    assert (gap < 4 * first["sd"].values * np.sqrt(2 / 500)).all()


def round_trip(fit, cells, path):
    fit.save(path)
    loaded = ni.load(path)
    assert loaded.model == fit.model
    first, second = (
        unchecked(ni.predict_quantiles, each, cells, by="sex", count="N", draws=50)
        for each in (fit, loaded)
    )
    pd.testing.assert_frame_equal(first, second)


def bias(fit, children, prob):
    """The mean error over the counties."""
    table = unchecked(ni.predict_quantiles, fit, children.population, prob, count="N", draws=200)
    return np.mean(table["mean"] - children.truth["percentile"].sel(prob=prob).values)


def weights_reduce_bias(kind):
    children = ni.studies.synthetic_children(
        1, areas=8, sampled=2000, informative=0.5, age_effect=0
    )
    plain, weighted = (
        bias(short_fit(kind(SPLINE, "1", "log", weighted=flag), children.data), children, 0.5)
        for flag in (False, True)
    )
    # Sampling shifts log BMI by 0.5 * 0.13, or 1.2 in BMI. The sampling error is about 0.08.
    assert plain == pytest.approx(1.2, abs=0.3)
    assert abs(weighted) < 0.3


def held_out_areas_are_scored_alike(fit):
    """Importance sampling and a refit without the area estimate the same density."""
    values = fit.idata["log_likelihood"].to_dataset().to_dataarray().isel(area=2).values.ravel()
    refit = short_fit(fit.model, fit.model._without(fit.data, 2), draws=250)
    held = fit.model._held_out(fit.data, 2, refit.idata["posterior"].to_dataset()).values
    by_refit = np.log(np.mean(np.exp(held - held.max()))) + held.max()
    by_weights = values.min() - np.log(np.mean(np.exp(values.min() - values)))
    assert by_refit == pytest.approx(by_weights, abs=0.5)
