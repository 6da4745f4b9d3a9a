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
    """Scratch space for one thread: the nodes of the ridge's two sides, and those of a hump."""
    return np.empty((3, 2 * trapezoid.NODES))


@inner
def in_range(a: float, b: float) -> tuple[float, float]:
    """A beta prior's shapes, moved to where the quadrature is accurate."""
    shrink = min(1.0, LARGEST_CONCENTRATION / (a + b))
    return max(a * shrink, SMALLEST_SHAPE), max(b * shrink, SMALLEST_SHAPE)


@inner
def _humps(t: float, area: Area) -> tuple[hump.Hump, hump.Hump]:
    gap = -math.expm1(-abs(t))
    return hump.pair(t, math.exp(-abs(t)), gap, math.log(gap), area)


@inner
def _position(x: float, side: float) -> float:
    """t itself on the whole line (side 0); on side -1 or 1, x is the log of t's size."""
    return x if side == 0 else side * math.exp(min(max(x, _NEAREST), _FARTHEST))


@inner
def _log_density(x: float, args: Any) -> float:
    area, tolerance, work, side = args
    t = _position(x, side)
    proportion, rates = _humps(t, area)
    value = -abs(t) * (area[5] if t > 0 else area[3])
    if side != 0:
        # Next to t = 0 the density is a power of t, which may hold mass far below any float.
        power = min(area[2] + area[4], 1.0) if x < _NEAREST else -1.0
        bounded = min(max(x, _NEAREST), _FARTHEST)
        value += bounded + power * (x - bounded)
    a, b, missing, ratio = proportion[:4]
    series = math.inf
    if missing <= _SHORT_SUM:  # The first hump's integral is then a short sum of beta functions.
        series = term = 1.0
        for z in range(int(missing)):
            term *= ratio * (missing - z) * (a + z) / ((z + 1) * (b + (missing - z - 1)))
            series += term
    if series < math.inf:
        value += log_beta(a, b + missing) + math.log(series)
    else:
        value += hump.log_integral(proportion, tolerance, work[2])
    return value + hump.log_integral(rates, tolerance, work[2])


_find = trapezoid.mode_finder(_log_density)
_integrate = trapezoid.integrator(trapezoid.filler(_log_density, 2), 2)


@inner
def _width(area: Area) -> float:
    """A guess at the width of the density of t."""
    _, _, c1, d1, c0, d0, nu, missing = area
    odds = (d0 + d1 + missing) / (c0 + c1)
    return 1 / math.sqrt(1 + (nu + 1 / (1 / (c1 + 1) + 1 / (c0 + 1))) * odds**2)


@inner
def _integrate_side(args: Any, width: float, tolerance: float) -> tuple[float, Any]:
    area, _, work, side = args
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
def integrate(area: Area, tolerance: float, work: np.ndarray, closer: float) -> tuple[float, Any]:
    """The log of the area's triple integral, and what `draw` needs besides the workspace.

    That is the chance that t > 0, or NaN if the line is in one piece, and the pieces' grids.
    An irregular density of t gets a tolerance that is `closer` times as tight.
    """
    width = _width(area)
    if tolerance > FINE_TOLERANCE:
        mass, grid = sweep.integrate(area, width, tolerance, work[0])
        if not math.isnan(mass):
            return mass, (math.nan, grid, grid)
    # With few respondents both rates may be near zero, and then t piles up sharply at 0.
    kinked = area[2] + area[4] < 6
    strict = tolerance / closer
    mass, grid = _integrate_side((area, tolerance, work, -1.0 if kinked else 0.0), width, strict)
    if not kinked:
        return mass, (math.nan, grid, grid)
    mass_above, grid_above = _integrate_side((area, tolerance, work, 1.0), width, strict)
    return log_add(mass, mass_above), (expit(mass_above - mass), grid, grid_above)


@inner
def draw(area: Area, pieces: Any, work: np.ndarray, rng: Any) -> tuple[float, float, float, float]:
    """Draw p, pi1, pi0 and pi1 / pi0 from the integrand that `integrate` last tabulated."""
    above, grid, grid_above = pieces
    side = 0.0 if math.isnan(above) else 1.0 if rng.random() < above else -1.0
    t = _position(trapezoid.draw(grid_above if side > 0 else grid, work[int(side > 0)], rng), side)
    proportion, rates = _humps(t, area)
    log_odds = hump.draw(proportion, TOLERANCE, work[2], rng)
    v = hump.draw(rates, TOLERANCE, work[2], rng)
    lower = expit(-v)
    higher = min(lower + rates[3] * expit(v), 1.0)
    log_ratio = log_add(0.0, v + rates[4])
    if t > 0:
        return expit(-log_odds), lower, higher, math.exp(-log_ratio)
    return expit(log_odds), higher, lower, math.exp(log_ratio)
