"""Simulation-based calibration: its bands, its ranks, and that it can fail."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.stats import binom, chisquare

import nonignorable as ni
from nonignorable.numerics import marginals, op
from nonignorable.studies import bands, ranking

# A correct model fails one of these seeded checks, after any change of draws, once in 1,000.
SURE = {"prob": 0.999, "workers": 1}
FIXED = {"p_mean": 0.3, "p_concentration": 4, "response_mean": 0.8, "response_concentration": 9}


def test_p_values_and_bands_match_enumeration():
    size, levels = 7, 4
    every = np.array(list(product(range(levels), repeat=size)))
    counts = (every[:, :, None] <= np.arange(levels)).sum(axis=1)
    shares = np.arange(1, levels + 1) / levels
    worst = np.minimum(binom.cdf(counts, size, shares), binom.sf(counts - 1, size, shares)).min(1)
    exact = np.searchsorted(np.sort(worst), worst, side="right") / len(every)
    for at in range(0, len(every), 331):
        assert bands.p_value(every[at], levels) == pytest.approx(exact[at])
    for alpha in (0.2, 0.05, 0.001):
        lower, upper = bands.band(size, levels, alpha)
        outside = ((counts < lower) | (counts > upper)).any(axis=1)
        np.testing.assert_array_equal(outside, exact <= alpha)


def test_the_band_has_its_stated_size_at_200_replicates():
    trials = 40_000
    counts = np.random.default_rng(1).multinomial(200, np.full(100, 0.01), trials).cumsum(axis=1)
    lower, upper = bands.band(200, 100, 0.05)
    rate = ((counts < lower) | (counts > upper)).any(axis=1).mean()
    assert rate == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / trials))


def test_ranks_are_uniform_with_ties_and_with_sticky_chains():
    rng, size = np.random.default_rng(2), 3000
    coins = rng.binomial(1, 0.2, (91, size)).astype(float)
    sticky = np.repeat(rng.normal(size=(10, size)), 10, axis=0)[9:]
    for values in (coins, sticky):
        ranks = ranking.ranks(values[1:], xr.DataArray(values[0]), 9, rng)
        assert chisquare(np.bincount(ranks.astype(int), minlength=10)).pvalue > 0.001


def test_ignorable_is_calibrated(tmp_path):
    options = {"settings": {"draws": 300}, "folder": tmp_path, **SURE}
    check = ni.studies.calibrate("ignorable", [0, 8, 40], replicates=40, **options)
    assert check.ok, check
    assert {"p_mean", "p[1]", "nonrespondent_positive[3]", "log_likelihood"} <= set(check.ranks)
    assert check.ranks.shape == (40, len(check.table))
    curve = check.ecdf.loc["p[2]"]
    assert curve["ecdf"].iloc[49] == (check.ranks["p[2]"] < 50).mean()
    assert (curve["lower"] <= curve["fraction"]).all()
    assert (curve["fraction"] <= curve["upper"]).all()
    assert "No miscalibration found" in repr(check)
    assert "<table" in check._repr_html_()
    assert ni.studies.load(tmp_path).estimates["rank"].between(0, 99).all()


def test_a_generator_that_disagrees_with_the_model_fails_and_failed_fits_stay_in():
    def generator(seed):
        values = {**FIXED, "p_mean": 0.7}
        return ni.models.Ignorable().simulate([3, 3], hyperparameters=values, seed=seed)

    settings = {"hyperparameters": FIXED, "draws": 50}
    check = ni.studies.calibrate("ignorable", generator, replicates=60, settings=settings, **SURE)
    assert not check.ok
    assert check.failed == 60
    assert (check.table["replicates"] == 60).all()
    assert check.table.loc["p[1]", "mean_rank"] > 0.5
    assert check.table.loc["response_rate[1]", "inside"]
    assert (check.table["inside"] == (check.table["p_value"] > 0.001)).all()
    assert "NOT CALIBRATED" in repr(check)


def test_errors_keep_a_check_from_passing():
    @dataclass(frozen=True)
    class Broken(ni.models.Ignorable):
        def restore(self, data, posterior, rng):
            raise FloatingPointError("overflow")

    with pytest.warns(ni.EstimateWarning, match="2 of 2"):
        check = ni.studies.calibrate(
            Broken(), [5], replicates=2, settings={"hyperparameters": FIXED}, **SURE
        )
    assert (check.ok, check.errors) == (False, 2)
    assert "overflow" in repr(check)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="only 40 draws"):
        ni.studies.calibrate("ignorable", [5], settings={"draws": 10})
    with pytest.raises(TypeError, match="needs a model"):
        ni.studies.calibrate(ni.direct, [5])


@pytest.mark.slow
def test_stasny_is_calibrated():
    check = ni.studies.calibrate("stasny", [8, 40], replicates=30, settings={"draws": 300}, **SURE)
    assert check.ok, check


@dataclass(frozen=True)
class Unnormalised(ni.models.Expansion):
    def collapsed(self, data, *, precise=False):
        with super().collapsed(data, precise=precise) as model:
            shapes = pt.stack(self._shapes(model)[2:])
            kept = op.differenced(marginals.expansion_normaliser, shapes, np.zeros((1, 3)))[0]
            pm.Potential("normaliser_cancelled", len(data) * kept)
        return model


@pytest.mark.slow
@pytest.mark.parametrize(("model", "ok"), [(ni.models.Expansion(), True), (Unnormalised(), False)])
def test_expansion_is_calibrated_only_with_its_normaliser(model, ok):
    # The normaliser enters once for each area, sampled or not.
    fixed = {"p_mean": 0.3, "p_concentration": 9, "gamma_concentration": 2}
    settings = {"hyperparameters": fixed, "draws": 100, "chains": 2}
    check = ni.studies.calibrate(
        model,
        [3] + [0] * 19,
        replicates=25,
        var=["response_negative_mean", "response_negative_concentration"],
        rank_draws=19,
        settings=settings,
        **SURE,
    )
    assert (check.ok, check.errors) == (ok, 0), check
