"""A mixture of multivariate Student-t distributions, fitted to weighted points."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from nonignorable.numerics.special import fast_kernel

_FREEDOM = 6
_EM_STEPS = 10
_BLOCK = 512


@fast_kernel
def _densities(
    columns: np.ndarray,
    centres: np.ndarray,
    inverses: np.ndarray,
    heights: np.ndarray,
    pulls: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The density at points (d, n), and each component's part of it (k, n) if `pulls` has room.

    `pulls` is filled with each part over its 1 + distance^2 / freedom, which is EM's weight.
    """
    size, count = columns.shape
    density, parts = np.zeros(count), np.empty(pulls.shape)
    whitened, nearness, part = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, count, _BLOCK):
        width = min(_BLOCK, count - start)
        for k in range(len(heights)):
            nearness[:] = _FREEDOM
            for i in range(size):
                whitened[:] = 0.0
                for j in range(i + 1):
                    factor, centre, row = inverses[k, i, j], centres[k, j], columns[j, start:]
                    for at in range(width):
                        whitened[at] += factor * (row[at] - centre)
                for at in range(width):
                    nearness[at] += whitened[at] * whitened[at]
            for at in range(width):
                nearness[at] = _FREEDOM / nearness[at]
                part[at] = heights[k] * (math.sqrt(nearness[at]) if size % 2 else 1.0)
            for _ in range((_FREEDOM + size) // 2):
                for at in range(width):
                    part[at] *= nearness[at]
            total = density[start:]
            for at in range(width):
                total[at] += part[at]
            if len(pulls):
                own, pull = parts[k, start:], pulls[k, start:]
                for at in range(width):
                    own[at], pull[at] = part[at], part[at] * nearness[at]
    return density, parts


@dataclass(frozen=True)
class Mixture:
    """Shares (k,), centres (k, d), and Cholesky factors (k, d, d) of the scale matrices."""

    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points."""
        which = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.centres[which] + np.einsum("nij,nj->ni", self.factors[which], noise)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each component's centre, inverse factor, and share times its density at the centre."""
        size = self.centres.shape[1]
        inverse = np.linalg.inv(self.factors)
        constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2)
        constant -= size / 2 * np.log(_FREEDOM * np.pi)
        heights = self.shares * np.exp(constant) * inverse.diagonal(axis1=1, axis2=2).prod(axis=1)
        return np.array(self.centres, order="C"), np.array(inverse, order="C"), heights

    def density(self, points: np.ndarray) -> np.ndarray:
        """The density at each point, kept above zero."""
        columns = np.array(points.T, order="C")
        return _densities(columns, *self._whitening, np.empty((0, 0)))[0] + 1e-300

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at each point."""
        return np.log(self.density(points))


def blend(mixtures: list[Mixture], shares: list[float]) -> Mixture:
    """The mixture of mixtures."""
    return Mixture(
        np.concatenate([share * m.shares for m, share in zip(mixtures, shares, strict=True)]),
        np.concatenate([m.centres for m in mixtures]),
        np.concatenate([m.factors for m in mixtures]),
    )


def stretched(mixture: Mixture, variances: np.ndarray) -> Mixture:
    """A copy of each component for each axis, with that axis's variance added to its scale."""
    size = len(variances)
    scales = np.repeat(mixture.factors @ mixture.factors.mT, size, axis=0)
    axes = np.tile(np.arange(size), len(mixture.shares))
    scales[np.arange(len(axes)), axes, axes] += variances[axes]
    shares = np.repeat(np.sqrt(mixture.shares), size)
    centres = np.repeat(mixture.centres, size, axis=0)
    return Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))


def moved(mixture: Mixture, points: np.ndarray) -> Mixture:
    """A component at each point, shaped like the one that is densest there."""
    pulls = np.empty((len(mixture.shares), len(points)))
    parts = _densities(np.array(points.T, order="C"), *mixture._whitening, pulls)[1]
    return Mixture(np.full(len(points), 1 / len(points)), points, mixture.factors[parts.argmax(0)])


def _moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre = weights @ points
    covariance = ((points - centre).T * weights) @ (points - centre)
    covariance += np.diag(1e-8 * covariance.diagonal() + 1e-20)
    return centre, np.linalg.cholesky(covariance)


def single(points: np.ndarray, weights: np.ndarray, widen: float) -> Mixture:
    """One component over all the points, `widen` times their spread. Weights sum to one."""
    centre, factor = _moments(points, weights)
    return Mixture(np.ones(1), centre[None], widen * factor[None])


def fit(points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> Mixture:
    """Fit at most `count` components by EM. Weights sum to one."""
    origin, factor = _moments(points, weights)
    points = (points - origin) @ np.linalg.inv(factor).T
    size, effective = points.shape[1], 1 / (weights @ weights)
    columns = np.array(points.T, order="C")
    padded, (rows, others) = np.vstack([np.ones(len(points)), columns]), np.triu_indices(size + 1)
    products = padded[rows] * padded[others]

    # Seeding each centre far from the others gives a small mode a component of its own.
    chosen, distance = [], np.ones(len(points))
    for _ in range(count):
        chance = np.cumsum(weights * distance)
        chosen.append(int(np.searchsorted(chance, rng.random() * chance[-1])))
        to_new = ((columns - columns[:, chosen[-1], None]) ** 2).sum(axis=0) + 1e-12
        distance = np.minimum(distance, to_new) if len(chosen) > 1 else to_new
    factors = np.tile(0.7 * np.eye(size), (count, 1, 1))
    mixture = Mixture(np.full(count, 1 / count), points[chosen], factors)

    for _ in range(_EM_STEPS):
        pulls = np.empty((len(mixture.shares), len(points)))
        density, parts = _densities(columns, *mixture._whitening, pulls)
        scaled = weights / (density + 1e-300)
        shares = parts @ scaled
        alive = shares * effective > 1
        shares, sums = shares[alive], (pulls @ (products * scaled).T)[alive]
        moments = np.empty((len(shares), size + 1, size + 1))
        moments[:, rows, others] = moments[:, others, rows] = sums / sums[:, :1]
        centres = moments[:, 0, 1:]
        scales = moments[:, 1:, 1:] - centres[:, :, None] * centres[:, None]
        # A component resting on few points leans on the others' shape, so it cannot collapse.
        lean = (size / (size + shares * effective))[:, None, None]
        scales = (1 - lean) * scales + lean * np.tensordot(shares, scales, 1) + 1e-10 * np.eye(size)
        mixture = Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))
    return Mixture(mixture.shares, origin + mixture.centres @ factor.T, factor @ mixture.factors)
