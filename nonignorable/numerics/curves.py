"""Likelihoods of one number, tabulated once, and a normal prior on that number summed out.

A curve is a log likelihood of one number, stored as a cubic spline in a row of a table: the
centre, the reach on either side, then four coefficients for each piece. The knots are spaced
quadratically, closest at the centre. Beyond its reach a curve runs straight but never rises: a
likelihood is bounded, and the least rise would make an infinite sd the likeliest.

These are kernels because NUTS calls `normal_mixture` from compiled code. For 12 areas and 4,000
settings it takes 0.04 s and the draws 0.09 s, where a fixed grid on SciPy's spline takes 0.28 s.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.interpolate import CubicSpline

from nonignorable.common.threads import pieces
from nonignorable.numerics import op
from nonignorable.numerics.special import inner, kernel

_NEGLIGIBLE = 17.0
_MOST_NODES = 4000


def fit_curves(
    height: Callable[[np.ndarray], np.ndarray], centres: np.ndarray, reach: float, half: int
) -> np.ndarray:
    """The curves through `height`, a function of values (n, rows), in `half` pieces a side."""
    steps = np.arange(-half, half + 1) / half
    knots = reach * steps * np.abs(steps)
    spline = CubicSpline(knots, height(centres + knots[:, None]))
    coefficients = spline.c.T.reshape(len(centres), -1)
    return np.column_stack([centres, np.full(len(centres), reach), coefficients])


def heights(curves: Any, at: Any) -> Any:
    """Each curve's height at a point of its own, in plain PyTensor, for any of its backends."""
    half, reach, away = (curves.shape[1] - 2) // 8, curves[:, 1], at - curves[:, 0]
    inside = pt.clip(away, -reach, reach)
    piece = pt.minimum(pt.floor(half * pt.sqrt(pt.abs(inside) / reach)), half - 1).astype("int64")
    piece = pt.clip(pt.where(inside >= 0, piece, -piece - 1), -half, half - 1)
    t = inside - reach * (piece * pt.abs(piece)) / half**2
    start = pt.arange(curves.shape[0]) * curves.shape[1] + 2 + 4 * (half + piece)
    a, b, c, d = (curves.ravel()[start + k] for k in range(4))
    beyond = ((3 * a * t + 2 * b) * t + c) * (away - inside)
    return ((a * t + b) * t + c) * t + d + pt.minimum(beyond, 0)


@inner
def _read(curves: np.ndarray, row: int, x: float) -> tuple[float, float, float]:
    """A curve's height, slope and second derivative."""
    half, reach = (curves.shape[1] - 2) // 8, curves[row, 1]
    away = x - curves[row, 0]
    inside = away if abs(away) < reach else math.copysign(reach, away)
    piece = min(int(half * math.sqrt(abs(inside) / reach)), half - 1)
    piece = piece if inside >= 0 else -piece - 1
    t, at = inside - reach * piece * abs(piece) / (half * half), 2 + 4 * (half + piece)
    a, b, c, d = curves[row, at], curves[row, at + 1], curves[row, at + 2], curves[row, at + 3]
    slope = (3 * a * t + 2 * b) * t + c
    bend = 6 * a * t + 2 * b
    if inside != away:
        slope, bend = (slope if slope * away < 0 else 0.0), 0.0
    return ((a * t + b) * t + c) * t + d + slope * (away - inside), slope, bend


@inner
def _peak(curves: np.ndarray, row: int, mean: float, sd: float) -> tuple[float, float, float]:
    """For curve(mean + sd z) - z^2 / 2: about its mode, its height there, and a step in z."""
    _, slope, bend = _read(curves, row, curves[row, 0])
    information = max(-bend, 0.0)
    z = sd * (slope + information * (curves[row, 0] - mean)) / (1 + sd * sd * information)
    best, top, move, precision = z, -math.inf, 0.0, 1.0
    for _ in range(60):
        height, slope, bend = _read(curves, row, mean + sd * z)
        if height - z * z / 2 >= top:
            best, top, precision = z, height - z * z / 2, 1 + sd * sd * max(-bend, 0.0)
            move = (sd * slope - z) / precision
        else:
            move /= 2
        if not move * move * precision > 0.01:
            break
        z = best + move
    # A curve can turn a corner within a unit or two, however flat it is at the mode.
    step = max(min(0.9 / math.sqrt(precision), 1.5 / sd), 0.01 / math.sqrt(precision))
    return best, top, step


@kernel
def normal_mixture(normals: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """log E exp(curve(x)), and its slopes, for x normal with each (mean, sd). sd may be 0."""
    result = np.zeros((len(normals), len(curves), 3))
    for at in range(len(normals)):
        mean, sd = normals[at, 0], normals[at, 1]
        for row in range(len(curves)):
            if sd == 0:
                result[at, row, 0], result[at, row, 1], _ = _read(curves, row, mean)
                continue
            mode, top, step = _peak(curves, row, mean, sd)
            total = by_mean = by_sd = 0.0
            for side in (-1, 1):
                for node in range(side > 0, _MOST_NODES):
                    z = mode + side * node * step
                    height, slope, _ = _read(curves, row, mean + sd * z)
                    drop = top - height + z * z / 2
                    if not drop < _NEGLIGIBLE:
                        break
                    mass = math.exp(-drop)
                    total += mass
                    by_mean += mass * slope
                    by_sd += mass * slope * z
            result[at, row, 0] = top + math.log(total * step / math.sqrt(2 * math.pi))
            result[at, row, 1], result[at, row, 2] = by_mean / total, by_sd / total
    return result


@kernel
def mixture_quantiles(normals: np.ndarray, curves: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Quantiles of x under the normal times exp(curve), with the log density in short chords."""
    result = np.empty(uniforms.shape)
    drops, masses = np.empty(2 * _MOST_NODES), np.empty(2 * _MOST_NODES)
    for at in range(len(normals)):
        mean, sd = normals[at, 0], normals[at, 1]
        for row in range(len(curves)):
            mode, top, step = _peak(curves, row, mean, sd)
            step /= 3
            first = last = _MOST_NODES
            for side in (-1, 1):
                for node in range(side > 0, _MOST_NODES):
                    z, place = mode + side * node * step, _MOST_NODES + side * node
                    drops[place] = top - _read(curves, row, mean + sd * z)[0] + z * z / 2
                    first, last = min(first, place), max(last, place)
                    if not drops[place] < _NEGLIGIBLE - 3:
                        break
            total, here = 0.0, math.exp(-drops[first])
            for place in range(first, last):
                rise, there = drops[place] - drops[place + 1], math.exp(-drops[place + 1])
                masses[place] = (there - here) / rise if abs(rise) > 1e-7 else here
                total, here = total + masses[place], there
            where, place = uniforms[at, row] * total, first
            while place < last - 1 and where > masses[place]:
                where, place = where - masses[place], place + 1
            rise, part = drops[place] - drops[place + 1], min(where / masses[place], 1 - 1e-15)
            if abs(rise) > 1e-7:
                part = math.log1p(part * math.expm1(min(rise, 700.0))) / min(rise, 700.0)
            result[at, row] = mean + sd * (mode + (place - _MOST_NODES + part) * step)
    return result


def draw_mixture(normals: np.ndarray, curves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw x for each (mean, sd) and curve."""
    x, table, levels = op.plain_arrays(normals, curves, rng.random((len(normals), len(curves))))
    return op.in_pieces(
        lambda at: mixture_quantiles(x[at], table, levels[at]), pieces(*levels.shape)
    )
