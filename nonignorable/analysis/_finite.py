"""Order statistics, totals and counts of a finite population, drawn without building it.

A domain holds known values (the sample's) and cells. A cell's units are independent draws of its
mean plus its spread times an error. Each kernel covers the domains of one area, for several draws.
For an order statistic of 72,000 units, building them in NumPy took 15 times as long.
"""

import numpy as np

from nonignorable.models.records.continuous.kernel_density import Errors
from nonignorable.numerics.special import kernel

_FEW = 200  # A total of more units than this is taken to be normal.
_GROUPS = 64


@kernel
def _count_to(values: np.ndarray, low: int, high: int, x: float) -> int:
    """The first place in the sorted values[low:high] that holds more than x."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= x:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _line(xs: np.ndarray, ys: np.ndarray, start: int, stop: int, x: float) -> float:
    """Interpolate between the points from start to stop, and stay level outside them."""
    at = _count_to(xs, start, stop, x)
    if at == start:
        return ys[start]
    if at == stop:
        return ys[stop - 1]
    return ys[at - 1] + (ys[at] - ys[at - 1]) * (x - xs[at - 1]) / (xs[at] - xs[at - 1])


@kernel
def order_statistics(
    known: np.ndarray,
    unit_bounds: np.ndarray,
    means: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    cell_bounds: np.ndarray,
    errors: Errors,
    ranks: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the values at each domain's rising ranks, jointly. `known` is sorted within domains.

    The wanted value lies in an interval, and we know how many of each cell's units do. Cutting the
    interval splits each number binomially, and shows which part holds the value. That is exact for
    any cuts, and well-placed ones take the units left from N to about its square root.
    """
    knots, cdf = errors.knots, errors.cdf
    drawn = np.empty((len(means), ranks.shape[0], ranks.shape[1]))
    above, inside, lower = counts.copy(), counts.copy(), counts.copy()
    active, own = np.zeros(len(counts), np.int64), np.zeros(len(counts))
    at_low, at_high, at_cut = np.zeros(len(counts)), np.zeros(len(counts)), np.zeros(len(counts))
    for draw in range(len(means)):
        start, stop, scale = errors.start[draw], errors.stop[draw], errors.scale[draw]
        values, mean = known[draw], means[draw]
        for c in range(len(counts)):
            own[c] = scale * spreads[draw, c]
        for domain in range(len(ranks)):
            origin, end = np.int64(unit_bounds[domain]), np.int64(unit_bounds[domain + 1])
            value, top, centre, unseen = np.inf, -np.inf, 0.0, 0
            for c in range(cell_bounds[domain], cell_bounds[domain + 1]):
                above[c] = counts[c]
                value = min(value, mean[c] + own[c] * (knots[start] - 1))
                top = max(top, mean[c] + own[c] * (knots[stop - 1] + 1))
                centre, unseen = centre + mean[c] * counts[c], unseen + counts[c]
            # `passed` counts the cells' units at or below the interval, `first` the known values.
            passed, first = 0, origin
            for which in range(ranks.shape[1]):
                rank = ranks[domain, which]
                if unseen == 0:
                    drawn[draw, domain, which] = values[origin + rank - 1]
                    continue
                if which:
                    first = _count_to(values, origin, end, value)
                    if passed + first - origin >= rank:
                        drawn[draw, domain, which] = value
                        continue
                low, high, last, pending, cells = value, top, end, 0, 0
                for c in range(cell_bounds[domain], cell_bounds[domain + 1]):
                    if above[c]:
                        active[cells], inside[c], at_high[c] = c, above[c], 1.0
                        at_low[c] = _line(knots, cdf, start, stop, (low - mean[c]) / own[c])
                        cells, pending = cells + 1, pending + above[c]
                if which == 0:
                    # Known values may lie below everything that the cells can give.
                    low = min(low, values[origin] - scale) if end > origin else low
                    low = max(low, -1e300)
                high = min(max(high, values[end - 1]), 1e300) if end > origin else high
                share = (rank - 0.5) / (unseen + end - origin)
                cut, push = centre / unseen + scale * _line(cdf, knots, start, stop, share), 0.5
                while True:
                    need, total = rank - passed - (first - origin), pending + last - first
                    if pending == 0:
                        value = values[first + need - 1]
                        break
                    if total == 1:
                        c = active[0]
                        share = at_low[c] + rng.random() * (at_high[c] - at_low[c])
                        value = mean[c] + own[c] * _line(cdf, knots, start, stop, share)
                        value, passed = min(max(value, low), high), passed + 1
                        above[c] -= 1
                        break
                    if not low < cut < high:
                        # Aim a little past the value, to leave it in the shorter part.
                        near = min(need, total + 1 - need)
                        share = min((near + push * np.sqrt(near)) / (total + 1), 0.5)
                        cut = low + (high - low) * (share if near == need else 1 - share)
                    if not low < cut < high:
                        cut = low + (high - low) / 2
                    if not low < cut < high:  # What is left is tied, to the last digit.
                        value, passed = high, passed + pending
                        for k in range(cells):
                            above[active[k]] -= inside[active[k]]
                        break
                    middle, below = _count_to(values, first, last, cut), 0
                    for k in range(cells):
                        c = active[k]
                        at_cut[c] = _line(knots, cdf, start, stop, (cut - mean[c]) / own[c])
                        if at_cut[c] >= at_high[c]:
                            lower[c] = inside[c]
                        elif at_cut[c] <= at_low[c]:
                            lower[c] = 0
                        else:
                            share = (at_cut[c] - at_low[c]) / (at_high[c] - at_low[c])
                            if inside[c] > 8:
                                lower[c] = rng.binomial(inside[c], share)
                            else:
                                lower[c] = 0
                                for _ in range(inside[c]):
                                    lower[c] += rng.random() < share
                        below += lower[c]
                    leftward, kept = need <= below + middle - first, 0
                    for k in range(cells):
                        c = active[k]
                        if leftward:
                            inside[c], at_high[c] = lower[c], at_cut[c]
                        else:
                            inside[c], at_low[c] = inside[c] - lower[c], at_cut[c]
                            above[c] -= lower[c]
                        if inside[c]:
                            active[kept], kept = c, kept + 1
                    cells = kept
                    if leftward:
                        high, last, pending = cut, middle, below
                    else:
                        low, first, pending, passed = cut, middle, pending - below, passed + below
                    push = min(4 * push, 1e18) if 2 * (pending + last - first) > total else 0.5
                drawn[draw, domain, which] = value
    return drawn


@kernel
def chances_above(
    means: np.ndarray, spreads: np.ndarray, errors: Errors, threshold: float
) -> np.ndarray:
    """By draw and cell, the chance that a unit exceeds the threshold."""
    chances = np.empty(means.shape)
    for draw in range(len(means)):
        for c in range(means.shape[1]):
            x = (threshold - means[draw, c]) / (errors.scale[draw] * spreads[draw, c])
            below = _line(errors.knots, errors.cdf, errors.start[draw], errors.stop[draw], x)
            chances[draw, c] = min(max(1 - below, 0.0), 1.0)
    return chances


@kernel
def _untransformed(y: float, power: float) -> float:
    if np.isnan(power):
        return y
    return np.exp(y) if power == 0 else max(1 + power * y, 0.0) ** (1 / power)


@kernel
def totals(
    means: np.ndarray,
    spreads: np.ndarray,
    counts: np.ndarray,
    cell_bounds: np.ndarray,
    errors: Errors,
    power: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the total of each domain's cells, undoing a Box-Cox power unless that is NaN."""
    knots, cdf = errors.knots, errors.cdf
    drawn = np.zeros((len(means), len(cell_bounds) - 1))
    for draw in range(len(means)):
        start, stop, scale = errors.start[draw], errors.stop[draw], errors.scale[draw]
        # Without a power, or with the logarithm and one spread, two moments serve every cell.
        shared = np.isnan(power) or (power == 0 and (spreads[draw] == 1).all())
        stride = 1 if shared else (stop - start) // _GROUPS + 1
        mass, point = np.zeros((stop - start) // stride + 1), np.zeros((stop - start) // stride + 1)
        for i in range(start, stop - 1):
            mass[(i - start) // stride] += cdf[i + 1] - cdf[i]
            point[(i - start) // stride] += (cdf[i + 1] - cdf[i]) * (knots[i] + knots[i + 1]) / 2
        first, second = _moments(0.0, mass, point, scale, power) if shared else (0.0, 0.0)
        for domain in range(len(cell_bounds) - 1):
            unseen, total, variance = 0, 0.0, 0.0
            for c in range(cell_bounds[domain], cell_bounds[domain + 1]):
                unseen += counts[c]
            for c in range(cell_bounds[domain], cell_bounds[domain + 1]):
                mean, own = means[draw, c], spreads[draw, c]
                if unseen <= _FEW:
                    for _ in range(counts[c]):
                        residual = own * scale * _line(cdf, knots, start, stop, rng.random())
                        total += _untransformed(mean + residual, power)
                    continue
                if np.isnan(power):
                    level, spread = mean + own * first, own**2 * second
                elif shared:
                    level, spread = np.exp(mean) * first, np.exp(2 * mean) * second
                else:
                    level, spread = _moments(mean, mass, point, own * scale, power)
                total, variance = total + counts[c] * level, variance + counts[c] * spread
            drawn[draw, domain] = total + np.sqrt(variance) * rng.standard_normal()
    return drawn


@kernel
def _moments(
    mean: float, mass: np.ndarray, point: np.ndarray, scale: float, power: float
) -> tuple[float, float]:
    """The mean and variance of one unit's outcome, from residuals in groups."""
    first, second = 0.0, 0.0
    for i in range(len(mass)):
        if mass[i] > 1e-9:
            value = _untransformed(mean + scale * point[i] / mass[i], power)
            first, second = first + mass[i] * value, second + mass[i] * value * value
    return first, max(second - first * first, 0.0)
