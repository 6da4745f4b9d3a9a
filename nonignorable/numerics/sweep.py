"""The ridge integral of an area with enough data, with a block of nodes computed at once.

It is the integral of `ridge`, with Laplace's approximation for both humps. Where that would not be
accurate it gives up, and `ridge` takes the nodes one at a time, at several times the cost.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics import hump, lanes, trapezoid
from nonignorable.numerics.special import inner

_BLOCK, _NEWTON_STEPS = lanes.BLOCK, 6
_LEAST_SHAPE = 6.0
_WIDEST = 0.7  # However long its tails, the density bends within a unit of t = 0.

# Where the scratch array keeps each figure of a block. Fixed places show that none overlap.
_VALUE, _T, _RATIO, _ODDS, _CURVATURE = range(0, 5 * _BLOCK, _BLOCK)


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
def _fill(args: Any, grid: Any, work: np.ndarray) -> None:
    """Fill in a block's log densities. Short loops without branches are what run in lanes."""
    area, tolerance = args
    for at in range(_BLOCK):
        work[_T + at], stretch = trapezoid.place(grid, at)
        work[_CURVATURE + at] = 1 / (stretch * stretch)  # Its root will divide.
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


_integrate = trapezoid.integrator(_fill, _BLOCK, 0.7)


@inner
def integrate(area: Any, width: float, tolerance: float, nodes: np.ndarray) -> tuple[float, Any]:
    """The log integral, or NaN; and a grid, as `trapezoid` gives them."""
    a, b, c1, d1, c0, d0, nu, missing = area
    # With nothing to tie the two rates together, the ridge may have a peak at each end.
    if nu == 0 or min(a, b, c1, c0, d0 + d1 + missing) <= _LEAST_SHAPE:
        return math.nan, (0.0, 0.0, 0.0, 0.0, 0)
    # The tails fall at the rates d0 and d1, so a low one can still be long enough to matter.
    strict = tolerance * math.sqrt(min(d0, d1, 1.0))
    return _integrate((area, tolerance), 0.0, min(width, _WIDEST), strict, 0.0, nodes)
