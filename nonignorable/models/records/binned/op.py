"""The kernels as PyTensor operations and as threaded NumPy functions, and the making of curves."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.interpolate import CubicSpline

from nonignorable.common.threads import each, pieces
from nonignorable.models.records.binned import intercept, kernels
from nonignorable.numerics import op


def make_curves(
    height: Callable[[np.ndarray], np.ndarray], centres: np.ndarray, reach: float, half: int
) -> np.ndarray:
    """The curves through `height`, a function of values (n, rows), in `half` pieces a side."""
    steps = np.arange(-half, half + 1) / half
    knots = reach * steps * np.abs(steps)
    spline = CubicSpline(knots, height(centres + knots[:, None]))
    coefficients = spline.c.T.reshape(len(centres), -1)
    return np.column_stack([centres, np.full(len(centres), reach), coefficients])


def _in_pieces(run: Callable[[slice], np.ndarray], rows: int, width: int) -> np.ndarray:
    empty = run(slice(0))  # Any compiling happens here, where Ctrl-C can stop it.
    return np.concatenate([empty, *each(run, pieces(rows, width, 20_000))])


def evaluate(name: str, pairs: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The named kernel's values, by pair of parameters and row of the table."""
    pairs, table = op.plain_arrays(pairs, table)
    run = getattr(kernels, name)
    return _in_pieces(lambda rows: run(pairs[rows], table)[..., 0].copy(), len(pairs), len(table))


def draw_mixture(normals: np.ndarray, curves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Run `kernels.draw_mixture`."""
    normals, curves = op.plain_arrays(normals, curves)
    uniforms = rng.random((len(normals), len(curves)))
    return _in_pieces(
        lambda rows: kernels.draw_mixture(normals[rows], curves, uniforms[rows]), *uniforms.shape
    )


def tabulate(family: np.ndarray, values: np.ndarray, arrangement: bool = False) -> np.ndarray:
    """Run `intercept.tabulate`."""
    family, values = op.plain_arrays(family, values)
    return _in_pieces(
        lambda rows: intercept.tabulate(family, values[rows], arrangement), *values.shape
    )


def draw_shares(
    family: np.ndarray,
    values: np.ndarray,
    rng: np.random.Generator,
    finish: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Run `intercept.draw_shares` in pieces, and keep what `finish` makes of each."""
    family, values = op.plain_arrays(family, values)
    result = np.empty(
        (len(values), *finish(intercept.draw_shares(family, values[:0], rng)).shape[1:])
    )

    def fill(job: tuple[slice, np.random.Generator]) -> None:
        result[job[0]] = finish(intercept.draw_shares(family, values[job[0]], job[1]))

    parts = pieces(*values.shape)
    each(fill, list(zip(parts, rng.spawn(len(parts)), strict=True)))
    return result


def read(curves: Any, at: Any) -> Any:
    """Each curve's height at a point of its own, in plain PyTensor."""
    half, reach, away = (curves.shape[1] - 2) // 8, curves[:, 1], at - curves[:, 0]
    inside = pt.clip(away, -reach, reach)
    piece = pt.minimum(pt.floor(half * pt.sqrt(pt.abs(inside) / reach)), half - 1).astype("int64")
    piece = pt.clip(pt.where(inside >= 0, piece, -piece - 1), -half, half - 1)
    t = inside - reach * (piece * pt.abs(piece)) / half**2
    start = pt.arange(curves.shape[0]) * curves.shape[1] + 2 + 4 * (half + piece)
    a, b, c, d = (curves.ravel()[start + k] for k in range(4))
    beyond = ((3 * a * t + 2 * b) * t + c) * (away - inside)
    return ((a * t + b) * t + c) * t + d + pt.minimum(beyond, 0)
