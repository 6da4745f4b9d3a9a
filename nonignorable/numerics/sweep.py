"""The ridge integral of an area with enough data, on a fixed grid whose nodes are computed at once.

It is the integral of `ridge`, under the same tests of accuracy, with Laplace's approximation for
both humps. Where a test fails it gives up, and `ridge` adapts its nodes one at a time.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics import hump, lanes, trapezoid
from nonignorable.numerics.special import inner

_BLOCK, _MOST_NODES = 32, 256
_FIRST_STEP = 0.6
_FIRST_ORIGIN = -_FIRST_STEP * (_BLOCK - 1) / 2
_NEWTON_STEPS, _ATTEMPTS = 4, 6
_LEAST_SHAPE = 6.0
_WIDEST = 0.7  # However long its tails, the density bends within a unit of t = 0.

# Where the scratch array keeps each figure of a block. Fixed places show that none overlap.
_T, _RATIO, _ODDS, _CURVATURE, _VALUE = range(0, 5 * _BLOCK, _BLOCK)


@lanes.inlined
def _humps(t: float, ratio: float, area: Any) -> tuple[hump.Hump, hump.Hump]:
    """The humps of `ridge`, given exp(-|t|). Nothing here reads their log k."""
    a, b, c1, d1, c0, d0, nu, missing = area
    sign = 1.0
    if t > 0:
        a, b, c1, c0, sign = b, a, c0, c1, -1.0
    rates = (d0 + d1 + missing, c0, c1 - 1, 1 - ratio, 0.0, nu, sign)
    return (a, b, missing, ratio, 0.0, 0.0, 1.0), rates


@lanes.inlined
def _odds_at_mode(shape: hump.Hump) -> float:
    """Without its term in nu, a hump's mode solves a quadratic."""
    rise, fall, tilt, k = shape[0], shape[1], shape[2], shape[3]
    linear = rise * k - fall - tilt * (1 - k)
    root = math.sqrt(linear * linear + 4 * rise * fall * k) + abs(linear)
    return (root if linear > 0 else 2 * rise) / (2 * fall * k if linear > 0 else root)


@lanes.inlined
def _laplace(odds: float, shape: hump.Hump, tolerance: float) -> tuple[float, float]:
    """A hump's log integral but for its width, and its curvature; or NaN if they will not do."""
    rise, fall, tilt, k, _, nu, sign = shape
    d1, d2, d3, d4 = hump.derivatives(odds, shape)
    correction, curvature, good = hump.laplace(d1, d2, d3, d4, shape, tolerance)
    excess = k * odds
    log_ratio = lanes.log(1 + excess)
    value = rise * lanes.log(odds) - (rise + fall + tilt) * lanes.log(1 + odds) + tilt * log_ratio
    value += nu * sign * (log_ratio - excess / (1.0 if sign > 0 else 1 + excess))
    good &= (d1 * d1 < -1e-3 * d2) & (odds > 1e-100) & (odds < 1e12)
    return (value + correction if good else math.nan), curvature


@inner
def _evaluate(area: Any, grid: Any, tolerance: float, work: np.ndarray) -> None:
    """Fill in a block's log densities. Short loops without branches are what run in lanes."""
    centre, scale, origin, step = grid
    for at in range(_BLOCK):
        grown = lanes.exp((origin + at * step) / trapezoid.K)
        work[_T + at] = centre + scale * trapezoid.K * (grown - 1 / grown) / 2
        work[_CURVATURE + at] = (2 / (grown + 1 / grown)) ** 2  # Its root will divide, as dx/ds.
    for at in range(_BLOCK):
        ratio = work[_RATIO + at] = lanes.exp(-abs(work[_T + at]))
        work[_ODDS + at] = _odds_at_mode(_humps(work[_T + at], ratio, area)[1])
    for _ in range(_NEWTON_STEPS):
        for at in range(_BLOCK):
            rates = _humps(work[_T + at], work[_RATIO + at], area)[1]
            d1, d2, _d3, _d4 = hump.derivatives(work[_ODDS + at], rates)
            bend = 2 * abs(d2) if abs(d2) > 0.8 * abs(d1) else 1.6 * abs(d1)
            work[_ODDS + at] *= (bend + d1) / (bend - d1)  # Nearly exp of Newton's step.
    for at in range(_BLOCK):
        t = work[_T + at]
        proportion = _humps(t, work[_RATIO + at], area)[0]
        value, curvature = _laplace(_odds_at_mode(proportion), proportion, tolerance)
        work[_VALUE + at] = value - abs(t) * (area[5] if t > 0 else area[3])
        work[_CURVATURE + at] *= curvature
    for at in range(_BLOCK):
        rates = _humps(work[_T + at], work[_RATIO + at], area)[1]
        value, curvature = _laplace(work[_ODDS + at], rates, tolerance)
        widths = math.log(2 * math.pi) - 0.5 * lanes.log(curvature * work[_CURVATURE + at])
        work[_VALUE + at] += value + widths


@inner
def _extent(values: np.ndarray, drop: float) -> tuple[int, int, int]:
    """The highest node, and the nearest on each side that is negligible, NaN or the last."""
    top, peak = 0, -math.inf
    for at, value in enumerate(values):
        if value > peak:
            top, peak = at, value
    first = last = top
    while first > 0 and values[first] >= peak + drop:
        first -= 1
    while last < len(values) - 1 and values[last] >= peak + drop:
        last += 1
    return first, top, last


@inner
def integrate(area: Any, width: float, tolerance: float, nodes: np.ndarray) -> tuple[float, Any]:
    """The log integral, or NaN; and a grid, with `nodes` filled as `trapezoid` would fill them."""
    a, b, c1, d1, c0, d0, nu, missing = area
    # With nothing to tie the two rates together, the ridge may have a peak at each end.
    suits = nu > 0 and min(a, b, c1, c0, d0 + d1 + missing) > _LEAST_SHAPE
    centre, scale, origin, step, size = 0.0, _WIDEST * width, _FIRST_ORIGIN, _FIRST_STEP, _BLOCK
    # The tails fall at the rates d0 and d1, so a low one can still be long enough to matter.
    work, drop = nodes[_MOST_NODES:], trapezoid.negligible(tolerance) + math.log(min(d0, d1, 1.0))
    for _ in range(_ATTEMPTS if suits else 0):
        if size > _MOST_NODES:
            break
        for start in range(0, size, _BLOCK):
            _evaluate(area, (centre, scale, origin + start * step, step), tolerance, work)
            for at in range(_BLOCK):
                nodes[start + at] = work[_VALUE + at]
        first, top, last = _extent(nodes[:size], drop)
        peak, count = nodes[top], last - first + 1
        if math.isnan(nodes[first] + nodes[last]):
            break
        if count < 6:
            centre, stretch = trapezoid.place(origin + top * step, centre, scale)
            scale = min(0.25 * math.exp(stretch) * scale, _WIDEST)
            origin, step, size = _FIRST_ORIGIN, _FIRST_STEP, _BLOCK
            continue
        open_left, open_right = nodes[first] >= peak + drop, nodes[last] >= peak + drop
        if open_left or open_right:
            size = count + _BLOCK * (int(open_left) + int(open_right))
            origin += (first - _BLOCK * open_left) * step
            continue
        origin += first * step
        for at in range(count):
            nodes[at] = nodes[first + at]
        total, rough = trapezoid.tally(nodes[:count], peak, tolerance)
        if not rough:
            return peak + math.log(total * step * scale), (centre, scale, origin, step, count, peak)
        size = _BLOCK * math.ceil(1.6 * count / _BLOCK)
        step *= (count - 1) / (size - 1)
    return math.nan, (centre, scale, origin, step, 0, 0.0)
