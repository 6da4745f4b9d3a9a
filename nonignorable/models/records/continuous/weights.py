"""Survey weights, through the distribution of the units that were not sampled.

Sverchkov and Pfeffermann (2004) show that this is the sample's distribution reweighted by w - 1.
"""

import numpy as np

from nonignorable.models.records.continuous.records import Records, area_sums

_HALF_TRUST = 50.0  # The effective sample size at which an area's own shift counts by half.


def complement(weight: np.ndarray, records: Records) -> np.ndarray:
    """Weights w - 1, with mean 1 and each area's sampling rate divided out.

    Weights below 1 are not reciprocal probabilities, so the sampling fraction is then taken to be
    negligible. The rates are shrunk together, lest a small area's rate absorb its own weights.
    """
    rest = weight - 1 if weight.min() >= 1 else weight
    kept = rest > 0
    if not kept.any():
        return np.ones(len(weight))
    area, logs = records.area[kept], np.log(rest[kept])
    count = np.maximum(np.bincount(area, minlength=records.areas), 1)
    means = area_sums(logs, area, records.areas) / count
    present = np.unique(area)
    within = np.sum((logs - means[area]) ** 2) / max(len(logs) - len(present), 1)
    between = max(means[present].var() - within * np.mean(1 / count[present]), 1e-12)
    rate = logs.mean() + (means - logs.mean()) * between / (between + within / count)
    scaled = rest / np.exp(rate[records.area])
    # A unit taken with certainty stands for nobody, but its covariates may be found nowhere else.
    return scaled / scaled.mean() + 1e-6


class Shifts:
    """How the regression of those not sampled differs from the sample's.

    Each shift is a weighted fit to the respondents' residuals less an unweighted one. Random
    multipliers, as in the Bayesian bootstrap, carry its uncertainty. Clusters widen them.
    """

    def __init__(self, records: Records, weight: np.ndarray) -> None:
        seen = records.responded
        self._x, self._weight = x, v = records.x[seen], weight[seen]
        self._contrast = np.linalg.solve((x.T * v) @ x, x.T * v) - np.linalg.solve(x.T @ x, x.T)
        self._worth = np.broadcast_to(records.worth, seen.shape)[seen]
        place = np.cumsum(seen) - 1
        self._members = [place[members[seen[members]]] for members in records.members]

    def draw(self, residuals: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """By draw: the shift of the coefficients, of each area's level, and the ratio of sds."""
        residuals = residuals - residuals.mean(axis=1, keepdims=True)
        noise = rng.standard_gamma(self._worth, residuals.shape) / self._worth
        shift = (noise * residuals) @ self._contrast.T
        left = residuals - shift @ self._x.T
        by_area = np.zeros((len(residuals), len(self._members)))
        for area, members in enumerate(self._members):
            if len(members):
                v, g = self._weight[members], noise[:, members]
                own = (g * left[:, members]) @ v / v.sum() - (g * residuals[:, members]).mean(
                    axis=1
                )
                effective = self._worth[members[0]] * v.sum() ** 2 / (v @ v)
                by_area[:, area] = own * effective / (effective + _HALF_TRUST)
        plain = (noise * residuals**2).sum(axis=1) / noise.sum(axis=1)
        weighted = (noise * left**2) @ self._weight / (noise @ self._weight)
        ratio = np.sqrt(np.divide(weighted, plain, out=np.ones(len(plain)), where=plain > 0))
        return {"weight_shift": shift, "weight_area_shift": by_area, "weight_sd_ratio": ratio}
