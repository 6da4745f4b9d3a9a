"""Cholesky factors of sparse matrices that differ only in their diagonal, with gradients.

SciPy's SuperLU chooses the order of elimination. Its factorisation is not used, because it has no
gradient, cannot be called from a compiled density, and repeats the symbolic work at every call.

Each function takes NumPy arrays or PyTensor variables, and returns the same kind. Vectors keep the
matrix's own order, and only the factor's entries are stored in the order of elimination.
"""

from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.linalg import splu

from nonignorable.numerics.op import Kernel
from nonignorable.numerics.special import fast_kernel, kernel


class Pattern(NamedTuple):
    """Where a factor has entries. The indices are unsigned, so that Numba need not wrap them."""

    starts: Any
    """Where each column begins. Its first entry is on the diagonal."""
    rows: Any
    """Each entry's row."""
    firsts: Any
    """Where each column's `updates` begin."""
    updates: Any
    """The runs of entries, in earlier columns, that are subtracted from a column."""


def analyse(matrix: sparse.csr_array) -> tuple[Pattern, np.ndarray]:
    """The pattern of a positive semidefinite matrix's factor, and the matrix's entries in it."""
    size = matrix.shape[0]
    definite = (matrix + sparse.eye_array(size)).tocsc()
    rank = splu(definite, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
    order = np.argsort(rank)
    upper = sparse.triu(definite[order][:, order], format="csr")
    filled = [set(row.tolist()) for row in np.split(upper.indices, upper.indptr[1:-1])]
    for at, column in enumerate(filled):
        if later := column - {at}:
            filled[min(later)] |= later
    lengths = [len(column) for column in filled]
    starts, columns = np.cumsum([0, *lengths]), np.repeat(np.arange(size), lengths)
    rows = np.concatenate([sorted(column) for column in filled])
    below = np.flatnonzero(rows != columns)
    below = below[np.argsort(rows[below], kind="stable")]
    firsts = np.searchsorted(rows[below], np.arange(size + 1))
    updates = np.column_stack([below, starts[columns[below] + 1]])
    pattern = Pattern(*(part.astype(np.uint32) for part in (starts, order[rows], firsts, updates)))
    return pattern, np.asarray(matrix[order[rows], order[columns]], dtype=float)


@fast_kernel
def factor_kernel(
    added: Any, entries: Any, starts: Any, rows: Any, firsts: Any, updates: Any
) -> Any:
    lower, work = np.empty(len(entries)), np.empty(len(added))
    for column in range(len(added)):
        start, end = starts[column], starts[column + 1]
        for at in range(start, end):
            work[rows[at]] = entries[at]
        work[rows[start]] += added[rows[start]]
        for run in range(firsts[column], firsts[column + 1]):
            multiple = lower[updates[run, 0]]
            for at in range(updates[run, 0], updates[run, 1]):
                work[rows[at]] -= multiple * lower[at]
        inverse = 1 / np.sqrt(work[rows[start]])
        for at in range(start, end):
            lower[at] = work[rows[at]] * inverse
    return lower


@fast_kernel
def _unfactor(cotangent: Any, lower: Any, starts: Any, rows: Any, firsts: Any, updates: Any) -> Any:
    """`factor_kernel` in reverse: the gradient in the diagonal that was added."""
    slopes, work, found = cotangent.copy(), np.empty(len(starts) - 1), np.empty(len(starts) - 1)
    for column in range(len(work) - 1, -1, -1):
        start, end = starts[column], starts[column + 1]
        inverse, total = 1 / lower[start], 0.0
        for at in range(start, end):
            work[rows[at]] = slopes[at] * inverse
            total += slopes[at] * lower[at]
        work[rows[start]] -= total * inverse**2 / 2
        found[rows[start]] = work[rows[start]]
        for run in range(firsts[column], firsts[column + 1]):
            multiple, total = lower[updates[run, 0]], 0.0
            for at in range(updates[run, 0], updates[run, 1]):
                slope = work[rows[at]]
                total += slope * lower[at]
                slopes[at] -= multiple * slope
            slopes[updates[run, 0]] -= total
    return found


@kernel
def solve_kernel(lower: Any, right: Any, starts: Any, rows: Any, transposed: bool) -> Any:
    found = right.copy()
    if transposed:
        for column in range(len(found) - 1, -1, -1):
            start, total = starts[column], 0.0
            for at in range(start + np.uint32(1), starts[column + 1]):
                total += lower[at] * found[rows[at]]
            found[rows[start]] = (found[rows[start]] - total) / lower[start]
    else:
        for column in range(len(found)):
            start = starts[column]
            value = found[rows[start]] / lower[start]
            for at in range(start, starts[column + 1]):
                found[rows[at]] -= lower[at] * value
            found[rows[start]] = value
    return found


@kernel
def _outer(left: Any, right: Any, starts: Any, rows: Any) -> Any:
    """The entries of an outer product that lie in the pattern."""
    found = np.empty(len(rows))
    for column in range(len(left)):
        value = right[rows[starts[column]]]
        for at in range(starts[column], starts[column + 1]):
            found[at] = left[rows[at]] * value
    return found


@kernel
def totals_kernel(values: Any, groups: Any) -> Any:
    sums, found = np.zeros(len(values)), np.empty(len(values))
    for at in range(len(values)):
        sums[groups[at]] += values[at]
    for at in range(len(values)):
        found[at] = sums[groups[at]]
    return found


def _call(function: Any, inputs: Any, free: int = 0, gradient: Any = None, *options: Any) -> Any:
    if not any(isinstance(value, Variable) for value in inputs):
        return function(*map(np.ascontiguousarray, inputs), *options)
    return Kernel(function, [value.ndim for value in inputs], [1], free, gradient, options)(*inputs)


def _factor_slopes(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    return [_call(_unfactor, [cotangent, outputs[0], *inputs[2:]])]


def _solve_slopes(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    (lower, _, *pattern), (transposed,) = inputs, op.options
    back = solve(lower, cotangent, pattern, not transposed)
    pair = (outputs[0], -back) if transposed else (-back, outputs[0])
    return [_call(_outer, [*pair, *pattern]), back]


def _totals_slopes(op: Kernel, inputs: Any, outputs: Any, cotangent: Any) -> list[Any]:
    return [totals(cotangent, inputs[1])]


def factor(entries: Any, added: Any, pattern: Pattern) -> Any:
    """The entries of L, where L L' is the matrix with `added` on its diagonal."""
    return _call(factor_kernel, [added, entries, *pattern], 1, _factor_slopes)


def solve(lower: Any, right: Any, pattern: Any, transposed: bool = False) -> Any:
    """The x for which L x, or else L' x, equals `right`."""
    return _call(solve_kernel, [lower, right, *pattern[:2]], 2, _solve_slopes, transposed)


def totals(values: Any, groups: Any) -> Any:
    """For each value, the sum over its group."""
    return _call(totals_kernel, [values, groups], 1, _totals_slopes)


def half_log_determinant(lower: Any, pattern: Pattern) -> Any:
    """Half the log determinant of L L'."""
    return np.log(lower[pattern.starts[:-1]]).sum()


def inverse_diagonal(lower: np.ndarray, pattern: Pattern) -> np.ndarray:
    """The diagonal of the inverse of L L', which is the gradient of its log determinant."""
    cotangent, diagonal = np.zeros(len(lower)), pattern.starts[:-1]
    cotangent[diagonal] = 2 / lower[diagonal]
    return _call(_unfactor, [cotangent, lower, *pattern])
