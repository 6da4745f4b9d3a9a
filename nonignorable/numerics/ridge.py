"""One area's three parameters integrated out along the ridge that its data cannot resolve.

Let p be the proportion, pi1 and pi0 the response rates of positives and negatives, and
t = log((1 - pi1) / (1 - pi0)). Given t, the trinomial likelihood splits into a factor in p and a
factor in the response rates, so the triple integral is a single one, over t, of the product of
two humps. The cost does not grow with the sample size.

An area is the tuple (a, b, c1, d1, c0, d0, nu, missing), for the integrand

    p^(a-1) (1-p)^(b-1) pi1^(c1-1) (1-pi1)^(d1-1) pi0^(c0-1) (1-pi0)^(d0-1)
        * (g exp(1 - g))^nu * (p (1-pi1) + (1-p) (1-pi0))^missing,      where g = pi1 / pi0.
"""

import math
from typing import Any

import numpy as np

from nonignorable.numerics import hump, sweep, trapezoid
from nonignorable.numerics.special import expit, inner, log_add, log_beta

type Area = tuple[float, float, float, float, float, float, float, float]

TOLERANCE = 0.02
"""Gives log likelihoods typically good to 1e-4, and seldom worse than 1e-2."""

FINE_TOLERANCE = 1e-4
"""Gives log likelihoods smooth enough to differentiate numerically."""

SMALLEST_SHAPE = 1e-8
LARGEST_CONCENTRATION = 1e10
"""Beyond this, rounding would cost more accuracy than treating the prior as this tight does."""

_SHORT_SUM = 60
_NEAREST, _FARTHEST = -80.0, 60.0


@inner
def workspace() -> np.ndarray:
    """Scratch space for one thread: two sides of the ridge, a hump, and remembered values."""
    return np.empty((4, trapezoid.NODES))


@inner
def in_range(a: float, b: float) -> tuple[float, float]:
    """A beta prior's shapes, moved to where the quadrature is accurate."""
    shrink = min(1.0, LARGEST_CONCENTRATION / (a + b))
    return max(a * shrink, SMALLEST_SHAPE), max(b * shrink, SMALLEST_SHAPE)


@inner
def _humps(t: float, area: Area) -> tuple[hump.Hump, hump.Hump, float]:
    """The humps at t and the log of the factor outside them.

    For t > 0 positives and negatives swap roles. The first hump is then over the log odds of
    1 - p, and the second is always over the log odds of the larger nonresponse rate.
    """
    a, b, c1, d1, c0, d0, nu, missing = area
    sign = 1.0
    if t > 0:
        a, b, c1, d1, c0, d0, sign = b, a, c0, d0, c1, d1, -1.0
    gap = -math.expm1(-abs(t))
    proportion = (a, b, missing, math.exp(-abs(t)), -abs(t), 0.0, 1.0)
    rates = (d0 + d1 + missing, c0, c1 - 1, gap, math.log(gap), nu, sign)
    return proportion, rates, -abs(t) * d1


@inner
def _position(x: float, side: float) -> float:
    """t itself on the whole line (side 0); on side -1 or 1, x is the log of t's size."""
    return x if side == 0 else side * math.exp(min(max(x, _NEAREST), _FARTHEST))


@inner
def _log_density(x: float, args: Any) -> float:
    area, tolerance, work, side = args
    t = _position(x, side)
    proportion, rates, value = _humps(t, area)
    if side != 0:
        # Next to t = 0 the density is a power of t, which may hold mass far below any float.
        power = min(area[2] + area[4], 1.0) if x < _NEAREST else -1.0
        bounded = min(max(x, _NEAREST), _FARTHEST)
        value += bounded + power * (x - bounded)
    memory, swapped = work[3], int(t > 0)
    a, b, missing, ratio = proportion[:4]
    series = math.inf
    if missing <= _SHORT_SUM:
        series = term = 1.0
        for z in range(int(missing)):
            term *= ratio * (missing - z) * (a + z) / ((z + 1) * (b + (missing - z - 1)))
            series += term
    if series < math.inf:
        first = memory[3 + swapped] + math.log(series)
    else:
        first, memory[swapped] = hump.log_integral(proportion, memory[swapped], tolerance, work[2])
    second, memory[2] = hump.log_integral(rates, memory[2], tolerance, work[2])
    return value + first + second


_find = trapezoid.mode_finder(_log_density)
_integrate = trapezoid.integrator(_log_density)
_draw = trapezoid.drawer(_log_density)


@inner
def _prepare(area: Area, work: np.ndarray) -> None:
    """Fill the workspace's memory."""
    a, b, c1, d1, c0, d0, _, missing = area
    odds = (d0 + d1 + missing) / (c0 + c1)
    memory = work[3]
    memory[0], memory[1], memory[2] = math.log(a / b), math.log(b / a), math.log(odds)
    if missing <= _SHORT_SUM:
        memory[3], memory[4] = log_beta(a, b + missing), log_beta(b, a + missing)


@inner
def _width(area: Area) -> float:
    """A guess at the width of the density of t."""
    _, _, c1, d1, c0, d0, nu, missing = area
    odds = (d0 + d1 + missing) / (c0 + c1)
    return 1 / math.sqrt(1 + (nu + 1 / (1 / (c1 + 1) + 1 / (c0 + 1))) * odds**2)


@inner
def _has_kink(area: Area) -> bool:
    """With few respondents both rates may be near zero, and then t piles up sharply at 0."""
    return area[2] + area[4] < 6


@inner
def _integrate_side(args: Any, width: float) -> tuple[float, Any]:
    area, tolerance, work, side = args
    start = reach = 0.0
    if side != 0:
        start, width = math.log(width), 1.0
    elif area[6] == 0:
        # With nothing to tie the two rates together, the ridge may have a peak at each end.
        best, reach = -math.inf, 12.0
        for step in range(-8, 9):
            value = _log_density(0.75 * step, args)
            if value > best:
                best, start = value, 0.75 * step
    centre, scale = _find(args, start, width)
    return _integrate(args, centre, min(scale, 0.9), tolerance, reach, work[int(side > 0)])


@inner
def log_integral(area: Area, tolerance: float, work: np.ndarray) -> float:
    """The log of the area's triple integral."""
    width = _width(area)
    if tolerance >= TOLERANCE:
        swept = sweep.integrate(area, width, tolerance, work[0])[0]
        if not math.isnan(swept):
            return swept
    _prepare(area, work)
    if _has_kink(area):
        below = _integrate_side((area, tolerance, work, -1.0), width)[0]
        return log_add(below, _integrate_side((area, tolerance, work, 1.0), width)[0])
    return _integrate_side((area, tolerance, work, 0.0), width)[0]


@inner
def draw(area: Area, work: np.ndarray, rng: Any) -> tuple[float, float, float, float]:
    """Draw p, pi1, pi0 and pi1 / pi0 from the area's integrand."""
    _prepare(area, work)
    width = _width(area)
    side = -1.0 if _has_kink(area) else 0.0
    mass, grid = sweep.integrate(area, width, TOLERANCE, work[0])
    if math.isnan(mass):
        mass, grid = _integrate_side((area, TOLERANCE, work, side), width)
    if side != 0:
        mass_above, grid_above = _integrate_side((area, TOLERANCE, work, 1.0), width)
        if rng.random() < expit(mass_above - mass):
            side, grid = 1.0, grid_above
    t = _position(_draw((area, TOLERANCE, work, side), grid, work[int(side > 0)], rng), side)
    proportion, rates, _ = _humps(t, area)
    log_odds = hump.draw(proportion, work[3, int(t > 0)], TOLERANCE, work[2], rng)
    v = hump.draw(rates, work[3, 2], TOLERANCE, work[2], rng)
    lower = expit(-v)
    higher = min(lower + rates[3] * expit(v), 1.0)
    log_ratio = log_add(0.0, v + rates[4])
    if t > 0:
        return expit(-log_odds), lower, higher, math.exp(-log_ratio)
    return expit(log_odds), higher, lower, math.exp(log_ratio)
