"""Each area's likelihood with its own effects integrated out, by adaptive cubature."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from nonignorable.common.threads import pieces

type Terms = Callable[[slice, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From some draws, and standard normal effects by draw, area and effect, to the log likelihood by
draw and area, and its gradient."""
type Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def integrate(
    terms: Terms, information: Callable[[slice], np.ndarray], shape: tuple[int, ...], size: int
) -> np.ndarray:
    """The log of the likelihood's mean over standard normal effects, by draw and area.

    `shape` is that of the result, `size` the number of effects in an area, and `information` gives
    a rough curvature of the log likelihood for some draws.
    """
    draws, areas = shape
    parts = []
    for rows in pieces(draws, areas * size * size, 200_000):

        def density(point: np.ndarray, rows: slice = rows) -> tuple[np.ndarray, np.ndarray]:
            value, slope = terms(rows, point)
            return value - np.sum(point**2, axis=-1) / 2, slope - point

        mode, root = _climb(density, np.linalg.inv(information(rows) + np.eye(size)))
        volume = np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        parts.append((_gauss_hermite if size == 1 else _cubature)(density, mode, root) + volume)
    return np.concatenate(parts)


def _climb(density: Density, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point near each mode, and a root of the covariance there."""
    mode = np.zeros(covariance.shape[:-1])
    slope = density(mode)[1]
    for _ in range(25):
        step = np.einsum("...ij,...j->...i", covariance, slope)
        near = np.sum(step * slope, axis=-1).max() < 0.25
        step /= np.maximum(1, np.linalg.norm(step, axis=-1, keepdims=True) / 2)
        mode += step
        if near:
            break
        previous, slope = slope, density(mode)[1]
        covariance = _updated(covariance, step, previous - slope)
    return mode, np.linalg.cholesky(covariance)


def _gauss_hermite(density: Density, mode: np.ndarray, root: np.ndarray) -> np.ndarray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    tilts = np.log(weights / weights.sum()) + nodes**2 / 2
    values = np.stack([density(mode + root[..., 0] * node)[0] for node in nodes], axis=-1)
    return logsumexp(values + tilts, axis=-1)


def _cubature(density: Density, mode: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Integrate the quadratic that fits the values and gradients at a degree-3 rule's nodes."""
    size = mode.shape[-1]
    reach = np.sqrt(size)
    nodes = reach * np.vstack([np.eye(size), -np.eye(size)])
    found = [density(mode + root @ node) for node in nodes]
    values = np.stack([value for value, _ in found], axis=-1)
    slopes = np.stack([slope for _, slope in found], axis=-2) @ root
    curvature = (slopes[..., size:, :] - slopes[..., :size, :]) / (2 * reach)
    curvature = (curvature + curvature.swapaxes(-1, -2)) / 2
    # Where the fit is not concave, the rule is applied as it stands.
    minors = [np.linalg.det(curvature[..., :k, :k]) for k in range(1, size + 1)]
    concave = np.min(minors, axis=0) > 0.05
    curvature[~concave] = np.eye(size)
    slope = slopes.mean(axis=-2)
    rise = np.sum(slope * np.linalg.solve(curvature, slope[..., None])[..., 0], axis=-1)
    spread = np.trace(curvature, axis1=-2, axis2=-1) - np.log(np.where(concave, minors[-1], 1))
    plain = logsumexp(values, axis=-1) + size / 2 - np.log(2 * size)
    return np.where(concave, values.mean(axis=-1) + (rise + spread) / 2, plain)


def _updated(covariance: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, wherever the log density proved to be concave along the step."""
    curvature = np.sum(step * change, axis=-1, keepdims=True)
    usable = curvature > 0.2 * np.sum(step**2, axis=-1, keepdims=True) + 1e-14
    scaled = np.divide(step, curvature, out=np.zeros_like(step), where=usable)
    turn = np.eye(step.shape[-1]) - scaled[..., :, None] * change[..., None, :]
    return turn @ covariance @ turn.swapaxes(-1, -2) + scaled[..., :, None] * step[..., None, :]
