"""Design-based variances of weighted means in domains: by linearisation, or from replicates."""

from dataclasses import dataclass

import numpy as np

from nonignorable.data import access, design
from nonignorable.data.sampling import Replicates, pairs
from nonignorable.data.units import Units


@dataclass(frozen=True)
class Means:
    """The weighted mean of some values in each domain. A domain with no values has NaN."""

    domain: np.ndarray
    share: np.ndarray  # Each record's share of its domain's weight; zero if it has no value.
    residual: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weight: np.ndarray | None, domain: np.ndarray) -> "Means":
        seen = ~np.isnan(values)
        weight, values = seen * (1.0 if weight is None else weight), np.where(seen, values, 0.0)
        total = np.bincount(domain, weight)
        mean = np.bincount(domain, weight * values) / np.where(total, total, np.nan)
        share = weight / np.where(total, total, 1)[domain]
        return cls(domain, share, np.where(weight > 0, values - mean[domain], 0.0), mean)

    def sum(self, by_record: np.ndarray) -> np.ndarray:
        return np.bincount(self.domain, by_record)

    @property
    def count(self) -> np.ndarray:
        """How many records go into each mean."""
        return self.sum(self.share > 0).astype(np.int64)

    @property
    def spread(self) -> np.ndarray:
        """The weighted variance of the values, which is p (1 - p) for a proportion."""
        return self.sum(self.share * self.residual**2)

    @property
    def kish(self) -> np.ndarray:
        """Kish's effective sample size, from the weights alone."""
        return 1 / np.where(self.count, self.sum(self.share**2), np.nan)


class Pieces:
    """How clusters and strata cut the domains.

    A piece is the part of a cluster in one domain, and a block the part of a stratum. Clusters
    with no piece in a domain still count among their stratum's clusters.
    """

    def __init__(self, units: Units, domain: np.ndarray) -> None:
        self._cluster, self._stratum = design.clusters(units), design.strata(units)
        self.clusters = np.bincount(self._stratum[_first(self._cluster)])  # In each stratum.
        self.piece, self.domain, cluster_of_piece = pairs(domain, self._cluster)
        self._records = np.bincount(self._cluster)[cluster_of_piece]
        self._leading = _first(self.piece)
        self._block, self._block_domain, stratum = pairs(self.domain, self._stratum[self._leading])
        self._count = self.clusters[stratum]

    def variance(self, means: Means, fractions: np.ndarray | None = None) -> np.ndarray:
        """The variance of each mean. `fractions` are the shares sampled at each stage."""
        scores = means.share * means.residual
        totals = np.bincount(self.piece, scores)
        squares = np.bincount(self._block, totals**2)
        between = _spread(squares, np.bincount(self._block, totals) ** 2, self._count)
        if fractions is None:
            return np.bincount(self._block_domain, between)
        first, *second = fractions[:, self._leading]
        variance = np.bincount(self._block_domain, between * (1 - first[_first(self._block)]))
        if second:
            within = _spread(np.bincount(self.piece, scores**2), totals**2, self._records)
            variance += np.bincount(self.domain, within * first * (1 - second[0]))
        return variance

    def expected(self, means: Means, by_piece: np.ndarray) -> np.ndarray:
        """What `variance` is on average, if the pieces' weighted totals vary independently so.

        It falls short of their sum, the true variance, where a few clusters hold most of a domain.
        """
        whole = np.bincount(self.domain, by_piece)

        def square(own: np.ndarray, share: np.ndarray, domain: np.ndarray) -> np.ndarray:
            return own * (1 - 2 * share) + share**2 * whole[domain]

        share = np.bincount(self.piece, means.share)
        squares = np.bincount(self._block, square(by_piece, share, self.domain))
        own, held = (np.bincount(self._block, v) for v in (by_piece, share))
        sums = square(own, held, self._block_domain)
        return np.bincount(self._block_domain, _spread(squares, sums, self._count))

    def freedom(self, means: Means, fractions: np.ndarray | None = None) -> np.ndarray:
        """Degrees of freedom: the clusters that hold the domain's values, less the strata.

        A stratum costs nothing if some of its clusters hold none, but at least one is always lost.
        """
        held = np.bincount(self.piece, means.share > 0)
        units = np.minimum(held, 1)
        full = (np.bincount(self._block, units) == self._count) & (self._count > 1)
        if fractions is not None:  # In a cluster taken with certainty, the records were sampled.
            units = np.where(fractions[0, self._leading] == 1, held, units)
        lost = np.maximum(np.bincount(self._block_domain, full), 1)
        return np.maximum(np.bincount(self.domain, units) - lost, 0)

    def lonely(self, units: Units) -> np.ndarray:
        """Which strata have one cluster, which was not taken with certainty."""
        fractions = access.fractions(units)
        certain = False if fractions is None else fractions[0, _first(self._stratum)] == 1
        return (self.clusters == 1) & np.logical_not(certain)


def _first(codes: np.ndarray) -> np.ndarray:
    """Where each code first occurs."""
    first = np.empty(codes.max() + 1, dtype=np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def _spread(squares: np.ndarray, squared_sum: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The variance of a sum of `count` draws. A lone draw is compared with zero."""
    usual = (count * squares - squared_sum) / np.maximum(count - 1, 1)
    return np.maximum(np.where(count > 1, usual, squares), 0)


def replicate_variance(
    means: Means, replicates: Replicates, mse: bool | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each mean, and how many replicates give the domain no weight at all."""
    changes, empty = replicate_changes(means, replicates, mse)
    return replicates.scale @ changes**2, empty


def replicate_changes(
    means: Means, replicates: Replicates, mse: bool | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """How far each replicate moves each mean, and how many give the domain no weight at all.

    `mse` centres on the full sample's estimate, and not on the replicates' mean. By default, it
    does so for successive differences alone.
    """
    seen = means.share > 0
    totals = np.array([means.sum(weight * seen) for weight in replicates.weights])
    changes = np.array([means.sum(weight * means.residual) for weight in replicates.weights])
    changes /= np.where(totals, totals, np.inf)
    used = (totals != 0) & (replicates.scale > 0)[:, None]
    if not (replicates.method == "successive" if mse is None else mse):
        changes -= (changes * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    return changes * used, (totals == 0).sum(axis=0)


def replicate_freedom(means: Means, replicates: Replicates) -> np.ndarray:
    """Degrees of freedom: one less than the rank of each domain's replicate weights."""
    seen = np.flatnonzero(means.share)
    order = seen[np.argsort(means.domain[seen], kind="stable")]
    ranks = []
    for members in np.split(order, np.cumsum(means.count)[:-1]):
        factors = replicates.weights[:, members] / means.share[members]
        ranks.append(np.linalg.matrix_rank(factors @ factors.T, hermitian=True, rtol=1e-8))
    return np.maximum(np.array(ranks) - 1.0, 0)
