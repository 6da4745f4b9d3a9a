"""Rao and Shimizu's four estimates from one area's series. The equation numbers are theirs."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from nonignorable.classical import uncertainty
from nonignorable.classical.components import ESTIMATORS
from nonignorable.classical.direct import wilson

type Row = dict[str, float]

LEAST_PERIODS = {"direct": 1, "trend": 3, "variance_components": 2, "empirical_bayes": 2}

_CENSUS = 1e-9
"""Stands for the unsampled fraction of a census, so that its weight is huge but finite."""


@dataclass(frozen=True)
class Options:
    """The choices that `combine_surveys` describes."""

    variance: str
    scale: str
    floor: float
    prob: float


@dataclass(frozen=True)
class Series:
    """The periods in which an area had respondents.

    `unseen` is the finite-population correction 1 - f, and `lags` the time since the period wanted.
    """

    positive: np.ndarray
    size: np.ndarray
    unseen: np.ndarray
    lags: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """Equation 5."""
        return self.positive / self.size

    @property
    def effective_size(self) -> np.ndarray:
        """The size of an equally precise sample from an infinite population."""
        return self.size / np.maximum(self.unseen, _CENSUS)

    @property
    def inside(self) -> np.ndarray:
        """The shares, with half a unit added to each side of one that is 0 or 1."""
        return np.where(self.shares % 1 == 0, (self.positive + 0.5) / (self.size + 1), self.shares)

    @property
    def pooled(self) -> float:
        """The share over all periods, never 0 or 1."""
        return float((self.positive.sum() + 0.5) / (self.size.sum() + 1))

    def variances(self, shares: np.ndarray) -> np.ndarray:
        """Equation 7."""
        unseen = np.maximum(self.unseen, _CENSUS)
        return unseen * shares * (1 - shares) / np.maximum(self.size - 1, 1)


def direct_row(share: float, variance: float, size: float, prob: float) -> Row:
    """A direct estimate, with Wilson's interval at this effective size."""
    lower, upper = wilson(np.array(share), np.array(size), prob)
    return {"estimate": share, "se": variance**0.5, "lower": float(lower), "upper": float(upper)}


def _direct(series: Series, at: int, prob: float) -> Row:
    share = float(series.shares[at])
    if series.unseen[at] == 0:
        return {"estimate": share, "se": 0, "lower": share, "upper": share, "se_paper": 0}
    row = direct_row(share, series.variances(series.inside)[at], series.effective_size[at], prob)
    return row | {"se_paper": series.variances(series.shares)[at] ** 0.5}


def _on_scale(series: Series, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """The values to combine, and sampling variances that are never zero."""
    if scale == "logit":
        shares = series.inside
        return logit(shares), series.variances(shares) / (shares * (1 - shares)) ** 2
    shares = series.shares
    return shares, series.variances(np.where(shares % 1 == 0, series.pooled, shares))


def _trend(y: np.ndarray, v: np.ndarray, lags: np.ndarray) -> tuple[float, float, Row]:
    """Equations 10 to 13. The slope's error grows with any excess scatter about the line."""
    weights = 1 / v
    centre, mean = (np.average(values, weights=weights) for values in (lags, y))
    spread = weights @ (lags - centre) ** 2
    slope = weights @ ((lags - centre) * (y - mean)) / spread
    scatter = weights @ (y - mean - slope * (lags - centre)) ** 2 / (len(y) - 2)
    more = {"slope": slope, "slope_se": np.sqrt(max(scatter, 1) / spread)}
    return mean - slope * centre, 1 / weights.sum() + centre**2 / spread, more


def _random_effects(
    y: np.ndarray, v: np.ndarray, series: Series, options: Options
) -> dict[str, tuple[float, float, Row]]:
    """Equations 16 to 23."""
    found = ESTIMATORS[options.variance](y, v, series.size)
    between = max(found, options.floor)
    weights = 1 / (between + v)
    mean = np.average(y, weights=weights)
    estimate, variance, shrinkage = mean, between, 1.0
    for at in np.flatnonzero(series.lags == 0):
        shrinkage = v[at] * weights[at] if series.unseen[at] else 0.0
        estimate, variance = y[at] + shrinkage * (mean - y[at]), shrinkage * between
    more = {"between_variance": found, "floored": found <= options.floor}
    return {
        "variance_components": (mean, 1 / weights.sum(), more),
        "empirical_bayes": (estimate, variance, more | {"shrinkage": shrinkage}),
    }


def judged(estimate: float, belief: uncertainty.Mixture, prob: float) -> Row:
    """An estimate with its full standard error and interval."""
    lower, upper = belief.interval(estimate, prob)
    return {"estimate": estimate, "se": belief.error(estimate), "lower": lower, "upper": upper}


def estimates(series: Series, options: Options) -> dict[str, Row]:
    """A row for each method that the series is long enough for."""
    own = np.flatnonzero(series.lags == 0)
    rows = {"direct": _direct(series, own[0], options.prob)} if own.size else {}
    if len(series.lags) < LEAST_PERIODS["variance_components"]:
        return rows
    y, v = _on_scale(series, options.scale)
    combined = _random_effects(y, v, series, options)
    if len(y) >= LEAST_PERIODS["trend"]:
        combined["trend"] = _trend(y, v, series.lags)
    beliefs = {
        trend: uncertainty.posterior(series.shares, series.effective_size, series.lags, trend)
        for trend in {method == "trend" for method in combined}
    }
    for method, (estimate, variance, more) in combined.items():
        se = variance**0.5
        if options.scale == "logit":
            estimate = expit(estimate)
            se *= estimate * (1 - estimate)
        row = judged(min(max(estimate, 0), 1), beliefs[method == "trend"], options.prob)
        rows[method] = row | more | {"se_paper": se, "clipped": not -1e-12 < estimate < 1 + 1e-12}
    if own.size and series.unseen[own[0]] == 0:
        rows["empirical_bayes"] |= rows["direct"]
    return rows
