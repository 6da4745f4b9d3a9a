"""How far an estimate may lie from one period's proportion, when nothing is taken as known.

The one-way random effects model is put on the scale arcsin(sqrt(p)), where a period's sampling
variance does not depend on its own count. The mean (or line) and the standard deviation between
periods have flat priors, and are integrated out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from nonignorable.classical.components import crossing

_WIDEST = 0.5
"""The prior's limit on that standard deviation. Proportions uniform on (0, 1) have 0.34."""

_NODES = 160


@dataclass(frozen=True)
class Mixture:
    """The posterior of the period's angle: a normal for each standard deviation on a grid."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def error(self, estimate: float) -> float:
        """The root mean squared distance of the proportion from `estimate`."""
        # The mean and variance of sin(angle)^2 = (1 - cos(2 angle)) / 2, for a normal angle.
        fading = np.exp(-4 * self.sds**2)
        means = (1 - np.cos(2 * self.means) * np.sqrt(fading)) / 2
        variances = -np.expm1(-4 * self.sds**2) * (1 - np.cos(4 * self.means) * fading) / 8
        return float(np.sqrt(self.weights @ (variances + (means - estimate) ** 2)))

    def interval(self, estimate: float, prob: float) -> tuple[float, float]:
        """The interval, centred on the estimate's angle, that has this posterior probability."""
        centre = np.arcsin(np.sqrt(estimate))
        offsets = self.means - centre

        def shortfall(half: float) -> float:
            below = ndtr((-half - offsets) / self.sds) if half < centre else 0
            above = ndtr((offsets - half) / self.sds) if centre + half < np.pi / 2 else 0
            return float((self.weights * (below + above)).sum() - (1 - prob))

        half = crossing(shortfall, 0, np.pi / 2) + 1e-10
        lower, upper = np.sin(np.clip([centre - half, centre + half], 0, np.pi / 2)) ** 2
        return float(lower), float(upper)


def posterior(shares: np.ndarray, sizes: np.ndarray, lags: np.ndarray, trend: bool) -> Mixture:
    """Given periods at `lags` from the one wanted, whose shares have variance p(1 - p) / sizes."""
    # Adding a quarter removes the leading bias of the angle.
    y = np.arcsin(np.sqrt((shares * sizes + 0.25) / (sizes + 0.5)))
    v = 1 / (4 * sizes)
    unit = min(np.sqrt(np.median(v)), _WIDEST)
    spaced = (np.arange(_NODES) + 0.5) / _NODES * np.arcsinh(_WIDEST / unit)
    between = (unit * np.sinh(spaced)) ** 2

    w = 1 / (between[:, None] + v)
    total = w.sum(axis=1)
    fitted = w @ y / total
    residuals, fitted_variance = y - fitted[:, None], 1 / total
    log_density = np.log(w).sum(axis=1) - np.log(total)
    if trend:
        centre = w @ lags / total
        x = lags - centre[:, None]
        spread = (w * x**2).sum(axis=1)
        slope = (w * x * residuals).sum(axis=1) / spread
        residuals = residuals - slope[:, None] * x
        fitted, fitted_variance = fitted - slope * centre, fitted_variance + centre**2 / spread
        log_density -= np.log(spread)
    log_density = (log_density - (w * residuals**2).sum(axis=1)) / 2
    weights = np.exp(log_density - log_density.max()) * np.cosh(spaced)

    means, variances = fitted, between + fitted_variance
    for own in np.flatnonzero(lags == 0):
        shrinkage = v[own] * w[:, own]
        means = y[own] + shrinkage * (fitted - y[own])
        variances = shrinkage * between + shrinkage**2 * fitted_variance
    # A line may leave the range, where the sine would fold it back.
    return Mixture(weights / weights.sum(), np.clip(means, 0, np.pi / 2), np.sqrt(variances))
