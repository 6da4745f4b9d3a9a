"""Likelihoods of several categories with an area's own parameters summed out.

A table's row holds an area's respondents by category, and then its nonrespondents. Stasny's
likelihood is a sum over every way to share the missing among the categories. Its terms are a
product over the categories, so the sum is a convolution, whose cost is linear in their number.
No library has that sum, and SciPy's log-gammas cancel badly at huge concentrations.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics.special import fast_kernel, inner, kernel, log_rising

_NEGLIGIBLE = 1e-40  # Beside the term at the mode, which is 1.


@inner
def _usable(shapes: np.ndarray) -> bool:
    return bool(shapes.min() > 1e-140 and shapes.max() < 1e140)


@inner
def _log_coefficient(counts: np.ndarray) -> float:
    total = math.lgamma(counts.sum() + 1)
    for count in counts:
        total -= math.lgamma(count + 1)
    return total


@kernel
def ignorable(shapes: np.ndarray, table: np.ndarray, fine: bool) -> np.ndarray:
    """By setting and area. A setting is the Dirichlet's shapes, then the response rate's two."""
    size, result = table.shape[1] - 1, np.full((len(shapes), len(table)), -np.inf)
    for area, counts in enumerate(table):
        seen, constant = counts[:size].sum(), _log_coefficient(counts)
        for at, row in enumerate(shapes):
            if _usable(row):
                c, d, missing = row[size], row[size + 1], counts[size]
                value = log_rising(c, seen) + log_rising(d, missing)
                value -= log_rising(c + d, seen + missing) + log_rising(row[:size].sum(), seen)
                for k in range(size):
                    value += log_rising(row[k], counts[k])
                result[at, area] = constant + value
    return result


@inner
def _growth(a: float, c: float, d: float, y: float, z: float) -> float:
    """What one more hidden in a category multiplies its factor by, times z + 1."""
    return (a + y + z) * ((d + z) / (c + d + y + z))


@inner
def _factors(row: np.ndarray, counts: np.ndarray, steps: int, factors: Any, ends: Any) -> float:
    """Fill in each category's factor by number hidden, and return the log of their common scale.

    Each is 1 at a rough joint mode. Multiplying all by t^z changes every term of the sum alike,
    and the t that levels them there keeps the terms that matter within floating-point range.
    """
    size = len(counts) - 1
    missing, a, c, d = int(counts[size]), row[:size], row[size : 2 * size], row[2 * size :]
    mode, tilt = np.zeros(size), 1.0
    for _ in range(steps):
        for k in range(size):
            mode[k] = _growth(a[k], c[k], d[k], counts[k], mode[k])
        tilt = max(missing, 1) / mode.sum()
        mode *= tilt
    scale, reached, placed = 0.0, 0.0, 0
    for k in range(size):
        reached += mode[k]
        z = (min(round(reached), missing) if k < size - 1 else missing) - placed
        placed, y, line = placed + z, counts[k], factors[k]
        scale += log_rising(a[k], y + z) + log_rising(c[k], y) + log_rising(d[k], z)
        scale -= log_rising(c[k] + d[k], y + z) + math.lgamma(z + 1)
        for i in range(missing):
            line[i + 1] = tilt * _growth(a[k], c[k], d[k], y, i) / (i + 1)
        value, low, high = 1.0, z, z
        for i in range(z, 0, -1):
            line[i], value = value, value / line[i]
            value = value if value > 1e-280 else 0.0
            low = i - 1 if value > _NEGLIGIBLE else low
        line[0] = value
        for i in range(z + 1, missing + 1):
            value = line[i - 1] * line[i]
            line[i] = value if value > 1e-280 else 0.0
            high = i if value > _NEGLIGIBLE else high
        ends[k, 0], ends[k, 1] = low, high
    return scale


@fast_kernel
def _convolve(factors: np.ndarray, ends: np.ndarray, missing: int, sums: np.ndarray) -> float:
    """Row k of `sums` gets the sum over the first k + 1 categories, by number hidden in them."""
    size = len(ends)
    low, high = ends[0, 0], ends[0, 1]
    sums[0, : missing + 1] = 0.0
    sums[0, low : high + 1] = factors[0, low : high + 1]
    for k in range(1, size):
        # Only totals that the later categories can bring to `missing` are needed.
        least, most = missing - ends[k + 1 :, 1].sum(), missing - ends[k + 1 :, 0].sum()
        before, line = sums[k - 1], factors[k, : missing + 1][::-1].copy()
        sums[k, : missing + 1] = 0.0
        first, last = max(low + ends[k, 0], least), min(high + ends[k, 1], most)
        for total in range(first, last + 1):
            start, stop = max(low, total - ends[k, 1]), min(high, total - ends[k, 0]) + 1
            left, right, value = before[start:stop], line[missing - total + start :], 0.0
            for i in range(len(left)):
                value += left[i] * right[i]
            sums[k, total] = value if value > 1e-200 else 0.0
        low, high = first, last
    return sums[size - 1, missing]


@inner
def _summed(row: np.ndarray, counts: np.ndarray, factors: Any, ends: Any, sums: Any) -> float:
    value = 0.0
    for steps in (8, 5000):  # Only an overflow calls for the mode itself.
        scale = _factors(row, counts, steps, factors, ends)
        value = scale + math.log(_convolve(factors, ends, int(counts[-1]), sums))
        if math.isfinite(value) and value < scale + 60:
            break
    return value if math.isfinite(value) else -math.inf


@inner
def _room(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size, width = table.shape[1] - 1, int(table[:, -1].max()) + 1
    return np.empty((size, width)), np.empty((size, 2), np.int64), np.empty((size, width))


@kernel
def stasny(shapes: np.ndarray, table: np.ndarray, fine: bool) -> np.ndarray:
    """By setting and area. A setting is the Dirichlet's shapes, then each of the rates' two."""
    size, result = table.shape[1] - 1, np.full((len(shapes), len(table)), -np.inf)
    factors, ends, sums = _room(table)
    for area, counts in enumerate(table):
        constant = _log_coefficient(counts) + math.lgamma(counts[size] + 1)
        for at, row in enumerate(shapes):
            if _usable(row):
                value = _summed(row, counts, factors, ends, sums)
                result[at, area] = constant + value - log_rising(row[:size].sum(), counts.sum())
    return result


@kernel
def stasny_hidden(shapes: np.ndarray, table: np.ndarray, rng: Any) -> np.ndarray:
    """Draw the nonrespondents' categories, by setting, area and category."""
    size = table.shape[1] - 1
    result = np.zeros((len(shapes), len(table), size))
    factors, ends, sums = _room(table)
    for at, row in enumerate(shapes):
        for area, counts in enumerate(table):
            _summed(row, counts, factors, ends, sums)
            left = int(counts[size])
            for k in range(size - 1, 0, -1):
                wanted, z = rng.random() * sums[k, left], 0
                for candidate in range(ends[k, 0], min(ends[k, 1], left) + 1):
                    term = factors[k, candidate] * sums[k - 1, left - candidate]
                    z, wanted = candidate if term > 0 else z, wanted - term
                    if wanted < 0:
                        break
                result[at, area, k], left = z, left - z
            result[at, area, 0] = left
    return result
