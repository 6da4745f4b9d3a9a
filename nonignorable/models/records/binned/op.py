"""The kernels as PyTensor operations and as threaded NumPy functions, and the making of curves."""

from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.blockwise import vectorize_node_fallback
from scipy.interpolate import CubicSpline

from nonignorable.common.threads import each, pieces
from nonignorable.models.records.binned import intercept, kernels
from nonignorable.numerics import op, special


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
    pairs, table = op._arguments(pairs, table)
    run = getattr(kernels, name)
    return _in_pieces(lambda rows: run(pairs[rows], table)[..., 0].copy(), len(pairs), len(table))


def draw_mixture(normals: np.ndarray, curves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Run `kernels.draw_mixture`."""
    normals, curves = op._arguments(normals, curves)
    uniforms = rng.random((len(normals), len(curves)))
    return _in_pieces(
        lambda rows: kernels.draw_mixture(normals[rows], curves, uniforms[rows]), *uniforms.shape
    )


def tabulate(family: np.ndarray, values: np.ndarray, arrangement: bool = False) -> np.ndarray:
    """Run `intercept.tabulate`."""
    family, values = op._arguments(family, values)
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
    family, values = op._arguments(family, values)
    result = np.empty(
        (len(values), *finish(intercept.draw_shares(family, values[:0], rng)).shape[1:])
    )

    def fill(job: tuple[slice, np.random.Generator]) -> None:
        result[job[0]] = finish(intercept.draw_shares(family, values[job[0]], job[1]))

    parts = pieces(*values.shape)
    each(fill, list(zip(parts, rng.spawn(len(parts)), strict=True)))
    return result


class _WithSlopes(Op):
    """Maps pairs of parameters (n, 2) and a table (rows, c) to values and slopes (n, rows, 3)."""

    __props__ = ("kernel",)
    gufunc_signature = "(n,k),(a,c)->(n,a,s)"

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    def make_node(self, *inputs: Any) -> Apply:
        matrices = [pt.as_tensor(matrix).astype("float64") for matrix in inputs]
        return Apply(self, matrices, [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[Any]) -> None:
        outputs[0][0] = getattr(kernels, self.kernel)(*op._arguments(*inputs))

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, Any, int]]:
        pairs, table = arguments[-1]
        return [(pairs[0], table[0], 3)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        # Only the values leave this module, so the slopes need no derivatives of their own.
        slopes = (outputs[0][:, :, 1:] * cotangents[0][:, :, 0, None]).sum(axis=1)
        return [slopes, grad_undefined(self, 1, inputs[1])]


@_vectorize_node.register(_WithSlopes)
def _vectorize(op: _WithSlopes, node: Apply, pairs: Any, table: Any) -> Any:
    if table.ndim > 2:
        return vectorize_node_fallback(op, node, pairs, table)
    values = op(pairs.reshape((-1, 2)), table)
    return [values.reshape((*tuple(pairs.shape)[:-1], table.shape[0], 3))]


@cache
def _source_version() -> int:
    """Changes with the kernels, so that PyTensor's cache never serves an older one."""
    sources = b"".join(Path(str(module.__file__)).read_bytes() for module in (kernels, special))
    return int(sha256(sources).hexdigest()[:12], 16)


@register_funcify_default_op_cache_key(_WithSlopes)
def _numba_kernel(op: _WithSlopes, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    run = getattr(kernels, op.kernel)

    @numba_njit
    def call(pairs: np.ndarray, table: np.ndarray) -> np.ndarray:
        return run(np.ascontiguousarray(pairs), np.ascontiguousarray(table))

    return call, _source_version()


def symbolic(name: str, pair: Any, table: Any) -> Any:
    """The named kernel's value for each row of the table, as a PyTensor variable."""
    return _WithSlopes(name)(pair[None, :], table)[0, :, 0]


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
