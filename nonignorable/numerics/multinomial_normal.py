"""A multinomial likelihood with a normal effect on the log odds integrated out.

Quadrature would cost exponentially in the categories. This is Laplace's approximation with its
second-order term (Shun and McCullagh, 1995). The matrices are so small that calls to LAPACK would
take longer than the arithmetic.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics.special import inner, kernel


@inner
def _value(odds: Any, counts: Any, start: Any, effect: Any, precision: Any, shares: Any) -> float:
    """The log of the integrand, with `odds` taken at the effect `start`. Fills in the shares."""
    rows, size = odds.shape
    value = 0.0
    for k in range(size):
        value -= precision[k] * effect[k] ** 2 / 2
    for row in range(rows):
        total, trials = 0.0, 0.0
        for k in range(size):
            moved = odds[row, k] + effect[k] - start[k]
            shares[row, k] = math.exp(moved)
            total, trials = total + shares[row, k], trials + counts[row, k]
            value += counts[row, k] * moved
        for k in range(size):
            shares[row, k] /= total
        value -= trials * math.log(total)
    return value


@inner
def _factor(shares: Any, trials: Any, precision: Any, root: Any) -> None:
    """Fill in the lower Cholesky factor of the curvature."""
    for i in range(len(root)):
        for j in range(i + 1):
            value = precision[i] * (i == j)
            for row in range(len(shares)):
                value += trials[row] * shares[row, i] * ((i == j) - shares[row, j])
            for k in range(j):
                value -= root[i, k] * root[j, k]
            root[i, j] = math.sqrt(max(value, precision[i])) if i == j else value / root[j, j]


@inner
def _forward(root: Any, vector: Any) -> float:
    """Solve with the factor in place, and return the result's squared length."""
    square = 0.0
    for i in range(len(root)):
        for j in range(i):
            vector[i] -= root[i, j] * vector[j]
        vector[i] /= root[i, i]
        square += vector[i] ** 2
    return square


@inner
def _second_order(shares: Any, trials: Any, root: Any, white: Any, third: Any) -> float:
    size, fourth = len(root), 0.0
    third[:] = 0.0
    for row in range(len(shares)):
        p, n, mean = shares[row], trials[row], 0.0
        for k in range(size if n else 0):
            for i in range(size):
                white[k, i] = (i == k) - p[i]
            square = _forward(root, white[k])
            mean, fourth = mean + p[k] * square, fourth + n * p[k] * (1 - 2 * p[k]) * square**2
            for other in range(k):
                product = 0.0
                for i in range(size):
                    product += white[k, i] * white[other, i]
                fourth -= 4 * n * p[k] * p[other] * product**2
            for i in range(size):
                for j in range(size):
                    weight = n * p[k] * white[k, i] * white[k, j]
                    for m in range(size):
                        third[i, j, m] += weight * white[k, m]
        fourth -= n * mean**2
    value = -fourth / 8
    for m in range(size):
        trace = 0.0
        for i in range(size):
            trace += third[i, i, m]
            for j in range(size):
                value += third[i, j, m] ** 2 / 12
        value += trace**2 / 8
    return value


@kernel
def log_marginal(odds: Any, effects: Any, variances: Any, counts: Any, bounds: Any) -> np.ndarray:
    """By draw and area, without multinomial coefficients.

    `odds` are by draw, row and category, and include the areas' `effects`, whose `variances` are by
    draw and category. An area's rows lie between two `bounds`.
    """
    size, result = counts.shape[1], np.empty((len(odds), len(bounds) - 1))
    all_shares, all_trials = np.empty(counts.shape), counts.sum(axis=1)
    root, white, third = (
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty((size, size, size)),
    )
    effect, step = np.empty(size), np.empty(size)
    for draw in range(len(odds)):
        precision = 1 / np.maximum(variances[draw], 1e-16)
        for area in range(len(bounds) - 1):
            rows, start = slice(bounds[area], bounds[area + 1]), effects[draw, area]
            own, seen, shares, n = (
                odds[draw, rows],
                counts[rows],
                all_shares[rows],
                all_trials[rows],
            )
            effect[:] = start
            value = gain = 0.0
            for _ in range(100):
                value = _value(own, seen, start, effect, precision, shares)
                _factor(shares, n, precision, root)
                for k in range(size):
                    step[k] = -precision[k] * effect[k]
                    for row in range(len(n)):
                        step[k] += seen[row, k] - n[row] * shares[row, k]
                gain, reach = _forward(root, step) / 2, 1.0
                if gain < 1e-7:
                    break
                for i in range(size - 1, -1, -1):
                    for j in range(i + 1, size):
                        step[i] -= root[j, i] * step[j]
                    step[i] /= root[i, i]
                    reach = max(reach, abs(step[i]))
                for k in range(size):
                    effect[k] += step[k] / reach
            for k in range(size):
                value += math.log(math.sqrt(precision[k]) / root[k, k])
            result[draw, area] = value + gain + _second_order(shares, n, root, white, third)
    return result
