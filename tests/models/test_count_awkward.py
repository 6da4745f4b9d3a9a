"""Ordinary inputs that break tools of this kind, in the three beta-binomial models."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nonignorable as ni

pytestmark = pytest.mark.parametrize("name", ["ignorable", "stasny", "expansion"])

ROWS = {
    "NA": (40, 30, 9, 400),
    "007": (55, 50, 20, 55),
    "=1+1": (10, 0, 0, 90),
    "São Tomé": (0, 0, 0, 70),
    "7": (1, 1, 1, 9),
    "<b>x</b>": (8, 8, 0, 30),
    "a$b$": (8, 8, 8, 30),
    "None": (10, 10, 4, 10),
}


def table(rows):
    columns = ["sampled", "responded", "positive", "size"]
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return ni.Counts(frame.reset_index(names="area"), population="size")


@cache
def awkward(name):
    return ni.fit(name, table(ROWS), seed=1)


def test_every_area_gets_a_finite_estimate_and_a_real_interval(name):
    found = awkward(name).summary()
    assert list(found.index) == list(ROWS)
    assert np.isfinite(found[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert (found["upper"] > found["lower"]).all()
    assert list(found.index[found["direct"].isna()]) == ["=1+1", "São Tomé"]
    assert list(found.index[found["unsampled"]]) == ["São Tomé"]


def test_what_is_known_is_exact(name):
    census = awkward(name).summary("p_population").loc["None"]
    assert census[["mean", "lower", "upper", "sd"]].tolist() == [0.4, 0.4, 0.4, 0]
    assert awkward(name).summary("p_sample").loc["a$b$", "mean"] == 1


def test_draws_of_the_sample_proportion_stay_within_the_worst_case_bounds(name):
    fit = awkward(name)
    positives = (fit.idata.posterior["p_sample"].values * fit.data.sampled).round()
    assert (positives >= fit.data.positive).all()
    assert (positives <= fit.data.positive + fit.data.sampled - fit.data.responded).all()


def test_an_unsampled_area_is_drawn_from_the_hierarchy(name):
    draws = awkward(name).idata.posterior
    mean, concentration = draws["p_mean"].values, draws["p_concentration"].values
    p = draws["p"].sel(area="São Tomé").values
    # Rounding piles draws up at 0 and 1 under a U-shaped prior, so test one event inside.
    chance = stats.beta.cdf(0.3, mean * concentration, (1 - mean) * concentration)
    assert (p < 0.3).mean() == pytest.approx(chance.mean(), abs=4 * 0.5 / np.sqrt(p.size))


def test_labels_are_shown_as_typed(name):
    assert "&lt;b&gt;x&lt;/b&gt;" in awkward(name)._repr_html_()
    assert "Nobody was sampled in 'São Tomé'" in repr(awkward(name))


@pytest.mark.slow
def test_row_order_and_labels_change_nothing(name):
    renamed = {f"area {label}": row for label, row in reversed(ROWS.items())}
    other = ni.fit(name, table(renamed), seed=2)
    first, second = awkward(name).summary(), other.summary()[::-1]
    error = first["sd"] * np.sqrt(2 / min(awkward(name).diagnostics.ess_bulk, 2000))
    assert (abs(first["mean"].to_numpy() - second["mean"].to_numpy()) < 4 * error).all()


def test_one_area_is_fitted_with_a_note(name):
    fit = ni.fit(name, table({"only": (100, 60, 18, 100)}), seed=1)
    assert "nothing can be learned about how areas differ" in fit.notes[0]
    assert 0.18 < fit.summary("p_sample")["mean"].item() < 0.58


def test_full_response_is_fitted_with_a_note(name):
    fit = ni.fit(name, table({"N": (20, 20, 5, 50), "S": (30, 30, 12, 50)}), seed=1)
    assert "Everyone responded" in fit.notes[0]
    assert fit.summary("p_sample")["mean"].tolist() == [0.25, 0.4]
