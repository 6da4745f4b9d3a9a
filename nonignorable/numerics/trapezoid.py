"""Integrating, and drawing from, a smooth density on the real line.

The trapezoid rule converges exponentially fast on such densities. Nodes are evenly spaced in s,
where x = centre + scale * K * sinh(s / K), so they spread out in the tails. Alternate nodes give
two coarser estimates, and the step is halved until those agree; the error of all the nodes
together is then about the square of their disagreement.

`mode_finder` and `integrator` take a jitted ``log_density(x, args)`` and return a jitted routine.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nonignorable.numerics import lanes
from nonignorable.numerics.special import inner

NODES = 4096
"""The most nodes. A scratch array holds their log densities, and then as much room again."""

K = 3.0
_STEP = 0.9
_FIRST_REACH = 160  # nodes on each side before any halving: 1e20 scales
_MOST_BULGE = 0.4  # Nodes that pass `tally` leave a normal density one of about 0.15.

type LogDensity = Callable[[float, Any], float]


@inner
def place(s: float, centre: float, scale: float) -> tuple[float, float]:
    """The point at s, and the log of dx/ds there apart from the scale."""
    grown = math.exp(s / K)
    return centre + scale * K * (grown - 1 / grown) / 2, math.log((grown + 1 / grown) / 2)


@inner
def negligible(tolerance: float) -> float:
    """The log density, relative to the peak, at which the nodes may end."""
    return math.log(tolerance) * 2 - 4


@inner
def tally(nodes: np.ndarray, size: int, peak: float, tolerance: float) -> tuple[float, bool]:
    """The nodes' sum relative to the peak, and whether they are too far apart to trust it."""
    masses = nodes[NODES:]
    for at in range(size):
        masses[at] = lanes.exp(nodes[at] - peak)
    a = b = c = d = 0.0  # The sums of every fourth node.
    for at in range(size):
        a, b, c, d = b, c, d, a + masses[at]
    total = a + b + c + d
    # The two halves can agree by an accident of phase. The four quarters cannot.
    ripple = ((a - c) ** 2 + (b - d) ** 2) / total**2
    return total, abs(a - b + c - d) > tolerance * total or ripple**2 > tolerance


def mode_finder(log_density: LogDensity) -> Callable[..., tuple[float, float]]:
    """Make ``find(args, start, scale) -> (mode, scale)``, good to about one scale."""

    @inner
    def find(args: Any, centre: float, step: float) -> tuple[float, float]:
        middle = log_density(centre, args)
        grow = 2.0
        for _ in range(100):
            left, right = log_density(centre - step, args), log_density(centre + step, args)
            bend = 2 * middle - left - right
            if max(left, right) <= middle:
                if 0.1 < bend < 6:
                    return centre + step * (right - left) / (2 * bend), step / math.sqrt(bend)
                if bend <= 0.1 and (step > 1 or grow == 1):
                    break
                step *= min(max(1 / math.sqrt(bend + 1e-300), 0.03), 10.0)
                # Having overshot the width once, never widen again: that ends any cycle.
                grow = 1.0 if bend >= 6 else grow
                continue
            jump = math.copysign(4 * step, right - left)
            if bend > 0 and abs(right - left) < 40 * bend:
                jump = step * (right - left) / (2 * bend)
                if 0.1 < bend < 6 and abs(jump) < 1.5 * step / math.sqrt(bend):
                    return centre + jump, step / math.sqrt(bend)
            tried = log_density(centre + jump, args)
            if tried > max(left, right):
                centre, middle = centre + jump, tried
                step = max(step, abs(jump) / 2) if bend < 0.1 else step
            else:
                centre, middle = centre + math.copysign(step, right - left), max(left, right)
        return centre, step

    return find


def integrator(log_density: LogDensity) -> Callable[..., tuple[float, Any]]:
    """Make ``integrate(args, centre, scale, tolerance, reach, nodes) -> (log integral, grid)``.

    `tolerance` bounds the relative disagreement of the two coarser estimates. The nodes run at
    least `reach` from the centre, and on until the density is negligible.
    """

    @inner
    def integrate(
        args: Any, centre: float, scale: float, tolerance: float, reach: float, nodes: np.ndarray
    ) -> tuple[float, Any]:
        drop = negligible(tolerance)
        peak = nodes[_FIRST_REACH] = log_density(centre, args)
        first = last = _FIRST_REACH
        for side in (-1, 1):
            previous = nodes[_FIRST_REACH]
            for count in range(1, _FIRST_REACH + 1):
                x, stretch = place(side * count * _STEP, centre, scale)
                at = _FIRST_REACH + side * count
                value = nodes[at] = log_density(x, args) + stretch
                first, last, peak = min(first, at), max(last, at), max(peak, value)
                if value < peak + drop and value <= previous and abs(x - centre) >= reach:
                    break
                previous = value
        while nodes[first + 1] < peak + drop:
            first += 1
        while nodes[last - 1] < peak + drop:
            last -= 1
        size, origin, step = last - first + 1, (first - _FIRST_REACH) * _STEP, _STEP
        for at in range(size):
            nodes[at] = nodes[first + at]

        while True:
            total, rough = tally(nodes, size, peak, tolerance)
            if not rough or 2 * size > NODES:
                grid = (centre, scale, origin, step, size, peak)
                return peak + math.log(total * step * scale), grid
            step /= 2
            for at in range(size - 1, 0, -1):
                nodes[2 * at] = nodes[at]
            size = 2 * size - 1
            for at in range(1, size, 2):
                x, stretch = place(origin + at * step, centre, scale)
                nodes[at] = log_density(x, args) + stretch
                peak = max(peak, nodes[at])

    return integrate


@inner
def draw(grid: Any, nodes: np.ndarray, rng: Any) -> float:
    """Draw x from an integrator's nodes, joined by cubics in the log of the density.

    Straight lines between the nodes propose, and rejection adds the cubics' bulge.
    """
    centre, scale, origin, step, size, peak = grid
    logs, masses, total = nodes[:size], nodes[NODES:], 0.0
    for at in range(size):
        masses[at] = lanes.exp(logs[at] - peak)
    for at in range(size - 1):
        rise = logs[at + 1] - logs[at]
        total += (masses[at + 1] - masses[at]) / rise if abs(rise) > 1e-7 else masses[at]
        masses[at] = total
    for _ in range(1000):
        cell, wanted = 0, rng.random() * total
        while masses[cell] < wanted:
            cell += 1
        rise = min(max(logs[cell + 1] - logs[cell], -600.0), 600.0)
        u = math.log1p(rng.random() * math.expm1(rise)) / rise if rise else rng.random()
        before = logs[cell] - logs[cell - 1] if cell > 0 else rise
        after = logs[cell + 2] - logs[cell + 1] if cell < size - 2 else rise
        bulge = u * (1 - u) * ((2 - u) * (before - rise) + (1 + u) * (rise - after)) / 6
        if bulge + rng.standard_exponential() > _MOST_BULGE:
            return place(origin + (cell + u) * step, centre, scale)[0]
    return math.nan
