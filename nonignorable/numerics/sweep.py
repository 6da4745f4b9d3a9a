"""The ridge integral of an area with enough data, on a fixed grid whose nodes are computed at once.

It is the integral of `ridge`, under the same tests of accuracy, with Laplace's approximation for
both humps. Where a test fails it gives up, and `ridge` adapts its nodes one at a time, which takes
about five times as long.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics import hump, lanes, trapezoid
from nonignorable.numerics.special import inner

_BLOCK, _MOST_NODES = 16, 256
_FIRST_STEP = 0.7
_NEWTON_STEPS, _ATTEMPTS = 6, 5
_LEAST_SHAPE = 6.0
_WIDEST = 0.7  # However long its tails, the density bends within a unit of t = 0.

# Where the scratch array keeps each figure of a block. Fixed places show that none overlap.
_T, _RATIO, _ODDS, _CURVATURE, _VALUE = range(0, 5 * _BLOCK, _BLOCK)


@lanes.inlined
def _humps(at: int, area: Any, work: np.ndarray) -> tuple[hump.Hump, hump.Hump]:
    """The humps at a node. Nothing here reads their log k."""
    return hump.pair(work[_T + at], work[_RATIO + at], 1 - work[_RATIO + at], 0.0, area)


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
        work[_RATIO + at] = lanes.exp(-abs(work[_T + at]))
        work[_ODDS + at] = hump.rough_odds(_humps(at, area, work)[1])
    for _ in range(_NEWTON_STEPS):
        far = 0
        for at in range(_BLOCK):
            d1, d2, _d3, _d4 = hump.derivatives(work[_ODDS + at], _humps(at, area, work)[1])
            bend = 2 * abs(d2) if abs(d2) > 0.8 * abs(d1) else 1.6 * abs(d1)
            work[_ODDS + at] *= (bend + d1) / (bend - d1)  # Nearly exp of Newton's step.
            far += d1 * d1 > -0.03 * d2
        if not far:
            break
    for at in range(_BLOCK):
        t, proportion = work[_T + at], _humps(at, area, work)[0]
        value, curvature = _laplace(hump.rough_odds(proportion), proportion, tolerance)
        work[_VALUE + at] = value - abs(t) * (area[5] if t > 0 else area[3])
        work[_CURVATURE + at] *= curvature
    for at in range(_BLOCK):
        value, curvature = _laplace(work[_ODDS + at], _humps(at, area, work)[1], tolerance)
        widths = math.log(2 * math.pi) - 0.5 * lanes.log(curvature * work[_CURVATURE + at])
        work[_VALUE + at] += value + widths


@inner
def _cover(area: Any, grid: Any, tolerance: float, nodes: np.ndarray) -> tuple[int, int, int]:
    """Add blocks outwards from the middle, until the density is negligible or NaN on each side.

    Returns the nodes at which that happens, with the highest between them.
    """
    centre, scale, origin, step = grid
    # The tails fall at the rates d0 and d1, so a low one can still be long enough to matter.
    drop = trapezoid.negligible(tolerance) + math.log(min(area[3], area[5], 1.0))
    start = low = high = top = (_MOST_NODES - _BLOCK) // 2
    work = nodes[_MOST_NODES:]
    while 0 <= start <= _MOST_NODES - _BLOCK:
        _evaluate(area, (centre, scale, origin + start * step, step), tolerance, work)
        for at in range(start, start + _BLOCK):
            nodes[at] = work[_VALUE + at - start]
            top = at if nodes[at] > nodes[top] else top
        low, high, floor = min(low, start), max(high, start + _BLOCK - 1), nodes[top] + drop
        first = last = top
        while first > low and nodes[first] >= floor:
            first -= 1
        while last < high and nodes[last] >= floor:
            last += 1
        if not (nodes[first] >= floor or nodes[last] >= floor):
            return first, top, last
        start = low - _BLOCK if nodes[first] >= floor else high + 1
    nodes[top] = math.nan
    return top, top, top


@inner
def integrate(area: Any, width: float, tolerance: float, nodes: np.ndarray) -> tuple[float, Any]:
    """The log integral, or NaN; and a grid, with `nodes` filled as `trapezoid` would fill them."""
    a, b, c1, d1, c0, d0, nu, missing = area
    # With nothing to tie the two rates together, the ridge may have a peak at each end.
    suits = nu > 0 and min(a, b, c1, c0, d0 + d1 + missing) > _LEAST_SHAPE
    centre, scale, step = 0.0, min(width, _WIDEST), _FIRST_STEP
    for _ in range(_ATTEMPTS if suits else 0):
        origin = -step * (_MOST_NODES - 1) / 2
        first, top, last = _cover(area, (centre, scale, origin, step), tolerance, nodes)
        peak, size = nodes[top], last - first + 1
        if math.isnan(nodes[first] + nodes[last]):
            break
        summit, stretch = trapezoid.place(origin + top * step, centre, scale)
        if size < 6:
            centre, scale = summit, min(0.25 * math.exp(stretch) * scale, _WIDEST)
            continue
        for at in range(size):
            nodes[at] = nodes[first + at]
        total, rough = trapezoid.tally(nodes, size, peak, tolerance)
        if not rough:
            grid = (centre, scale, origin + first * step, step, size, peak)
            return peak + math.log(total * step * scale), grid
        step /= 1.6
    return math.nan, (centre, scale, 0.0, step, 0, 0.0)
