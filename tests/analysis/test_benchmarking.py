from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.analysis import AWKWARD, known_fit, table

import nonignorable as ni

pytestmark = pytest.mark.filterwarnings(
    "error::nonignorable.DataWarning", "error::nonignorable.EstimateWarning"
)
SIZES = np.array([500, 300, 100, 8, 200, 4000, 900])
REGIONS = list("nnsssns")


def draws(fit, name="p"):
    values = fit.idata["posterior"][name].values
    return values.reshape(-1, *values.shape[2:])


def with_draws(fit, **variables):
    idata = fit.idata.copy()
    idata["posterior"] = idata["posterior"].to_dataset().assign(variables)
    return replace(fit, idata=idata)


@pytest.fixture(scope="module")
def fit():
    return known_fit(table(AWKWARD, options={"population": "N"}, N=SIZES, region=REGIONS))


@pytest.fixture(scope="module")
def means(fit):
    """Independent normal draws with mean 10 + area and sd 2."""
    values = np.random.default_rng(1).normal(10 + np.arange(7), 2, (4, 1000, 7))
    return with_draws(fit, level=(("chain", "draw", "area"), values))


def test_two_areas_match_the_root_of_the_quadratic():
    fit = known_fit(table([(20, 15, 5), (30, 20, 9)]))
    w, target = 0.25, 0.4
    a, b = (draws(fit) / (1 - draws(fit))).T
    # w a k / (1 + a k) + (1 - w) b k / (1 + b k) = target, for the common odds ratio k.
    square, linear = a * b * (1 - target), a * (w - target) + b * (1 - w - target)
    k = (-linear + np.sqrt(linear**2 + 4 * square * target)) / (2 * square)
    expected = np.column_stack([a * k / (1 + a * k), b * k / (1 + b * k)])
    found = ni.benchmark(fit, target, weights={"b": 300, "a": 100})
    np.testing.assert_allclose(draws(found), expected, atol=1e-10)


def test_every_draw_adds_up_and_the_fit_is_untouched(fit):
    before = fit.idata.copy(deep=True)
    found = ni.benchmark(fit, 0.33)
    for name in ("p", "p_population"):
        np.testing.assert_allclose(draws(found, name) @ SIZES / SIZES.sum(), 0.33, atol=1e-10)
        np.testing.assert_array_equal(draws(found, f"{name}_unbenchmarked"), draws(fit, name))
    assert ni.aggregate(found)["mean"].item() == pytest.approx(0.33)
    np.testing.assert_allclose(found.summary()["mean"], draws(found).mean(axis=0))
    assert "by population" in found.notes[-1] and "exact" in found.notes[-1]
    xr.testing.assert_identical(fit.idata, before)


@pytest.mark.parametrize("total", [0.03, 0.97])
def test_a_far_figure_is_warned_of_and_stays_within_what_was_seen(fit, total):
    with pytest.warns(ni.EstimateWarning, match="overall="):
        found = ni.benchmark(fit, total)
    assert draws(found).min() > 0 and draws(found).max() < 1
    _, responded, positive = np.transpose(AWKWARD)
    people = draws(found, "p_population") * SIZES
    assert (people >= positive - 1e-9).all()
    assert (SIZES - people >= responded - positive - 1e-9).all()
    assert not people[:, 3].any()  # All eight were seen, and none is positive.


def test_a_figure_that_the_respondents_rule_out_is_refused(fit):
    with pytest.raises(ni.DataError, match=r"p_population cannot be brought to 0\.001.*var='p'"):
        ni.benchmark(fit, 0.001)


def test_means_move_by_the_closed_form(means):
    w = SIZES / SIZES.sum()
    found = ni.benchmark(means, 14.0, var="level").summary("level")
    centre = 10 + np.arange(7)
    sd = 2 * np.sqrt(1 - 2 * w + w @ w)
    np.testing.assert_allclose(found["mean"], centre + 14 - w @ centre, atol=4 * sd.max() / 63)
    np.testing.assert_allclose(found["sd"], sd, rtol=4 / np.sqrt(8000))
    scaled = draws(ni.benchmark(means, 14.0, var="level", method="ratio"), "level")
    old = draws(means, "level")
    np.testing.assert_allclose(scaled, 14 * old / (old @ w)[:, None])


@pytest.mark.parametrize("method", ["logit", "difference", "ratio"])
def test_a_standard_error_passes_into_the_whole(fit, method):
    with nullcontext() if method == "logit" else pytest.warns(match="beyond 0 or 1"):
        found = ni.benchmark(fit, (0.33, 0.02), method=method)
    whole = draws(found) @ SIZES / SIZES.sum()
    assert whole.mean() == pytest.approx(0.33, abs=4 * 0.02 / np.sqrt(4000))
    assert whole.std() == pytest.approx(0.02, rel=4 / np.sqrt(8000))
    assert "exact" not in found.notes[-1]


def test_regions_meet_their_own_figures(fit):
    found = ni.benchmark(fit, pd.Series({"s": 0.35, "n": 0.3}), by="region")
    assert ni.aggregate(found, "region")["mean"].to_dict() == pytest.approx({"n": 0.3, "s": 0.35})
    with pytest.warns(ni.DataWarning, match="no figure for 'n'"):
        again = ni.benchmark(found, {"s": 0.35}, by="region")
    north = np.array(REGIONS) == "n"
    np.testing.assert_array_equal(draws(again)[:, north], draws(fit)[:, north])
    assert sum(note.startswith("Benchmarked to") for note in again.notes) == 1


def test_periods_meet_their_own_figures():
    fit = known_fit(table([(20, 15, 5), (30, 20, 9)]))
    values = np.random.default_rng(1).beta(4, 8, (4, 1000, 2, 2))
    dims = ("chain", "draw", "area", "period")
    fit = with_draws(fit, rate=xr.DataArray(values, dims=dims, coords={"period": [2020, 2021]}))
    found = ni.benchmark(fit, {2021: 0.4, 2020: 0.3}, var="rate", weights={"a": 1, "b": 1})
    np.testing.assert_allclose(draws(found, "rate").mean(axis=1), [[0.3, 0.4]] * 4000)


def test_sample_sizes_are_a_guess_that_is_said():
    with pytest.warns(ni.DataWarning, match="sample sizes standing in"):
        found = ni.benchmark(known_fit(table([(20, 15, 5), (30, 20, 9)])), 0.35)
    np.testing.assert_allclose(draws(found) @ [0.4, 0.6], 0.35)
    assert "sample sizes standing in" in repr(found)


def test_it_is_saved_and_the_model_is_checked_on_its_own_draws(fit, tmp_path):
    ni.benchmark(fit, 0.33).save(tmp_path / "fit.nc")
    loaded = ni.load(tmp_path / "fit.nc")
    assert ni.aggregate(loaded)["mean"].item() == pytest.approx(0.33)
    assert "Benchmarked to 0.33" in " ".join(t.get_text() for t in ni.plots.estimates(loaded).texts)
    expected = ni.posterior_check(fit, draws=20, seed=1).statistics
    with pytest.warns(ni.EstimateWarning, match="before benchmarking"):
        found = ni.posterior_check(loaded, draws=20, seed=1).statistics
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("total", "options", "words"),
    [
        (21, {}, "Divide a percentage by 100"),
        (np.nan, {}, "A total is a number"),
        ((0.3, 0.1, 1), {}, "A total is a number"),
        ((0.3, 0.4), {}, "too large"),
        ({"n": 0.3}, {}, "by="),
        (0.3, {"by": "region"}, "for each of 'n', 's'"),
        ({"N": 0.3}, {"by": "region"}, "nearest: 'n'"),
        (0.3, {"method": "logits"}, "Did you mean 'logit'"),
        (0.3, {"var": "level", "method": "logit"}, "cannot move"),
        (0.3, {"weights": dict.fromkeys("abcdefg", 0)}, "no size"),
    ],
)
def test_bad_input_is_explained(means, total, options, words):
    with pytest.raises(ValueError, match=words):
        ni.benchmark(means, total, **options)


@pytest.mark.parametrize(("transform", "move"), [(None, np.subtract), ("log", np.divide)])
def test_fay_herriot_means_add_up_by_population(transform, move):
    frame = {"area": list("abcd"), "estimate": [20, 25, 31, 24], "se": 2, "N": [10, 20, 30, 40]}
    model = ni.models.FayHerriot(**{"transform": transform} if transform else {})
    fit = ni.fit(model, ni.Estimates(frame, se="se", population="N"), method="eb", seed=1)
    moved = draws(ni.benchmark(fit, 26), "area_mean")
    np.testing.assert_allclose(moved @ [0.1, 0.2, 0.3, 0.4], 26)
    assert np.ptp(move(moved, draws(fit, "area_mean")), axis=1).max() < 1e-9
