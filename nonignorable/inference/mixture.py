"""A mixture of multivariate Student-t distributions, fitted to weighted points."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

_FREEDOM = 6.0
_EM_STEPS = 12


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

    def _terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's share of the density (k, n), and its 1 + distance^2 / freedom."""
        count, size = self.centres.shape
        inverse = np.linalg.inv(self.factors)
        whitened = (inverse.reshape(-1, size) @ points.T).reshape(count, size, -1)
        whitened -= inverse @ self.centres[:, :, None]
        spread = 1 + np.einsum("kdn,kdn->kn", whitened, whitened) / _FREEDOM
        power = (_FREEDOM + size) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        heights = self.shares * np.exp(constant) * inverse.diagonal(axis1=1, axis2=2).prod(axis=1)
        return heights[:, None] * np.exp(-power * np.log(spread)), spread

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log density at each point."""
        parts = np.array_split(points, 1 + len(points) // 2000)
        return np.log(np.concatenate([self._terms(part)[0].sum(axis=0) for part in parts]) + 1e-300)


def blend(mixtures: list[Mixture], shares: list[float]) -> Mixture:
    """The mixture of mixtures."""
    return Mixture(
        np.concatenate([share * m.shares for m, share in zip(mixtures, shares, strict=True)]),
        np.concatenate([m.centres for m in mixtures]),
        np.concatenate([m.factors for m in mixtures]),
    )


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
    products = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)

    # Seeding each centre far from the others gives a small mode a component of its own.
    chosen, distance = [], np.ones(len(points))
    for _ in range(count):
        chance = weights * distance
        chosen.append(rng.choice(len(points), p=chance / chance.sum()))
        to_new = ((points - points[chosen[-1]]) ** 2).sum(axis=1) + 1e-12
        distance = np.minimum(distance, to_new) if len(chosen) > 1 else to_new
    factors = np.tile(0.7 * np.eye(size), (count, 1, 1))
    mixture = Mixture(np.full(count, 1 / count), points[chosen], factors)

    for _ in range(_EM_STEPS):
        terms, spread = mixture._terms(points)
        belonging = terms * (weights / (terms.sum(axis=0) + 1e-300))
        alive = belonging.sum(axis=1) * effective > 1
        shares = belonging[alive].sum(axis=1)
        pull = belonging[alive] / spread[alive]
        pull /= pull.sum(axis=1, keepdims=True)
        centres = pull @ points
        scales = (pull @ products).reshape(-1, size, size) - centres[:, :, None] * centres[:, None]
        # A component resting on few points leans on the others' shape, so it cannot collapse.
        lean = (size / (size + shares * effective))[:, None, None]
        scales = (1 - lean) * scales + lean * np.tensordot(shares, scales, 1) + 1e-10 * np.eye(size)
        mixture = Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))
    return Mixture(mixture.shares, origin + mixture.centres @ factor.T, factor @ mixture.factors)
