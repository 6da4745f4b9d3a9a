"""The variance between periods, from estimates `y` whose sampling variances `v` are known."""

from collections.abc import Callable

import numpy as np


def crossing(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a function turns from positive to negative. Importing scipy.optimize takes longer."""
    for _ in range(36):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) > 0 else (low, middle)
    return (low + high) / 2


def _moments(y: np.ndarray, v: np.ndarray, weights: np.ndarray) -> float:
    """Equate a weighted sum of squares about the weighted mean to its expectation."""
    shares = weights / weights.sum()
    rest = shares * (1 - shares)
    return float((shares @ (y - shares @ y) ** 2 - rest @ v) / rest.sum())


def _minque(y: np.ndarray, v: np.ndarray, guess: float) -> float:
    """The quadratic unbiased estimate that has least variance if `guess` is right."""
    weights = 1 / (guess + v)
    projection = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    squares = (projection**2).sum(axis=0)
    return float((((projection @ (y - y.mean())) ** 2).sum() - squares @ v) / squares.sum())


def _reml(y: np.ndarray, v: np.ndarray) -> float:
    """Search a grid first, since unequal variances can give the likelihood two maxima."""
    if not np.ptp(y):
        return 0.0
    grid = np.append(0, np.ptp(y) ** 2 * np.geomspace(1e-9, 2, 200))
    weights = 1 / (grid[:, None] + v)
    total = weights.sum(axis=1)
    scatter = (weights * (y - (weights @ y / total)[:, None]) ** 2).sum(axis=1)
    best = int(np.argmax(np.log(weights).sum(axis=1) - np.log(total) - scatter))
    if best == 0:
        return 0.0
    # MINQUE moves its guess uphill on the restricted likelihood.
    ends = grid[best - 1], grid[min(best + 1, len(grid) - 1)]
    return crossing(lambda guess: _minque(y, v, guess) - guess, *ends)


ESTIMATORS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], float]] = {
    "uss": lambda y, v, sizes: _moments(y, v, np.ones(len(y))),
    "anova": lambda y, v, sizes: _moments(y, v, sizes),
    "minque": lambda y, v, sizes: _minque(y, v, float(v.mean())),
    "reml": lambda y, v, sizes: _reml(y, v),
}
