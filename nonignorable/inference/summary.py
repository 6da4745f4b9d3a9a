"""Means and intervals of draws."""

import numpy as np
import pandas as pd

from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import unknown


def summarise(draws: np.ndarray, index: pd.Index, prob: float, kind: str) -> pd.DataFrame:
    """Summarise (draws, rows) by row: mean, sd, lower, upper and the coefficient of variation."""
    check_prob(prob)
    if kind not in ("eti", "hdi"):
        raise ValueError(unknown("kind of interval", kind, ("eti", "hdi")))
    draws = np.ascontiguousarray(draws.T, dtype=float)
    if kind == "eti":
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    else:
        from arviz_stats.base import array_stats

        lower, upper = array_stats.hdi(draws, prob, method="nearest").T
    # Centring first keeps a value that is known exactly exact.
    spread = draws - draws[:, :1]
    mean, sd = draws[:, 0] + spread.mean(axis=1), spread.std(axis=1, ddof=1)
    cv = np.divide(sd, np.abs(mean), out=np.full(len(mean), np.nan), where=mean != 0)
    return pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper, "cv": cv}, index)
