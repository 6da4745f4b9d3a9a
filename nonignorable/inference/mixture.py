"""A mixture of multivariate Student-t distributions, fitted to weighted points."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import gammaln

from nonignorable.common.threads import pieces

_EM_STEPS = 8


def _freedom(size: int) -> int:
    """The degrees of freedom. Heavy tails waste more proposals the more dimensions there are."""
    return 2 + size + size // 2


@cache
def _pairs(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size + 1)


def _products(points: np.ndarray) -> np.ndarray:
    """1, each coordinate and each product of two, in rows: a squared distance is linear in them."""
    size = points.shape[1]
    found, end = np.empty((len(_pairs(size)[0]), len(points))), size + 1
    found[0], found[1:end] = 1, points.T
    for at in range(1, size + 1):
        np.multiply(found[at], found[at : size + 1], out=found[end : (end := end + size + 1 - at)])
    return found


@dataclass(frozen=True)
class Mixture:
    """Shares (k,), centres (k, d), and scale matrices (k, d, d)."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    @cached_property
    def _factors(self) -> np.ndarray:
        return np.linalg.cholesky(self.scales)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points."""
        size = self.centres.shape[1]
        which = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, size))
        noise *= np.sqrt(_freedom(size) / rng.chisquare(_freedom(size), (count, 1)))
        return self.centres[which] + np.matvec(self._factors[which], noise)

    @cached_property
    def _forms(self) -> tuple[np.ndarray, np.ndarray]:
        """By component, distance^2 / freedom in `_products` about the first centre; and its top."""
        size, inverse = self.centres.shape[1], np.linalg.inv(self._factors)
        freedom, (rows, columns) = _freedom(size), _pairs(size)
        whitening = np.dstack([np.matvec(inverse, self.centres[0] - self.centres), inverse])
        forms = (whitening.mT @ whitening)[:, rows, columns] * (1 + (rows != columns)) / freedom
        tops = np.log(self.shares) + np.log(inverse.diagonal(axis1=1, axis2=2)).sum(axis=1)
        tops += gammaln((freedom + size) / 2) - gammaln(freedom / 2)
        return forms, (tops - size / 2 * np.log(freedom * np.pi)).astype(np.float32)[:, None]

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density, and by component its relative part and 1 + distance^2 / freedom."""
        (forms, tops), size = self._forms, points.shape[1]
        # Single precision is ample for a proposal, and its logarithms are several times quicker.
        remoteness = (forms @ _products(points - self.centres[0])).astype(np.float32) + 1
        logs = tops - (_freedom(size) + size) / 2 * np.log(remoteness.clip(1, 1e30))
        highest = logs.max(axis=0)
        parts = np.exp(np.maximum(logs - highest, -60))
        return (highest + np.log(parts.sum(axis=0))).astype(float), parts, remoteness

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at each point."""
        batches = pieces(len(points), len(self.shares), 30_000)
        return np.concatenate([[], *(self.parts(points[rows])[0] for rows in batches)])


def blend(mixtures: list[Mixture], shares: list[float]) -> Mixture:
    """The mixture of mixtures."""
    return Mixture(
        np.concatenate([share * m.shares for m, share in zip(mixtures, shares, strict=True)]),
        np.concatenate([m.centres for m in mixtures]),
        np.concatenate([m.scales for m in mixtures]),
    )


def single(centre: np.ndarray, scale: np.ndarray) -> Mixture:
    """One component."""
    return Mixture(np.ones(1), centre[None], scale[None])


def stretched(mixture: Mixture, variances: np.ndarray) -> Mixture:
    """A copy of each component for each axis, with that axis's variance added to its scale."""
    size = len(variances)
    scales = mixture.scales[:, None] + np.eye(size) * np.diag(variances)[:, None]
    shares = np.repeat(np.sqrt(mixture.shares), size)
    centres = np.repeat(mixture.centres, size, axis=0)
    return Mixture(shares / shares.sum(), centres, scales.reshape(-1, size, size))


def moved(mixture: Mixture, points: np.ndarray) -> Mixture:
    """A component at each point, shaped like the one that is densest there."""
    densest = mixture.parts(points)[1].argmax(axis=0)
    return Mixture(np.full(len(points), 1 / len(points)), points, mixture.scales[densest])


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a covariance that is never singular. Weights sum to one."""
    centre = weights @ points
    covariance = ((points - centre).T * weights) @ (points - centre)
    return centre, covariance + np.diag(1e-8 * covariance.diagonal() + 1e-20)


def fit(points: np.ndarray, weights: np.ndarray, most: int, rng: np.random.Generator) -> Mixture:
    """Fit by EM as many components, up to `most`, as the effective number of points supports."""
    matters = weights > 0.01 / len(weights)
    points, weights = points[matters], weights[matters] / weights[matters].sum()
    size, effective = points.shape[1], 1 / (weights @ weights)
    count = int(np.clip(effective / (2.5 * size**2 + 30), 2, most))
    origin, covariance = moments(points, weights)
    factor = np.linalg.cholesky(covariance)
    points = (points - origin) @ np.linalg.inv(factor).T
    products, (rows, columns) = _products(points), _pairs(size)

    # Seeding each centre far from the others gives a small mode a component of its own.
    chosen, distance = [], np.ones(len(points))
    for _ in range(count):
        chance = np.cumsum(weights * distance)
        chosen.append(int(np.searchsorted(chance, rng.random() * chance[-1])))
        to_new = np.vecdot(points - points[chosen[-1]], points - points[chosen[-1]]) + 1e-12
        distance = np.minimum(distance, to_new) if len(chosen) > 1 else to_new
    scales = np.tile(0.5 * np.eye(size), (count, 1, 1))
    mixture = Mixture(np.full(count, 1 / count), points[chosen], scales)

    for _ in range(_EM_STEPS):
        _, parts, remoteness = mixture.parts(points)
        parts = parts * (weights / parts.sum(axis=0))
        shares = parts.sum(axis=1)
        alive = shares >= min(1 / effective, shares.max())
        shares, sums = shares[alive], (parts / remoteness @ products.T)[alive]
        means = np.empty((len(shares), size + 1, size + 1))
        means[:, rows, columns] = means[:, columns, rows] = sums / sums[:, :1]
        centres = means[:, 0, 1:]
        scales = means[:, 1:, 1:] - centres[:, :, None] * centres[:, None]
        # A component resting on few points leans on the others' shape, so it cannot collapse.
        lean = (size / (size + shares * effective))[:, None, None]
        scales = (1 - lean) * scales + lean * np.tensordot(shares, scales, 1) + 1e-6 * np.eye(size)
        mixture = Mixture(shares / shares.sum(), centres, scales)
    centres = origin + mixture.centres @ factor.T
    return Mixture(mixture.shares, centres, factor @ mixture.scales @ factor.T)
