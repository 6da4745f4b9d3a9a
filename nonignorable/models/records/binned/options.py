"""Checks on the selection models' options."""

from itertools import pairwise
from typing import Any

import numpy as np


def check_plain(model: Any) -> None:
    """Refuse a switch that is not True or False, and a population that is not a column's name."""
    for name in ("midpoints", "clusters", "pooled"):
        if not isinstance(value := getattr(model, name, True), bool):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
    if not isinstance(model.population, str | None):
        raise ValueError("population must name a column that gives each record's area's size.")


def checked_bins(bins: Any) -> int | tuple[float, ...]:
    """A number of bins, or the weights that they stand for."""
    if isinstance(bins, int | np.integer) and not isinstance(bins, bool) and bins >= 1:
        return int(bins)
    if np.ndim(bins) == 1 and np.asarray(bins).dtype.kind in "fiu" and len(bins):
        weights = tuple(map(float, bins))
        if all(low < high for low, high in pairwise([0, *weights, np.inf])):
            return weights
    raise ValueError(
        f"bins must be a whole number, at least 1, or positive, ascending weights: {bins!r}."
    )


def checked_shift(shift: Any) -> tuple[float, float]:
    """The shift's mean and sd."""
    pair = np.asarray([shift, 0] if np.ndim(shift) == 0 else shift)
    if (
        pair.shape != (2,)
        or pair.dtype.kind not in "fiu"
        or not np.isfinite(pair).all()
        or pair[1] < 0
    ):
        raise ValueError(f"shift must be a number or a pair (mean, sd), such as (0, 1): {shift!r}.")
    return float(pair[0]), float(pair[1])
