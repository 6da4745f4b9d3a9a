"""A normal regression whose first columns vary by area, through each area's sufficient statistics.

With G an area's Gram matrix over the varying columns and T the effects' sds over the residual sd,
everything follows from the Cholesky factor L of I + T G T.

With 35 areas of 6 columns, `collapsed` is four times as fast as NumPy's batched linear algebra.
"""

import numpy as np

from nonignorable.numerics.special import kernel


@kernel
def _factor(
    gram: np.ndarray,
    score: np.ndarray,
    area: int,
    coefficients: np.ndarray,
    ratio: np.ndarray,
    lower: np.ndarray,
    inverse: np.ndarray,
    half: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Fill in L, its inverse, half = inv(L) T X'(y - Xc), and the effects' mean over T."""
    size = len(ratio)
    for i in range(size):
        for j in range(i + 1):
            value = ratio[i] * ratio[j] * gram[area, i, j] + (1.0 if i == j else 0.0)
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            lower[i, j] = np.sqrt(value) if i == j else value * inverse[j, j]
        inverse[i, i] = 1 / lower[i, i]
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value -= lower[i, k] * inverse[k, j]
            inverse[i, j] = value * inverse[i, i]
        value = score[area, i]
        for j in range(len(coefficients)):
            value -= gram[area, i, j] * coefficients[j]
        value *= ratio[i]
        for j in range(i):
            value -= lower[i, j] * half[j]
        half[i] = value * inverse[i, i]
    for i in range(size):
        value = 0.0
        for k in range(i, size):
            value += inverse[k, i] * half[k]
        mean[i] = value


@kernel
def collapsed(
    coefficients: np.ndarray,
    ratio: np.ndarray,
    sd: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
    squares: np.ndarray,
    count: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each area's log likelihood with its effects summed out, and the gradients of the sum."""
    size, width, precision = len(ratio), len(coefficients), 1 / sd[0] ** 2
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    half, mean, values = np.zeros(size), np.zeros(size), np.zeros(len(count))
    by_coefficient, by_ratio, by_sd = np.zeros(width), np.zeros(size), np.zeros(1)
    constant = np.log(sd[0]) + 0.5 * np.log(2 * np.pi)
    for area in range(len(count)):
        _factor(gram, score, area, coefficients, ratio, lower, inverse, half, mean)
        misfit, determinant = squares[area], 1.0
        for i in range(width):
            left = score[area, i]
            for j in range(width):
                left -= gram[area, i, j] * coefficients[j]
            misfit -= coefficients[i] * (left + score[area, i])
            for j in range(size):
                left -= gram[area, i, j] * ratio[j] * mean[j]
            by_coefficient[i] += left * precision
        for i in range(size):
            misfit -= half[i] ** 2
            determinant *= lower[i, i]
            variance = 0.0
            for k in range(i, size):
                variance += inverse[k, i] ** 2
            by_ratio[i] += (variance - 1 + mean[i] ** 2 * precision) / ratio[i]
        values[area] = -count[area] * constant - np.log(determinant) - 0.5 * misfit * precision
        by_sd[0] += (misfit * precision - count[area]) / sd[0]
    return values, by_coefficient, by_ratio, by_sd


@kernel
def effects(
    coefficients: np.ndarray,
    ratio: np.ndarray,
    sd: np.ndarray,
    normals: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
) -> np.ndarray:
    """Turn standard normals into draws of the area effects, given the statistics."""
    areas, size = normals.shape
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    half, mean, drawn = np.zeros(size), np.zeros(size), np.zeros((areas, size))
    for area in range(areas):
        _factor(gram, score, area, coefficients, ratio, lower, inverse, half, mean)
        for i in range(size):
            noise = 0.0
            for k in range(i, size):
                noise += inverse[k, i] * normals[area, k]
            drawn[area, i] = ratio[i] * (mean[i] + sd[0] * noise)
    return drawn


@kernel
def effects_backward(
    cotangent: np.ndarray,
    coefficients: np.ndarray,
    ratio: np.ndarray,
    sd: np.ndarray,
    normals: np.ndarray,
    gram: np.ndarray,
    score: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The gradients of ``(cotangent * effects(...)).sum()``."""
    areas, size = normals.shape
    lower, inverse = np.zeros((size, size)), np.zeros((size, size))
    half, mean, pulled = np.zeros(size), np.zeros(size), np.zeros(size)
    by_coefficient, by_ratio = np.zeros(len(coefficients)), np.zeros(size)
    by_sd, by_normal = np.zeros(1), np.zeros((areas, size))
    for area in range(areas):
        _factor(gram, score, area, coefficients, ratio, lower, inverse, half, mean)
        for i in range(size):
            pulled[i] = 0.0
            for k in range(i + 1):
                pulled[i] += inverse[i, k] * ratio[k] * cotangent[area, k]
            by_normal[area, i] = sd[0] * pulled[i]
            by_sd[0] += pulled[i] * normals[area, i]
        for k in range(size):
            solved, noise = 0.0, 0.0
            for i in range(k, size):
                solved += inverse[i, k] * pulled[i]
                noise += inverse[i, k] * normals[area, i]
            for j in range(len(coefficients)):
                by_coefficient[j] -= gram[area, k, j] * ratio[k] * solved
            # The factor's derivative is L times the lower half of inv(L) dM inv(L)'.
            turned = 0.0
            for i in range(size):
                for j in range(i + 1):
                    change = inverse[i, k] * (lower[k, j] - 2 * inverse[j, k])
                    change += lower[k, i] * inverse[j, k]
                    turned += (0.5 if i == j else 1.0) * change * normals[area, i] * pulled[j]
            by_ratio[k] += (2 * solved * mean[k] - sd[0] * turned) / ratio[k]
            by_ratio[k] += sd[0] * noise * cotangent[area, k]
    return by_coefficient, by_ratio, by_sd, by_normal
