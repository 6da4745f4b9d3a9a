"""The PyMC statement of theta and the bin counts, and guides to it for Metropolis steps.

A guide approximates a variable's posterior given its parents. It affects speed, never the answer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import digamma, expit

from nonignorable.models.records.binned import op
from nonignorable.models.records.binned.shares import Centred, Tilted

type Guide = Callable[[Any], tuple[np.ndarray, np.ndarray]]


def _normalised(masses: Any) -> Any:
    return masses / masses.sum(axis=-1, keepdims=True)


def _shares(
    concentration: Any, used: np.ndarray, records: np.ndarray, dims: tuple[str, ...]
) -> Any:
    """Dirichlet shares of the bins that each pool uses."""
    if used.all():
        return pm.Dirichlet("shares", concentration, dims=dims)
    mask = pm.Data("used_bins", used, dims=dims)
    shares = pm.Dirichlet("shares", pt.where(mask, concentration, 1.0), dims=dims) * mask
    # The used bins' total is independent of all else, so it may have any distribution. It gets the
    # one that a Dirichlet proposal gives it, as if the records had been seen to miss the others.
    seen = pm.Data("records", records * ~used.all(axis=-1), dims=dims[:-1])
    inside, outside = concentration.sum(axis=-1), (~mask).sum(axis=-1)
    constant = pt.gammaln(inside + seen) - pt.gammaln(inside)
    constant -= pt.gammaln(inside + outside + seen) - pt.gammaln(inside + outside)
    pm.Potential("unused_bins", seen * pt.log(shares.sum(axis=-1)) - constant, dims=dims[:-1])
    return _normalised(shares)


def tilted_theta(prior: Tilted, selection: Any, weight: Any, pool: str) -> Any:
    """Declare the sample's shares among negatives, and tilt them for the positives."""
    position = pm.Data("position", prior.position, dims=(pool, "bin"))
    counts = pm.Data("prior_counts", prior.prior_counts, dims=(pool, "bin"))
    normalisers = pm.Data("prior_curves", prior.prior_curves, dims=(pool, "coefficient"))
    records = prior.bins.pooled_counts.sum(axis=(1, 2))
    negative = _shares(2 * counts, prior.bins.share > 0, records, (pool, "bin"))
    tilt = selection[:, None] * position
    tilt -= pt.log((negative * pt.exp(tilt)).sum(axis=-1, keepdims=True))
    log_beta = pt.gammaln(pt.where(counts > 0, 2 * counts, 1)).sum(axis=-1)
    log_beta -= pt.gammaln(2 * counts.sum(axis=-1))
    symmetry = (counts * tilt).sum(axis=-1) + log_beta - op.read(normalisers, selection)
    pm.Potential("symmetry", symmetry, dims=pool)
    return _normalised(pt.stack([negative, negative * pt.exp(tilt)], axis=1) * weight[:, None])


def centred_theta(prior: Centred, concentration: Any, pool: str) -> Any:
    """Declare the paper's Dirichlet priors."""
    dims = (pool, "outcome", "bin")
    centre = pm.Data("theta_centre", prior.centre, dims=dims)
    records = prior.bins.pooled_counts.sum(axis=-1)
    return _shares(concentration * centre, prior.centre > 0, records, dims)


def observe_bins(theta: Any, weight: Any, counts: np.ndarray, pool: str) -> None:
    """A record's bin has a chance proportional to theta times the chance of selection."""
    dims = (pool, "outcome", "bin")
    observed = pm.Data("observed_bin_counts", counts, dims=dims)
    sizes = pm.Data("outcome_counts", counts.sum(axis=-1), dims=dims[:-1])
    chances = _normalised(theta / weight[:, None])
    pm.Multinomial("bin_counts", sizes, chances, observed=observed, dims=dims)


def _dirichlet(ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray) -> Any:
    """The first shares of `intercept`, with the intercept at its mode: concentrations, factors."""
    both, wanted = ones + zeros, ones.sum(axis=-1, keepdims=True) + 1e-9
    total = both.sum(axis=-1, keepdims=True)
    v = np.log(wanted / zeros.sum(axis=-1, keepdims=True))
    v = v - (both * offsets).sum(axis=-1, keepdims=True) / total
    for _ in range(2):
        chance = expit(v + offsets)
        expected = both * chance
        slope = (expected * (1 - chance)).sum(axis=-1, keepdims=True)
        v = v + np.clip((wanted - expected.sum(axis=-1, keepdims=True)) / slope, -2, 2)
    factor = expit(-v - offsets)
    factor *= total / (both * factor).sum(axis=-1, keepdims=True)
    return np.where(both > 0, both + 0 * factor, 1), np.where(both > 0, factor, 1)


def tilted_guide(prior: Tilted, selection: Callable[[Any], np.ndarray]) -> Guide:
    """For the shares, given a way to find the selection effect by chain and pool."""
    zeros, ones = prior.bins.pooled_counts.swapaxes(0, 1) + prior.prior_counts
    return lambda values: _dirichlet(ones, zeros, selection(values)[..., None] * prior.position)


def centred_guide(prior: Centred) -> Guide:
    """For the shares, given their concentration."""

    def guide(values: Any) -> Any:
        zeros = values["theta_concentration"][..., None, None] * prior.centre
        return _dirichlet(prior.bins.pooled_counts, zeros, prior.log_chance)

    return guide


def selection_guide(prior: Tilted) -> Guide:
    """For each area's effect, from the slope and the bend of its curve at the centre."""
    middle = 2 + (prior.curves.shape[1] - 2) // 2
    centre, bend, slope = prior.curves[:, [0, middle + 1, middle + 2]].T
    information = np.maximum(-2 * bend, 0)

    def guide(values: Any) -> Any:
        mean, concentration = values["selection_mean"], values["selection_concentration"]
        precision = information + concentration
        return (information * centre + slope + concentration * mean) / precision, precision**-0.5

    return guide


def q_guide(positive: np.ndarray, negative: np.ndarray) -> Guide:
    """For the log odds of q."""

    def guide(values: Any) -> Any:
        mean, concentration = values["q_mean"], values["q_concentration"]
        a, b = positive + mean * concentration, negative + (1 - mean) * concentration
        # Close to the mean and sd of a beta's log odds, also for shapes below 1.
        return digamma(a) - digamma(b), np.sqrt(1 / a + 1 / b + 0.7 / a**2 + 0.7 / b**2)

    return guide
