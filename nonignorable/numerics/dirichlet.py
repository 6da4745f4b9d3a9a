"""Likelihoods of several categories with an area's own parameters summed out.

A table's row holds an area's respondents by category, and then its nonrespondents. Stasny's
likelihood is a sum over every way to share the missing among the categories. Its terms are a
product over the categories, so the sum is a convolution, whose cost is linear in their number.
No library has that sum, and SciPy's log-gammas cancel badly at huge concentrations.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics.special import fast_kernel, inner, kernel, log_rising, rising_slope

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
def _multiply_out(ratios: np.ndarray) -> int:
    """Replace ratios by their running product. Returns how many of those are worth keeping."""
    value, count = 1.0, 0
    while count < len(ratios) and value > 1e-280:
        ratios[count] = value = value * ratios[count]
        count += 1
    while count and not ratios[count - 1] > _NEGLIGIBLE:
        count -= 1
    return count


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
        shape, both, hidden, line = a[k] + y, c[k] + d[k] + y, d[k], line[: missing + 1]
        for i in range(z):
            line[i] = (both + i) * (i + 1) / (tilt * (shape + i) * (hidden + i))
        rest = line[z + 1 :]
        for i in range(len(rest)):
            rest[i] = tilt * (shape + z + i) * (hidden + z + i) / ((both + z + i) * (z + i + 1))
        line[z] = 1.0
        ends[k, 0], ends[k, 1] = z - _multiply_out(line[:z][::-1]), z + _multiply_out(rest)
    return scale


@fast_kernel
def _convolve(
    left: Any, lefts: Any, right: Any, rights: Any, first: int, last: int, out: Any
) -> None:
    """Fill `out` from `first` to `last`. `lefts` and `rights` bound the terms that count."""
    low, high = rights
    turned = np.zeros(high - low + 7)
    turned[3:-3] = right[low : high + 1][::-1]
    out[:] = 0.0
    for total in range(first, last + 1, 4):  # Four sums at once share the loading of `left`.
        start, stop = max(lefts[0], total - high), min(lefts[1], total + 3 - low) + 1
        terms, line = left[start : max(start, stop)], turned[high - total + start :]
        a = b = c = d = 0.0
        for i in range(len(terms)):
            a += terms[i] * line[i + 3]
            b += terms[i] * line[i + 2]
            c += terms[i] * line[i + 1]
            d += terms[i] * line[i]
        for at, value in enumerate((a, b, c, d)):
            if total + at <= last and value > 1e-200:
                out[total + at] = value


@inner
def _accumulate(factors: Any, ends: Any, missing: int, sums: Any, backwards: bool) -> np.ndarray:
    """Row k of `sums` gets the sum over the categories up to k, by number hidden in them.

    Only totals that the other categories can bring to `missing` are filled. Returns their ends.
    """
    size, reach, before = len(ends), np.empty_like(ends), -1
    least, most = missing - ends[:, 1].sum(), missing - ends[:, 0].sum()
    for step in range(size):
        k = size - 1 - step if backwards else step
        low, high = ends[k, 0], ends[k, 1]
        least, most, line = least + high, most + low, sums[k, : missing + 1]
        if step:
            low, high = max(reach[before, 0] + low, least), min(reach[before, 1] + high, most)
            _convolve(sums[before], reach[before], factors[k], ends[k], low, high, line)
        else:
            line[:] = 0.0
            line[low : high + 1] = factors[k, low : high + 1]
        reach[k, 0], reach[k, 1], before = low, high, k
    return reach


@inner
def _summed(row: np.ndarray, counts: np.ndarray, factors: Any, ends: Any, sums: Any) -> Any:
    """The log likelihood but for the multinomial coefficient, and the ends of the `sums`."""
    size, missing = len(counts) - 1, int(counts[-1])
    for steps in (8, 5000):  # Only an overflow calls for the mode itself.
        scale = _factors(row, counts, steps, factors, ends)
        reach = _accumulate(factors, ends, missing, sums, False)
        value = scale + math.log(sums[size - 1, missing])
        if math.isfinite(value) and value < scale + 60:
            break
    value += math.lgamma(missing + 1) - log_rising(row[:size].sum(), counts.sum())
    return value if math.isfinite(value) else -math.inf, reach


@inner
def _room(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size, width = table.shape[1] - 1, int(table[:, -1].max()) + 1
    return np.empty((size, width)), np.empty((size, 2), np.int64), np.empty((size, width))


@kernel
def stasny(shapes: np.ndarray, table: np.ndarray, fine: bool) -> np.ndarray:
    """By setting and area. A setting is the Dirichlet's shapes, then each of the rates' two."""
    result, (factors, ends, sums) = np.full((len(shapes), len(table)), -np.inf), _room(table)
    for area, counts in enumerate(table):
        constant = _log_coefficient(counts)
        for at, row in enumerate(shapes):
            if _usable(row):
                result[at, area] = constant + _summed(row, counts, factors, ends, sums)[0]
    return result


@fast_kernel
def _mean_slopes(a: float, d: float, both: float, above: np.ndarray) -> tuple[float, float, float]:
    """The mean of `rising_slope(base, z)` for three bases, given the chance that z is above i."""
    first = second = third = 0.0
    for i in range(len(above)):
        first += above[i] / (a + i)
        second += above[i] / (d + i)
        third += above[i] / (both + i)
    return first, second, third


@kernel
def stasny_sloped(shapes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """As `stasny`, with its slopes after it along a last axis.

    A category's slopes are means over the number hidden in it, whose distribution is its factor
    times the sum over all the other categories.
    """
    size = table.shape[1] - 1
    result, (factors, ends, sums) = np.zeros((len(shapes), len(table), 1 + 3 * size)), _room(table)
    later, between, above = np.empty_like(sums), np.empty_like(sums[0]), np.empty_like(sums[0])
    result[:, :, 0] = -np.inf
    for at, row in enumerate(shapes):
        for area, counts in enumerate(table[: len(table) * _usable(row)]):
            missing, (value, reach) = int(counts[size]), _summed(row, counts, factors, ends, sums)
            if value == -math.inf:
                continue
            result[at, area, 0] = _log_coefficient(counts) + value
            back = _accumulate(factors, ends, missing, later, True)
            common = rising_slope(row[:size].sum(), counts.sum())
            for k in range(size):
                others = later[1] if k == 0 else sums[k - 1] if k == size - 1 else between
                (low, high), chance = ends[k], 0.0
                if 0 < k < size - 1:
                    span = missing - high, missing - low, between[: missing + 1]
                    _convolve(sums[k - 1], reach[k - 1], later[k + 1], back[k + 1], *span)
                for z in range(high, 0, -1):
                    chance += factors[k, z] * others[missing - z] if z >= low else 0.0
                    above[z - 1] = chance
                a, c, d, y = row[k], row[size + k], row[2 * size + k], counts[k]
                means = _mean_slopes(a + y, d, c + d + y, above[:high])
                total, slopes = sums[size - 1, missing], result[at, area, 1 + k :: size]
                fall = rising_slope(c + d, y) + means[2] / total
                slopes[0] = rising_slope(a, y) + means[0] / total - common
                slopes[1], slopes[2] = rising_slope(c, y) - fall, means[1] / total - fall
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
