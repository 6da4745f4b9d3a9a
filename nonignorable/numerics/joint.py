"""Placing a few independent normals by their posterior after a joint normal likelihood.

With ``root`` the Cholesky factor of ``I + sd * bend * sd``, a standard vector z goes to
``mean + sd * solve(root.T, z + solve(root, sd * (slope - bend @ mean)))``.

PyTensor's own Cholesky factor and triangular solves would do, but with their gradients they are
compiled into every model that has them. A first `Multilevel` then compiles for 69 s, and not 49.
"""

import math

import numpy as np

from nonignorable.numerics.special import inner, kernel


@inner
def _solve(root: np.ndarray, vector: np.ndarray, transposed: bool) -> np.ndarray:
    found, size = vector.copy(), len(vector)
    for step in range(size):
        row = size - 1 - step if transposed else step
        if transposed:
            found[row] /= root[row, row]
            for k in range(row):
                found[k] -= root[row, k] * found[row]
        else:
            for k in range(row):
                found[row] -= root[row, k] * found[k]
            found[row] /= root[row, row]
    return found


@inner
def _factored(
    mean: np.ndarray, sd: np.ndarray, bend: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor, the slope at the prior mean, and the centre on the scale of z."""
    size = len(sd)
    root, left, scaled = np.empty((size, size)), np.empty(size), np.empty(size)
    for row in range(size):
        left[row] = slope[row]
        for column in range(size):
            left[row] -= bend[row, column] * mean[column]
        scaled[row] = sd[row] * left[row]
        for column in range(row + 1):
            entry = sd[row] * bend[row, column] * sd[column]
            for k in range(column):
                entry -= root[row, k] * root[column, k]
            root[row, column] = (
                math.sqrt(1 + entry) if row == column else entry / root[column, column]
            )
    return root, left, _solve(root, scaled, False)


@inner
def _moved(root: np.ndarray, centre: np.ndarray, z: np.ndarray) -> np.ndarray:
    total = centre.copy()
    for at in range(len(z)):
        total[at] += z[at]
    return _solve(root, total, True)


@kernel
def placed(
    mean: np.ndarray, sd: np.ndarray, z: np.ndarray, bend: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """The values, and then the log Jacobian."""
    root, _, centre = _factored(mean, sd, bend, slope)
    moved, found = _moved(root, centre, z), np.empty(len(z) + 1)
    found[-1] = 0
    for at in range(len(z)):
        found[at] = mean[at] + sd[at] * moved[at]
        found[-1] += math.log(sd[at] / root[at, at])
    return found


@kernel
def placed_backward(
    cotangent: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    z: np.ndarray,
    bend: np.ndarray,
    slope: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The cotangents of the inputs of `placed`, by taking its steps in reverse."""
    root, left, centre = _factored(mean, sd, bend, slope)
    moved, size = _moved(root, centre, z), len(z)
    by_mean, by_sd, by_slope = np.empty(size), np.empty(size), np.empty(size)
    for at in range(size):
        by_mean[at], by_slope[at] = cotangent[at], cotangent[at] * sd[at]
    by_z = _solve(root, by_slope, False)
    by_scaled = _solve(root, by_z, True)
    by_root, by_bend = np.empty((size, size)), np.empty((size, size))
    for row in range(size):
        by_slope[row] = by_scaled[row] * sd[row]
        by_sd[row] = cotangent[row] * moved[row] + by_scaled[row] * left[row]
        by_sd[row] += cotangent[size] / sd[row]
        for column in range(size):
            by_root[row, column] = -moved[row] * by_z[column] - by_scaled[row] * centre[column]
            by_bend[row, column] = -by_slope[row] * mean[column]
            by_mean[column] -= by_slope[row] * bend[row, column]
        by_root[row, row] -= cotangent[size] / root[row, row]
    for row in range(size - 1, -1, -1):
        for column in range(row, -1, -1):
            entry = by_root[row, column] / root[column, column]
            if row == column:
                entry /= 2
            else:
                by_root[column, column] -= entry * root[row, column]
            for k in range(column):
                by_root[row, k] -= entry * root[column, k]
                by_root[column, k] -= entry * root[row, k]
            by_bend[row, column] += entry * sd[row] * sd[column]
            by_sd[row] += entry * bend[row, column] * sd[column]
            by_sd[column] += entry * bend[row, column] * sd[row]
    return by_mean, by_sd, by_z, by_bend, by_slope
