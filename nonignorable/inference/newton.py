"""Maximising a smooth function of a few variables that is cheap to evaluate in batches.

SciPy's optimisers ask for one point at a time, and each call to a PyMC density has an overhead of
about a millisecond. Here one call gives a whole gradient and Hessian, and another a line search.
"""

from collections.abc import Callable

import numpy as np

type Objective = Callable[[np.ndarray], np.ndarray]

EDGE = 16.0
"""The search stays within this of zero: concentrations up to about nine million."""

_STEP = 1e-3
_MULTIPLES = 2.0 ** np.arange(-8, 4)


def derivatives(
    objective: Objective, point: np.ndarray, step: float = _STEP
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian by central differences."""
    size = len(point)
    axes = step * np.eye(size)
    rows, columns = np.triu_indices(size, 1)
    moves = np.concatenate([axes, axes[rows] + axes[columns]])
    values = objective(point + np.concatenate([np.zeros((1, size)), moves, -moves]))
    with np.errstate(invalid="ignore"):
        above, below = (values[1:] - values[0]).reshape(2, -1)
        bends = (above + below) / step**2
        hessian = np.diag(bends[:size])
        mixed = (bends[size:] - bends[rows] - bends[columns]) / 2
        gradient = (above - below)[:size] / (2 * step)
    hessian[rows, columns] = hessian[columns, rows] = mixed
    return np.nan_to_num(gradient, posinf=0, neginf=0), np.nan_to_num(hessian, posinf=0, neginf=0)


def best_of(
    objective: Objective, candidates: np.ndarray, point: np.ndarray, value: float
) -> tuple[np.ndarray, float]:
    """The best candidate within the edges, if it beats `point`, whose objective is `value`."""
    candidates = np.clip(candidates, -EDGE, EDGE)
    values = objective(candidates)
    best = int(np.argmax(values))
    return (candidates[best], float(values[best])) if values[best] > value else (point, value)


def maximise(
    objective: Objective,
    start: np.ndarray,
    tolerance: float = 1e-7,
    most: int = 200,
    step: float = _STEP,
) -> tuple[np.ndarray, list[float]]:
    """Climb by Newton's method. Returns the last point, and the objective at each."""
    point = np.clip(start, -EDGE, EDGE)
    trace = [float(objective(point[None])[0])]
    for _ in range(most):
        gradient, hessian = derivatives(objective, point, step)
        free = (np.abs(point) < EDGE) | (gradient * point < 0)
        if not free.any():
            break
        curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        slopes = axes.T @ gradient[free]
        # Each row damps the step differently, from pure Newton to a short step along each axis.
        reaches = np.array([2.0, 0.2, 0.02])[:, None]
        steps = np.zeros((len(reaches), len(point)))
        steps[:, free] = (
            slopes / (np.maximum(np.abs(curvatures), np.abs(slopes) / reaches) + 1e-9) @ axes.T
        )
        candidates = point + (steps[:, None] * _MULTIPLES[::2, None]).reshape(-1, len(point))
        point, value = best_of(objective, candidates, point, trace[-1])
        trace.append(value)
        if not value - trace[-2] >= tolerance:
            break
    return point, trace
