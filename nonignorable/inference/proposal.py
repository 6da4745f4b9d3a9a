"""Learning a proposal that resembles a low-dimensional posterior, ridges and modes included.

Rounds of importance sampling start from a wide distribution. While the weights are too uneven to
fit a mixture to, they are raised to a power below one, which moves only part of the way towards
the posterior and so keeps its smaller modes. Later rounds refine the fit at full power.

A chain sticks wherever its proposal is too thin, so the refined fit is padded with three kinds of
component: a fit to the flattened posterior, copies stretched along each axis (a concentration's
long tail lies along one), and copies moved to the points that are worst covered.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from nonignorable.inference import mixture
from nonignorable.inference.mixture import Mixture

type LogDensity = Callable[[np.ndarray], np.ndarray]

_MOST_ROUNDS = 80
_MOST_REFINEMENTS = 12
_PATCHES = 16


def efficiency(log_weights: np.ndarray) -> float:
    """The effective share of a set of importance weights."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def _tempered(log_weights: np.ndarray, effective: float) -> tuple[np.ndarray, float]:
    """The weights at the highest power, up to one, that leaves `effective` effective points."""
    wanted = min(effective / len(log_weights), 0.5)
    if efficiency(log_weights) >= wanted:
        return softmax(log_weights), 1.0
    low, high = -30.0, 0.0
    for _ in range(14):
        middle = (low + high) / 2
        enough = efficiency(np.exp(middle) * log_weights) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return softmax(np.exp(low) * log_weights), float(np.exp(low))


class _Pool:
    """The possible points of recent rounds, as one sample from the mixture of their proposals."""

    def __init__(self, size: int) -> None:
        self.points, self.logp = np.empty((0, size)), np.empty(0)
        self._rounds: list[tuple[Mixture, int, int]] = []
        self._densities = np.empty((0, 0))  # By round and point.

    def add(self, proposal: Mixture, points: np.ndarray, logp: np.ndarray, rounds: int) -> None:
        """Take in a round, and forget all but the latest `rounds`."""
        while len(self._rounds) >= rounds:
            gone = self._rounds.pop(0)[2]
            self.points, self.logp = self.points[gone:], self.logp[gone:]
            self._densities = self._densities[1:, gone:]
        possible = points[np.isfinite(logp)]
        earlier = np.array([past.density(possible) for past, *_ in self._rounds])
        earlier = np.hstack([self._densities, earlier.reshape(len(self._rounds), len(possible))])
        self._rounds.append((proposal, len(points), len(possible)))
        self.points = np.concatenate([self.points, possible])
        self.logp = np.concatenate([self.logp, logp[np.isfinite(logp)]])
        self._densities = np.vstack([earlier, proposal.density(self.points)])

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """The weights that lead to the posterior raised to `power`."""
        drawn = np.array([count for _, count, _ in self._rounds], dtype=float)
        return power * self.logp - np.log(drawn @ self._densities)


def _fitted(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """A mixture with as many components as the effective number of points can support."""
    count = int(np.clip(1 / (weights @ weights) / (2.5 * points.shape[1] ** 2 + 30), 2, 24))
    matters = weights > 0.01 / len(weights)
    return mixture.fit(points[matters], weights[matters] / weights[matters].sum(), count, rng)


def _padded(
    fit: Mixture, wide: Mixture, pool: _Pool, weights: np.ndarray, rng: np.random.Generator
) -> Mixture:
    points = pool.points
    flattened = _tempered(pool.log_weights(0.5), 0.05 * len(points))[0]
    variances = flattened @ (points - flattened @ points) ** 2
    parts = [fit, wide, _fitted(points, flattened, rng), mixture.stretched(fit, 2 * variances)]
    padded = mixture.blend(parts, [0.57, 0.03, 0.15, 0.25])
    neglect = pool.logp - padded.log_density(points) + np.log(weights + 1e-300)
    patches = mixture.moved(fit, points[np.argsort(-neglect)[:_PATCHES]])
    return mixture.blend([padded, patches], [0.87, 0.13])


class Learner:
    """Learns a `proposal` for `logp`, a function of rows of points. `start` is a plausible one."""

    def __init__(
        self,
        logp: LogDensity,
        start: np.ndarray,
        rng: np.random.Generator,
        report: Callable[[float], None] = lambda done: None,
    ) -> None:
        size = len(start)
        self.proposal = Mixture(np.ones(1), start[None], 2.0 * np.eye(size)[None])
        self._logp, self._rng, self._pool = logp, rng, _Pool(size)
        self._batch, self._refinements = max(400, 25 * size**2), 0
        for number in range(_MOST_ROUNDS):
            report(1 - 0.85**number)
            settled = self._round() > 90 * size**2 and self._refinements >= 3
            if settled or self._refinements == _MOST_REFINEMENTS:
                break

    def repair(self, points: np.ndarray, logp: np.ndarray) -> None:
        """Learn from more draws of the proposal, among which some were badly covered."""
        self._absorb(points, logp)
        for _ in range(2):
            self._round()

    def _round(self) -> float:
        points = self.proposal.draw(self._batch * (2 if self._refinements else 1), self._rng)
        return self._absorb(points, self._logp(points))

    def _absorb(self, points: np.ndarray, logp: np.ndarray) -> float:
        """Refit the proposal. Returns the effective number of points behind it."""
        pool, rng = self._pool, self._rng
        pool.add(self.proposal, points, logp, 8 if self._refinements else 3)
        if len(pool.points) < 10 * points.shape[1]:
            raise ValueError(
                "The model gives these data a density of zero almost everywhere. "
                "Check the priors and any fixed hyperparameters."
            )
        weights, power = _tempered(pool.log_weights(), 0.3 * self._batch)
        fit, wide = _fitted(pool.points, weights, rng), mixture.single(pool.points, weights, 1.5)
        if power < 0.5:
            self.proposal = mixture.blend([fit, wide], [0.96, 0.04])
        else:
            self.proposal = _padded(fit, wide, pool, weights, rng)
            self._refinements += 1
        # The mean weight under the posterior is the reciprocal of the proposal's efficiency.
        log_weights = pool.log_weights()
        ratios = pool.logp - logsumexp(log_weights) - self.proposal.log_density(pool.points)
        self.efficiency = float(
            np.exp(-np.clip(logsumexp(ratios + log_softmax(log_weights)), 0, 9))
        )
        return float(1 / (weights @ weights))
