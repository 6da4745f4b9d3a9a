"""One integral, which sums out two sets of shares that differ by known factors.

With chance = expit(v + offset) in each bin, it is the likelihood of a logistic regression::

    I(ones, zeros, offsets) = integral of prod(chance^ones (1 - chance)^zeros) dv

Take two sets of shares, the second proportional to the first times exp(offset), with the density
prod(first^(zeros - 1) second^ones). Its normaliser is
I * prod(Gamma(ones + zeros)) / (Gamma(sum(ones)) Gamma(sum(zeros))). Given v, and independent
G ~ Gamma(ones + zeros), the shares are proportional to G (1 - chance) and to G chance.

A `family` holds, for each row, five vectors over the bins. At a value t they give
ones, zeros + exp(t) * more_zeros, and offsets + t * more_offsets.

These are kernels because, for 12 areas, `tabulate` takes 0.01 s where `scipy.integrate.quad` takes
5 s, and 4,000 exact draws take 0.16 s where rough ones from a NumPy grid take 0.8 s.
"""

import math
from collections.abc import Callable

import numpy as np

from nonignorable.common.threads import each, pieces
from nonignorable.numerics import op
from nonignorable.numerics.special import inner, kernel, log_rising

_NEGLIGIBLE = 22.0


def family_of(shape: tuple[int, ...], **parts: np.ndarray) -> np.ndarray:
    """Stack the named vectors, any others being zero, with a row for each vector in `shape`."""
    names = ("ones", "zeros", "more_zeros", "offsets", "more_offsets")
    stacked = np.stack([np.broadcast_to(parts.get(name, 0.0), shape) for name in names], axis=-2)
    return stacked.reshape(-1, len(names), shape[-1])


@inner
def _member(row: np.ndarray, value: float, zeros: np.ndarray, offsets: np.ndarray) -> None:
    scale = math.exp(min(value, 600.0))
    for u in range(len(zeros)):
        zeros[u] = row[1, u] + scale * row[2, u]
        offsets[u] = row[3, u] + value * row[4, u]


@inner
def _height(v: float, ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray) -> float:
    total = 0.0
    for u in range(len(ones)):
        x = v + offsets[u]
        total -= (ones[u] + zeros[u]) * math.log1p(math.exp(-abs(x)))
        total -= zeros[u] * x if x > 0 else -ones[u] * x
    return total


@inner
def _peak(ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray) -> tuple[float, float]:
    """The integrand's mode and curvature, by Newton's method inside a shrinking bracket."""
    odds, centre = math.log(ones.sum() / zeros.sum()), 0.0
    for u in range(len(ones)):
        centre += (ones[u] + zeros[u]) * offsets[u]
    low, high = odds - offsets.max(), odds - offsets.min()
    v, curvature, last = odds - centre / (ones.sum() + zeros.sum()), 0.0, math.inf
    for _ in range(200):
        slope = curvature = 0.0
        for u in range(len(ones)):
            x = v + offsets[u]
            small = math.exp(-abs(x))
            large = 1 / (1 + small)
            small *= large
            chance, rest = (large, small) if x > 0 else (small, large)
            slope += ones[u] * rest - zeros[u] * chance
            curvature += (ones[u] + zeros[u]) * chance * rest
        if slope * slope <= 1e-9 * curvature or high - low < 1e-12:
            break
        low, high = (v, high) if slope > 0 else (low, v)
        step = slope / curvature
        # Newton's steps can settle into a cycle, so they must shrink briskly.
        if not low < v + step < high or abs(step) > 0.8 * last:
            step = (low + high) / 2 - v
        v, last = v + step, abs(step)
    return v, curvature


@inner
def _log_moment(ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray) -> float:
    """The mean of prod(second^ones) when the first shares are Dirichlet(zeros).

    I is found by the trapezoid rule. Where its log integrand is straight, the rest is geometric.
    """
    mode, curvature = _peak(ones, zeros, offsets)
    top, least, most = _height(mode, ones, zeros, offsets), offsets.min(), offsets.max()
    step = 1 / math.sqrt(2 * curvature + 3)
    straight = _NEGLIGIBLE + math.log1p(ones.sum() + zeros.sum())
    total = 1.0
    for side in (-1.0, 1.0):
        v = mode
        while True:
            v += side * step
            drop = top - _height(v, ones, zeros, offsets)
            if (v + least if side > 0 else -v - most) > straight:
                total -= math.exp(-drop) / math.expm1(-step * (zeros if side > 0 else ones).sum())
                break
            total += math.exp(-drop)
            if not drop < _NEGLIGIBLE + 10:
                break
    for u in range(len(ones)):
        top += log_rising(zeros[u], ones[u])
    return top + math.log(total * step) - math.lgamma(ones.sum())


@inner
def _log_arrangement(ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray) -> float:
    """The chance that just these records are the ones, given how many ones there are.

    The chance of that many is read from the characteristic function, at the intercept where it
    is the likeliest number.
    """
    mode, variance = _peak(ones, zeros, offsets)
    count, nodes = ones.sum(), 2 * int(4 * math.sqrt(variance) + 6) + 1
    total = 1.0
    for node in range(1, nodes // 2 + 1):
        angle = 2 * math.pi * node / nodes
        across, up, log_size, phase = math.cos(angle) - 1, math.sin(angle), 0.0, -angle * count
        for u in range(len(ones)):
            chance = 1 / (1 + math.exp(-mode - offsets[u]))
            log_size += (ones[u] + zeros[u]) * math.log1p(2 * chance * (1 - chance) * across) / 2
            phase += (ones[u] + zeros[u]) * math.atan2(chance * up, 1 + chance * across)
        total += 2 * math.exp(log_size) * math.cos(phase)
        if log_size < -_NEGLIGIBLE:
            break
    return _height(mode, ones, zeros, offsets) - math.log(total / nodes)


@kernel
def _tabulate(values: np.ndarray, family: np.ndarray, arrangement: bool) -> np.ndarray:
    result = np.zeros(values.shape)
    zeros, offsets = np.empty(family.shape[2]), np.empty(family.shape[2])
    for at in range(values.shape[0]):
        for row in range(values.shape[1]):
            ones = family[row, 0]
            _member(family[row], values[at, row], zeros, offsets)
            if ones.sum() == 0 or zeros.sum() == 0:
                continue
            if arrangement:
                result[at, row] = _log_arrangement(ones, zeros, offsets)
            else:
                result[at, row] = _log_moment(ones, zeros, offsets)
    return result


def tabulate(family: np.ndarray, values: np.ndarray, arrangement: bool = False) -> np.ndarray:
    """`_log_moment` or `_log_arrangement` at values (n, rows); 0 in a row of only one kind."""
    family, values = op.plain_arrays(family, values)
    parts = pieces(*values.shape)
    return op.in_pieces(lambda rows: _tabulate(values[rows], family, arrangement), parts)


@inner
def _edge(
    mode: float, top: float, reach: float, ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray
) -> tuple[float, float]:
    """A distance from the mode at which the log integrand has fallen, and by how much."""
    drop = top - _height(mode + reach, ones, zeros, offsets)
    while drop < 0.3:
        reach *= 2
        drop = top - _height(mode + reach, ones, zeros, offsets)
    return abs(reach), drop


@inner
def _draw_intercept(
    ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray, rng: np.random.Generator
) -> float:
    """By rejection: the log integrand is concave, so it lies under a flat top and two slopes."""
    mode, curvature = _peak(ones, zeros, offsets)
    top, reach = _height(mode, ones, zeros, offsets), 1.3 / math.sqrt(curvature + 0.3)
    left, left_drop = _edge(mode, top, -reach, ones, zeros, offsets)
    right, right_drop = _edge(mode, top, reach, ones, zeros, offsets)
    left_tail = math.exp(-left_drop) * left / left_drop
    right_tail = math.exp(-right_drop) * right / right_drop
    for _ in range(10_000):
        where = rng.random() * (left + right + left_tail + right_tail)
        v, cover = mode - left + where, 0.0
        if where > left + right:
            on_left = where < left + right + left_tail
            edge, drop = (-left, left_drop) if on_left else (right, right_drop)
            cover = drop + rng.standard_exponential()
            v = mode + edge * cover / drop
        if top - _height(v, ones, zeros, offsets) - cover < rng.standard_exponential():
            return v
    return math.nan


@kernel
def _draw_masses(values: np.ndarray, family: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    width = family.shape[2]
    result = np.empty((values.shape[0], values.shape[1], 2, width))
    zeros, offsets, masses = np.empty(width), np.empty(width), np.empty(width)
    for at in range(values.shape[0]):
        for row in range(values.shape[1]):
            ones = family[row, 0]
            _member(family[row], values[at, row], zeros, offsets)
            # Past these limits the ratios of the chances no longer change.
            v = -offsets.max() - 40
            if ones.sum() > 0:
                v = min(max(_draw_intercept(ones, zeros, offsets, rng), v), 40 - offsets.min())
            for u in range(width):
                shape = ones[u] + zeros[u]
                masses[u] = rng.standard_gamma(shape) if shape > 0 else 0.0
            if masses.sum() < 1e-200:  # Shapes this small put all the mass in one bin.
                where = rng.random() * zeros.sum()
                for u in range(width):
                    masses[u] = 0 <= where < zeros[u]
                    where -= zeros[u]
            for u in range(width):
                odds = math.exp(min(max(v + offsets[u], -200.0), 200.0))
                result[at, row, 0, u] = masses[u] / (1 + odds)
                result[at, row, 1, u] = masses[u] * odds / (1 + odds)
    return result


def draw_shares(
    family: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
    finish: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Draw both sets at values (n, rows), as masses (n, rows, 2, bins) that are not normalised.

    Only what `finish` makes of each piece is kept, since the result is the bulk of a fit's memory.
    """
    family, values = op.plain_arrays(family, values)
    result = np.empty((len(values), *finish(_draw_masses(values[:0], family, rng)).shape[1:]))

    def fill(job: tuple[slice, np.random.Generator]) -> None:
        result[job[0]] = finish(_draw_masses(values[job[0]], family, job[1]))

    parts = pieces(*values.shape)
    each(fill, list(zip(parts, rng.spawn(len(parts)), strict=True)))
    return result
