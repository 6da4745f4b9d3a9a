"""Integrating, and drawing from, a smooth density on the real line.

The trapezoid rule converges exponentially fast on such densities. Nodes are evenly spaced in s,
where x = centre + scale * K * sinh(s / K), so they spread out in the tails. Alternate nodes give
two coarser estimates, and the step is halved until those agree; the error of all the nodes
together is then about the square of their disagreement.

Each function here takes a jitted ``log_density(x, args)`` and returns a jitted routine for it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nonignorable.numerics.special import inner

NODES = 4096
"""Length of the scratch array in which a routine keeps its nodes' log densities."""

K = 3.0
_STEP = 0.9
_FIRST_REACH = 160  # nodes on each side before any halving: 1e20 scales
_CORRECTIONS = 4

type LogDensity = Callable[[float, Any], float]


@inner
def place(s: float, centre: float, scale: float) -> tuple[float, float]:
    """The point at s, and the log of dx/ds there apart from the scale."""
    grown = math.exp(s / K)
    return centre + scale * K * (grown - 1 / grown) / 2, math.log((grown + 1 / grown) / 2)


@inner
def negligible(tolerance: float) -> float:
    """The log density, relative to the peak, at which the nodes may end."""
    return math.log(tolerance) * 2 - 5.5


@inner
def tally(nodes: np.ndarray, peak: float, tolerance: float) -> tuple[float, bool]:
    """The nodes' sum relative to the peak, and whether they are too far apart to trust it."""
    total = imbalance = quarter_a = quarter_b = 0.0
    for at in range(len(nodes)):
        mass = math.exp(nodes[at] - peak)
        total += mass
        imbalance += mass if at & 1 else -mass
        signed = mass if at & 2 else -mass
        quarter_a += signed * (at & 1)
        quarter_b += signed * (1 - (at & 1))
    # The two halves can agree by an accident of phase. The four quarters cannot.
    ripple = (quarter_a**2 + quarter_b**2) / total**2
    return total, abs(imbalance) > tolerance * total or ripple**2 > tolerance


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
            total, rough = tally(nodes[:size], peak, tolerance)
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
def _running_masses(grid: Any, nodes: np.ndarray) -> np.ndarray:
    """The mass up to each cell's end, with the nodes joined by straight lines in the log."""
    size, peak = grid[4], grid[5]
    running, total = np.empty(size - 1), 0.0
    here = max(nodes[0] - peak, -60.0)
    height = math.exp(here)
    for at in range(size - 1):
        there = max(nodes[at + 1] - peak, -60.0)
        next_height = math.exp(there)
        total += (next_height - height) / (there - here) if abs(there - here) > 1e-7 else height
        running[at], here, height = total, there, next_height
    return running


@inner
def _propose(grid: Any, nodes: np.ndarray, running: np.ndarray, rng: Any) -> tuple[float, float]:
    """Draw s from the joined nodes, and give their log density there."""
    _, _, origin, step, _, peak = grid
    cell, wanted = 0, rng.random() * running[-1]
    while running[cell] < wanted:
        cell += 1
    low, high = max(nodes[cell] - peak, -60.0), max(nodes[cell + 1] - peak, -60.0)
    slope = high - low if abs(high - low) > 1e-9 else 1e-9
    within = math.log1p(rng.random() * math.expm1(slope)) / slope
    return origin + (cell + within) * step, low + slope * within


def drawer(log_density: LogDensity) -> Callable[..., float]:
    """Make ``draw(args, grid, nodes, rng)``, for the grid and nodes left by an integrator.

    The interpolated density is within a few per cent of the true one, and each Metropolis
    correction against the true one cuts what remains by as much again.
    """

    @inner
    def draw(args: Any, grid: Any, nodes: np.ndarray, rng: Any) -> float:
        kept, kept_weight, running = grid[0], -math.inf, _running_masses(grid, nodes)
        for _ in range(_CORRECTIONS + 1):
            s, interpolated = _propose(grid, nodes, running, rng)
            x, stretch = place(s, grid[0], grid[1])
            weight = log_density(x, args) + stretch - interpolated
            if -rng.standard_exponential() < weight - kept_weight:
                kept, kept_weight = x, weight
        return kept

    return draw
