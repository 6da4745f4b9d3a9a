"""The one-dimensional integral to which an area's proportion and response rates both reduce.

A hump is the tuple (rise, fall, tilt, k, log k, nu, sign). With l = log(1 + k exp(v)) and
g = exp(sign * l), its log density on the real line is

    rise * v - (rise + fall + tilt) * log(1 + exp(v)) + tilt * l + nu * (log g - g + 1),

so `rise` and `fall` are the slopes of its two tails when nu = 0.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics import lanes, trapezoid
from nonignorable.numerics.special import inner

type Hump = tuple[float, float, float, float, float, float, float]


@lanes.inlined
def pair(t: float, ratio: float, gap: float, log_gap: float, area: Any) -> tuple[Hump, Hump]:
    """The two humps of `ridge` at t, given exp(-|t|) and its gap below one.

    For t > 0 positives and negatives swap roles. The first hump is then over the log odds of
    1 - p, and the second is always over the log odds of the larger nonresponse rate.
    """
    a, b, c1, d1, c0, d0, nu, missing = area
    sign = 1.0
    if t > 0:
        a, b, c1, c0, sign = b, a, c0, c1, -1.0
    rates = (d0 + d1 + missing, c0, c1 - 1, gap, log_gap, nu, sign)
    return (a, b, missing, ratio, -abs(t), 0.0, 1.0), rates


@lanes.inlined
def rough_odds(hump: Hump) -> float:
    """exp(v) at the mode, but for the term in nu: the root of a quadratic."""
    rise, fall, tilt, k = hump[0], hump[1], hump[2], hump[3]
    linear = rise * k - fall - tilt * (1 - k)
    root = math.sqrt(linear * linear + 4 * rise * fall * k) + abs(linear)
    return (root if linear > 0 else 2 * rise) / (2 * fall * k if linear > 0 else root)


@lanes.inlined
def log_density(v: float, hump: Hump) -> float:
    """The hump's log density at v, with no overflow or cancellation however far out that is."""
    rise, fall, tilt, _, log_k, nu, sign = hump
    w, above, below = v + log_k, max(v, 0.0), min(v, 0.0)
    small = lanes.exp(-min(abs(w), 500.0))
    bend, bend_k = lanes.log1p(lanes.exp(-abs(v))), lanes.log1p(small)
    value = rise * below - fall * above - (rise + fall) * bend
    value += tilt * (max(below + log_k, -above) + (bend_k - bend))
    excess = 1 / small if w > 0 else small
    return value + nu * sign * (max(w, 0.0) + bend_k - excess / (1.0 if sign > 0 else 1 + excess))


@lanes.inlined
def derivatives(odds: float, hump: Hump) -> tuple[float, float, float, float]:
    """The log density's first four derivatives in v, where exp(v) is `odds`."""
    rise, fall, tilt, k, _, nu, sign = hump
    excess = k * odds
    rest, rest_k = 1 / (1 + odds), 1 / (1 + excess)
    a1, b1 = odds * rest, excess * rest_k
    a2, b2 = a1 * rest, b1 * rest_k
    a3, b3 = a2 * (rest - a1), b2 * (rest_k - b1)
    a4, b4 = a2 * (1 - 6 * a2), b2 * (1 - 6 * b2)
    total = rise + fall + tilt
    slope = tilt - nu * (excess if sign > 0 else b1)
    bend = -nu * (1 + excess if sign > 0 else rest_k)
    return (
        rise - total * a1 + slope * b1,
        -total * a2 + slope * b2 + bend * b1 * b1,
        -total * a3 + slope * b3 + bend * b1 * (3 * b2 + sign * b1 * b1),
        -total * a4
        + slope * b4
        + bend * (4 * b1 * b3 + 3 * b2 * b2 + b1**2 * (6 * sign * b2 + b1**2)),
    )


@inner
def _mode(hump: Hump) -> tuple[float, float, float, float, float]:
    """Newton's method inside a shrinking bracket. Returns a point by the mode and its slopes."""
    low, high, odds = -200.0, 200.0, rough_odds(hump)
    v = math.log(odds) if 1e-40 < odds < 1e40 else 0.0
    for _ in range(200):
        d1, d2, d3, d4 = derivatives(math.exp(v), hump)
        if d1 * d1 < -1e-4 * d2 or high - low < 1e-9:
            break
        if d1 > 0:
            low = v
        else:
            high = v
        step = -d1 / d2 if d2 < 0 else math.copysign(2.0, d1)
        v += min(max(step, -2.0), 2.0)
        if not low < v < high:
            v = (low + high) / 2
    return v, d1, d2, d3, d4


_integrate = trapezoid.integrator(trapezoid.filler(log_density, lanes.BLOCK), lanes.BLOCK)


@lanes.inlined
def laplace(
    d1: float, d2: float, d3: float, d4: float, hump: Hump, tolerance: float
) -> tuple[float, float, bool]:
    """From derivatives by the mode: Laplace's first correction, the curvature, and if they will do.

    The error left is of the order of that correction's terms squared, like the trapezoid rule's.
    """
    shift = -d1 / d2
    curvature = -(d2 + d3 * shift)
    variance = 1 / curvature
    kurtosis = d4 * variance * variance / 8
    skew = 5 / 24 * (d3 * variance) * (d3 * variance) * variance
    # Derivatives at the mode say nothing of a long flat tail, unless the hump towers over it.
    towers = (d2 < -40) | ((d2 < -4) & (hump[0] > 3) & (hump[1] + hump[5] > 3))
    good = towers & (curvature > 0) & (skew + abs(kurtosis) < 2 * tolerance)
    return d1 * shift / 2 + skew + kurtosis, curvature, good


@inner
def _tabulate(hump: Hump, v: float, d2: float, tolerance: float, nodes: np.ndarray) -> Any:
    return _integrate(hump, v, 1 / math.sqrt(max(-d2, 0.0) + 1.0), tolerance, 0.0, nodes)


@inner
def log_integral(hump: Hump, tolerance: float, nodes: np.ndarray) -> float:
    """The log of the hump's integral."""
    v, d1, d2, d3, d4 = _mode(hump)
    correction, curvature, good = laplace(d1, d2, d3, d4, hump, tolerance)
    if good:
        return log_density(v, hump) + 0.5 * math.log(2 * math.pi / curvature) + correction
    return _tabulate(hump, v, d2, tolerance, nodes)[0]


@inner
def draw(hump: Hump, tolerance: float, nodes: np.ndarray, rng: Any) -> float:
    """Draw v. A hump that is nearly normal lies under a logistic curve, so rejection will do."""
    v, d1, d2, d3, d4 = _mode(hump)
    if not laplace(d1, d2, d3, d4, hump, tolerance)[2]:
        grid = _tabulate(hump, v, d2, tolerance / trapezoid.CLOSER, nodes)[1]
        return trapezoid.draw(grid, nodes, rng)
    mode, scale = v - d1 / d2, 0.8 / math.sqrt(-d2)
    top = log_density(mode, hump)
    for _ in range(1000):
        u = rng.random()
        v = mode + scale * math.log(u / (1 - u))
        if 4 * u * (1 - u) * rng.random() < math.exp(log_density(v, hump) - top):
            return v
    return math.nan
