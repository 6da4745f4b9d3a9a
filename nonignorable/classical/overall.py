"""The weighted estimate across the areas of a repeated survey."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from nonignorable.classical import uncertainty
from nonignorable.classical.series import LEAST_PERIODS, Row, Series, direct_row, judged


def _overall_series(
    areas: Sequence[Series], parts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The direct estimates across areas, their effective sizes and their lags.

    Errors are judged on this one series, because areas may move together and their errors would
    then not cancel. A period counts if at least half the population was surveyed in it. An
    area's gap is filled with its mean, taken to be as uncertain as one more of its periods.
    """
    lags = np.unique(np.concatenate([series.lags for series in areas]))
    shares, variances, present = np.zeros((3, len(areas), len(lags)))
    for at, series in enumerate(areas):
        own = series.variances(np.where(series.shares % 1 == 0, series.pooled, series.shares))
        shares[at] = np.average(series.shares, weights=series.size)
        variances[at] = max(series.shares.var(), own.mean()) * (1 + 1 / len(own))
        where = at, np.searchsorted(lags, series.lags)
        shares[where], variances[where], present[where] = series.shares, own, 1
    share = np.clip(parts @ shares, 0, 1)
    inside = np.where(share % 1 == 0, parts @ [series.pooled for series in areas], share)
    kept = parts @ present >= 0.5
    return share[kept], (inside * (1 - inside) / (parts**2 @ variances))[kept], lags[kept]


def _selection_variance(values: np.ndarray, weights: np.ndarray) -> float:
    """Hájek's approximation to the variance of `weights @ values` from the choice of areas."""
    chance_left_out = 1 - 1 / weights
    drawn = np.count_nonzero(chance_left_out)
    if not drawn:
        return 0.0
    expanded = weights * values
    centred = expanded - np.average(expanded, weights=chance_left_out)
    return float(drawn / (drawn - 1) * chance_left_out @ centred**2)


def across_areas(
    areas: Sequence[Series],
    rows: Sequence[dict[str, Row]],
    population: np.ndarray,
    weights: np.ndarray,
    prob: float,
) -> dict[str, Row]:
    """A row for each method. An area with too few periods for one gives its direct estimate."""
    everyone = weights @ population
    parts = weights * population / everyone
    shares, sizes, lags = _overall_series(areas, parts)
    quantile = stdtrit(max(np.count_nonzero(weights > 1) - 1, 1), 0.5 + prob / 2)
    table = {}
    for method, least in LEAST_PERIODS.items():
        chosen = [row.get(method) or row.get("direct") or {} for row in rows]
        if not all(chosen) or len(lags) < least:
            continue
        values, errors = (np.array([row[k] for row in chosen]) for k in ("estimate", "se_paper"))
        estimate = min(float(parts @ values), 1.0)
        if method == "direct":
            size = sizes[lags == 0][0]
            variance = parts**2 @ [row["se"] ** 2 for row in chosen]
            within = direct_row(estimate, variance, size if variance else np.inf, prob)
        else:
            belief = uncertainty.posterior(shares, sizes, lags, method == "trend")
            within = judged(estimate, belief, prob)
        choice = _selection_variance(population * (values - estimate) / everyone, weights) ** 0.5
        total_choice = _selection_variance(population * values, weights) ** 0.5
        table[method] = {
            "estimate": estimate,
            "se": np.hypot(within["se"], choice),
            "lower": max(estimate - np.hypot(estimate - within["lower"], quantile * choice), 0),
            "upper": min(estimate + np.hypot(within["upper"] - estimate, quantile * choice), 1),
            "se_paper": np.sqrt(parts**2 @ errors**2),
            "total": everyone * estimate,
            "total_se": np.hypot(everyone * within["se"], total_choice),
        }
    return table
