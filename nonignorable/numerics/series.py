"""Normal approximations to an area's binomial series, for the `Repeated` model."""

import numpy as np
from scipy.special import expit, gammaln, logit

from nonignorable.common.threads import pieces


def working_values(positive: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log odds and precisions whose normal likelihood resembles the binomial, zeros included."""

    def shrunk(hits: np.ndarray, trials: np.ndarray, towards: np.ndarray) -> np.ndarray:
        strength = 2 / (towards * (1 - towards))
        return (hits + strength * towards) / (trials + strength)

    everywhere = (positive.sum() + 0.5) / (size.sum() + 1)
    by_area = shrunk(positive.sum(axis=1), size.sum(axis=1), everywhere)
    p = shrunk(positive, size, by_area[:, None])
    precision = size * p * (1 - p)
    return logit(p) + (positive - size * p) / np.where(size > 0, precision, 1), precision


def log_marginal(
    positive: np.ndarray, size: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    """By setting and area, the log probability of the counts when their log odds are normal.

    Laplace's approximation with its second-order term (Shun and McCullagh 1995). The counts are
    by area and period; `means` and `covariances` are by setting and period.
    """
    areas, periods = size.shape
    y, precision = working_values(positive, size)
    setting, area = np.divmod(np.arange(len(means) * areas), areas)
    result = np.empty(len(area))
    for rows in pieces(len(area), periods**2, 200_000):
        a, s = area[rows], setting[rows]
        result[rows] = _integrate(
            positive[a], size[a], means[s], covariances[s], y[a], precision[a]
        )
    ways = gammaln(size + 1) - gammaln(positive + 1) - gammaln(size - positive + 1)
    return result.reshape(-1, areas) + ways.sum(axis=1)


def _integrate(
    x: np.ndarray, n: np.ndarray, mean: np.ndarray, prior: np.ndarray, y: np.ndarray, w: np.ndarray
) -> np.ndarray:
    # The log odds are mean + prior @ pull, so a singular covariance is never inverted.
    identity = np.eye(x.shape[1])

    def solved(w: np.ndarray, prior: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.linalg.solve(identity + w[:, :, None] * prior, right[..., None])[..., 0]

    pull = solved(w, prior, w * (y - mean))
    eta = mean + np.matvec(prior, pull)
    rows = np.arange(len(x))
    for turn in range(200):
        p = expit(eta[rows])
        step = solved(n[rows] * p * (1 - p), prior[rows], x[rows] - n[rows] * p - pull[rows])
        move = np.matvec(prior[rows], step)
        reach = np.abs(move).max(axis=1)
        # The curvature changes at most e-fold over a unit of log odds, so a short step is safe.
        length = np.minimum(1, (1 if turn < 20 else 0.5) / np.maximum(reach, 1e-300))[:, None]
        pull[rows] += length * step
        eta[rows] += length * move
        if not (rows := rows[reach > 3e-3]).size:
            break

    p = expit(eta)
    w = n * p * (1 - p)
    widened = identity + prior * w[:, None, :]
    covariance = np.linalg.solve(widened, prior)
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    third, fourth = w * (1 - 2 * p), w * (1 - 6 * p * (1 - p))
    skew = third * variances
    correction = (
        np.vecdot(skew, np.matvec(covariance, skew)) / 8
        + np.vecdot(third, np.matvec(covariance * covariance * covariance, third)) / 12
        - np.vecdot(fourth, variances**2) / 8
    )
    peak = (x * eta - n * np.logaddexp(0, eta) - pull * (eta - mean) / 2).sum(axis=1)
    return peak - np.linalg.slogdet(widened)[1] / 2 + correction
