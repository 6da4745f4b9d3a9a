"""R-hat and ESS against ArviZ, and the verdicts drawn from them."""

import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from nonignorable.inference import mixing
from nonignorable.inference.diagnostics import diagnose


@pytest.mark.parametrize("shape", [(4, 1000), (2, 4), (3, 21), (4, 101)])
def test_figures_are_those_of_arviz(shape):
    noise = np.random.default_rng(0).normal(size=(3, *shape))
    series = np.concatenate([lfilter([1], [1, -rho], noise) for rho in (-0.7, 0, 0.5, 0.99)])
    series = np.concatenate([series, (3 * series).round(), series + np.arange(shape[0])[:, None]])
    expected = [
        array_stats.rhat(series),
        array_stats.ess(series, method="bulk"),
        array_stats.ess(series, method="tail", prob=(0.05, 0.95)),
    ]
    np.testing.assert_allclose(mixing.figures(series), expected, rtol=1e-9)


def verdict(draws, **statistics):
    posterior = xr.Dataset({"p": (("chain", "draw", "area"), draws)}, {"area": ["N", "S"]})
    stats = xr.Dataset({name: (("chain", "draw"), values) for name, values in statistics.items()})
    return diagnose(posterior, stats, ["p"], "nuts")


@pytest.fixture
def draws():
    return np.random.default_rng(0).normal(size=(4, 1000, 2))


def test_independent_draws_pass(draws):
    assert verdict(draws).ok


def test_a_stray_chain_is_named_by_area(draws):
    draws[0, :, 1] += 1
    assert "disagree about p in area 'S'" in verdict(draws).problems[0]


def test_duplicates_do_not_count_as_effective_draws(draws):
    found = verdict(np.repeat(draws[:, :50], 20, axis=1))
    assert found.ess_bulk < 300
    assert any("Try draws=" in problem for problem in found.problems)


@pytest.mark.parametrize("value", [0.5, np.nan, np.inf])
def test_a_stuck_or_broken_variable_fails(draws, value):
    draws[..., 0] = value
    assert not verdict(draws).ok


def test_one_chain_cannot_pass(draws):
    assert "One chain" in verdict(draws[:1]).problems[0]


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("diverging", np.eye(4, 1000, dtype=bool), "4 of 4000 transitions diverged"),
        ("reached_max_treedepth", np.ones((4, 1000), dtype=bool), "tree depth"),
        ("acceptance_rate", np.full((4, 1000), 0.2), "accepted only 20%"),
    ],
)
def test_the_samplers_own_troubles_fail(draws, name, values, words):
    (problem,) = verdict(draws, **{name: values}).problems
    assert words in problem
