"""Integrating, and drawing from, a smooth density on the real line.

The trapezoid rule converges exponentially fast on such densities. Nodes are evenly spaced in s,
where x = centre + scale * K * sinh(s / K), so they spread out in the tails. Alternate nodes give
two coarser estimates, and the step is halved until those agree; the error of all the nodes
together is then about the square of their disagreement.

SciPy's rules cannot be called from compiled code, and an area needs dozens of these integrals in a
few microseconds. `mode_finder`, `filler` and `integrator` each make a jitted routine.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nonignorable.numerics import lanes
from nonignorable.numerics.special import inner

NODES = 4096
"""The most nodes. A scratch array holds their log densities, and then as much room again."""

CLOSER = 20.0
"""How much tighter a tolerance an irregular density needs for `draw` than for its integral."""

_K = 3.0
_SIDE = 160  # Nodes on each side before any halving: 1e20 scales.
_MOST_BULGE = 0.4  # Nodes that pass `_tally` leave a normal density one of about 0.15.

type LogDensity = Callable[[float, Any], float]


@lanes.inlined
def place(grid: Any, at: float) -> tuple[float, float]:
    """The x of a node of the grid (centre, scale, first s, step), and dx/ds over the scale."""
    grown = lanes.exp((grid[2] + at * grid[3]) / _K)
    return grid[0] + grid[1] * _K * (grown - 1 / grown) / 2, (grown + 1 / grown) / 2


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


def filler(log_density: LogDensity, block: int) -> Callable[..., None]:
    """Make ``fill(args, grid, into)``, which gives the log density of s at a `block` of nodes."""

    @inner
    def fill(args: Any, grid: Any, into: np.ndarray) -> None:
        for at in range(block):
            x, stretch = place(grid, at)
            into[at] = log_density(x, args) + lanes.log(stretch)

    return fill


@inner
def _trim(nodes: np.ndarray, first: int, last: int, floor: float) -> tuple[int, int]:
    """Keep the nodes that matter and one more at each end. Returns the first, and their number."""
    while first + 1 < last and not nodes[first + 1] >= floor:
        first += 1
    while last - 1 > first and not nodes[last - 1] >= floor:
        last -= 1
    for at in range(last - first + 1):
        nodes[at] = nodes[first + at]
    return first, last - first + 1


@inner
def _tally(nodes: np.ndarray, size: int, peak: float, tolerance: float) -> tuple[float, bool]:
    """The nodes' sum relative to the peak, and whether they are too far apart to trust it."""
    masses = nodes[NODES:]
    for at in range(size):
        masses[at] = math.nan if math.isnan(nodes[at]) else lanes.exp(nodes[at] - peak)
    a = b = c = d = 0.0  # The sums of every fourth node.
    for at in range(size):
        a, b, c, d = b, c, d, a + masses[at]
    total = a + b + c + d
    # The two halves can agree by an accident of phase. The four quarters cannot.
    ripple = ((a - c) ** 2 + (b - d) ** 2) / total**2
    return total, abs(a - b + c - d) > tolerance * total or ripple**2 > tolerance


def integrator(fill: Callable[..., None], block: int, spacing: float = 0.9) -> Callable[..., Any]:
    """Make ``integrate(args, centre, scale, tolerance, reach, nodes) -> (log integral, grid)``.

    `tolerance` bounds the relative disagreement of the two coarser estimates. The nodes run at
    least `reach` from the centre, and on until the density is negligible or NaN.
    """

    @inner
    def integrate(
        args: Any, centre: float, scale: float, tolerance: float, reach: float, nodes: np.ndarray
    ) -> tuple[float, Any]:
        least = _K * math.asinh(reach / (_K * scale)) / spacing if reach else 0.0
        drop, peak, fresh = 2 * math.log(tolerance) - 4, -math.inf, nodes[NODES:]
        # A node lies at the centre. Otherwise the two halves of a symmetric density always agree.
        origin, step = -_SIDE * spacing, spacing
        start = low = high = _SIDE - block // 2
        while start >= 0:
            fill(args, (centre, scale, origin + start * step, step), fresh)
            for at in range(block):
                nodes[start + at], peak = fresh[at], fresh[at] if fresh[at] > peak else peak
            low, high = min(low, start), max(high, start + block - 1)
            left = nodes[low] > min(nodes[low + 1], peak + drop) or _SIDE - low < least
            right = nodes[high] > min(nodes[high - 1], peak + drop) or high - _SIDE < least
            start = high + 1 if right and high < 2 * _SIDE else low - block if left else -1

        while True:
            low, size = _trim(nodes, low, high, peak + drop)
            origin += low * step
            total, rough = _tally(nodes, size, peak, tolerance)
            if not rough or 2 * size > NODES:
                return peak + math.log(total * step * scale), (centre, scale, origin, step, size)
            for at in range(size - 1, 0, -1):
                nodes[2 * at] = nodes[at]
            for start in range(0, size - 1, block):
                fill(args, (centre, scale, origin + (start + 0.5) * step, step), fresh)
                for at in range(min(block, size - 1 - start)):
                    nodes[2 * (start + at) + 1], peak = fresh[at], max(peak, fresh[at])
            low, high, step = 0, 2 * size - 2, step / 2

    return integrate


@inner
def draw(grid: Any, nodes: np.ndarray, rng: Any) -> float:
    """Draw x from an integrator's nodes, joined by cubics in the log of the density.

    Straight lines between the nodes propose, and rejection adds the cubics' bulge.
    """
    size = grid[4]
    logs, masses, total = nodes[:size], nodes[NODES:], 0.0
    peak = logs.max()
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
            return place(grid, cell + u)[0]
    return math.nan
