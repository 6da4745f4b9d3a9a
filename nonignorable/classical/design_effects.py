"""Design effects smoothed across areas, since a few clusters cannot estimate their own.

If records in a cluster have correlation rho, a weighted mean of values with variance 1 has variance
``(1 - rho) a + rho b``, where a sums the records' squared shares of the weight and b the clusters'
(Gabler, Haeder and Lahiri, 1999). Each area has its own a and b. The one rho is ours to estimate:
it makes the areas' design-based variances, taken together, equal to what that formula expects.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtrit

from nonignorable.classical.variance import Means, Pieces, replicate_changes, replicate_variance
from nonignorable.data import access
from nonignorable.data.sampling import Replicates
from nonignorable.data.units import Units

_PRIOR_EVENTS = 10
"""Kish's formula counts as this many positives, so that a handful of them cannot overrule it."""


@dataclass(frozen=True)
class Smoothed:
    """What the whole sample says about the design's effect on one variable."""

    correlation: float = 0.0
    factor: float = 1.0  # What strata, and weights related to the variable, do beyond the formula.
    freedom: float = np.inf  # Of the correlation. Zero if clusters cannot be told from areas.
    growth: float = 0.0  # With replicates, the design effect grows as this power of the size.

    def sizes(self, means: Means, pieces: Pieces) -> np.ndarray:
        """Each domain's effective sample size: from 1 to its number of values, or 0 if none."""
        a, b = (np.bincount(pieces.domain, part) for part in _squares(means, pieces))
        variance = a ** (1 - self.growth) + self.correlation * (b - a)
        if 0 < self.freedom < np.inf:
            # Few clusters leave the correlation uncertain, but it cannot exceed 1.
            doubt = (stdtrit(self.freedom, 0.975) / ndtri(0.975)) ** 2
            variance = np.minimum(variance * doubt, b)
        size = 1 / np.where(means.count, self.factor * variance, np.inf)
        return np.minimum(np.maximum(size, 1), means.count)


def smooth(units: Units, means: Means, pieces: Pieces) -> Smoothed:
    """Pool what the domains' design-based variances say about the design effect."""
    replicates = access.replicates(units)
    if replicates is not None and units.cluster is None:
        return _from_replicates(means, replicates)
    by_piece = _squares(means, pieces)
    held = np.bincount(pieces.domain, by_piece[0] > 0)
    clustered = bool((held < means.count).any())
    freedom = float(np.maximum(held - 1, 0).sum()) if clustered else np.inf
    true = np.array([np.bincount(pieces.domain, part) for part in by_piece])
    expected = np.array([pieces.expected(means, part) for part in by_piece])
    use = (held > 1) & (expected > 1e-9 * true).all(axis=0)
    true, expected, spread = true[:, use], expected[:, use], means.spread[use]
    if not spread.any():
        return Smoothed(freedom=freedom and np.inf)
    variance, weight = pieces.variance(means)[use], 1 / true[1] - 1

    def implied(rho: float) -> np.ndarray:
        """The spread that each variance implies. At the true rho, both have the same mean."""
        mix = np.array([1 - rho, rho])
        return variance * (1 - mix @ true) / (mix @ expected)

    def excess(rho: float) -> float:
        slope = (expected[1] - expected[0]) / (np.array([1 - rho, rho]) @ expected)
        return float(weight * slope @ (implied(rho) - spread))

    if not (clustered and (true[1] > true[0] * (1 + 1e-9)).any()):
        # Only records that are alone in their clusters can be compared.
        factor = _factor(weight @ implied(0), weight @ spread)
        return Smoothed(factor=factor, freedom=0 if clustered else np.inf)
    if excess(0) <= 0:
        return Smoothed(freedom=freedom)
    if excess(1) >= 0:
        return Smoothed(1.0, max(_factor(weight @ implied(1), weight @ spread), 1), freedom)
    return Smoothed(brentq(excess, 0, 1, xtol=1e-14), freedom=freedom)


def cluster_effects(units: Units, values: np.ndarray | None = None) -> np.ndarray:
    """By area, how many times clustering multiplies the variance of an unweighted mean.

    `values` has one number for each record, or NaN, and is by default the outcome. The result is
    at least 1, and is 1 without clusters, or if no area has two clusters to compare.
    """
    if units.cluster is None:
        return np.ones(len(units.areas))
    means = Means.of(units.outcome if values is None else values, None, access.codes(units))
    pieces = Pieces(units, means.domain)
    found = smooth(units, means, pieces)
    sizes = Smoothed(found.correlation, freedom=found.freedom).sizes(means, pieces)
    return np.maximum(means.count / np.maximum(sizes, 1), 1)


def shared_error(units: Units, means: Means, sizes: np.ndarray, pieces: Pieces) -> float:
    """The variance of the domains' average, over what it would be were they independent."""
    replicates = access.replicates(units)
    nowhere = np.zeros_like(means.domain)
    whole = Means(nowhere, means.share * sizes[means.domain], means.residual, np.zeros(1))
    if units.cluster is not None:
        together, apart = Pieces(units, nowhere).variance(whole)[0], pieces.variance(means)
    elif replicates is not None:
        changes = replicate_changes(means, replicates)[0]
        together, apart = replicates.scale @ (changes @ sizes) ** 2, replicates.scale @ changes**2
    else:
        return 1.0
    return float(together / (sizes**2 @ apart)) if sizes**2 @ apart > 1e-9 else 1.0


def _squares(means: Means, pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's part of a and of b."""
    return np.bincount(pieces.piece, means.share**2), np.bincount(pieces.piece, means.share) ** 2


def _factor(implied: float, seen: float) -> float:
    return float((implied + _PRIOR_EVENTS) / (seen + _PRIOR_EVENTS))


def _from_replicates(means: Means, replicates: Replicates) -> Smoothed:
    """Replicates hide the clusters, so the design effect is fitted as a power of the size."""
    variance = replicate_variance(means, replicates)[0]
    # A variance of zero beside differing values marks a domain that lies in one cluster.
    use = (means.spread > 0) & (variance > 1e-12 * means.spread / means.kish)
    if not use.any():
        return Smoothed(freedom=0 if means.spread.any() else np.inf)
    variance, spread, size = variance[use], means.spread[use], means.kish[use]
    weight = np.minimum(size, len(replicates.scale)) - 1
    centred = np.log(size) - np.average(np.log(size), weights=weight * spread)

    def excess(growth: float) -> float:
        return float(weight * centred @ (variance * size ** (1 - growth)))

    growth = 0.0
    if np.ptp(centred) > np.log(2) and excess(0) > 0:
        growth = 1.0 if excess(1) >= 0 else brentq(excess, 0, 1, xtol=1e-14)
    typical = np.exp(np.log(size[0]) - centred[0])
    implied = weight @ (variance * size * (size / typical) ** -growth)
    return Smoothed(factor=_factor(implied, weight @ spread) / typical**growth, growth=growth)
