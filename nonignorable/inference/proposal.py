"""Learning a proposal that resembles a low-dimensional posterior, ridges and modes included.

Rounds of importance sampling start from the modes that Newton's method finds, or else from a wide
distribution. While the weights are too uneven to fit a mixture to, they are raised to a power below
one, which moves only part of the way towards the posterior and so keeps its smaller modes.

A chain sticks wherever its proposal is too thin, so the fit is padded with three kinds of
component: a fit to the flattened posterior, copies stretched along each axis (a concentration's
long tail lies along one), and copies moved to the points that are worst covered.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from nonignorable.inference import mixture, newton
from nonignorable.inference.mixture import Mixture

_MOST_ROUNDS = 80
_MOST_REFINEMENTS = 12
_PATCHES = 16
_WIDE = 4.0  # A variance on the unconstrained scale.
_STEP = 0.05  # Differences this long do not feel the rounding of a quadrature.


def _efficiency(log_weights: np.ndarray) -> float:
    """The effective share of a set of importance weights."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


def _tempered(log_weights: np.ndarray, effective: float) -> tuple[np.ndarray, float]:
    """The weights at the highest power, up to one, that leaves `effective` effective points."""
    wanted = min(effective / len(log_weights), 0.5)
    if _efficiency(log_weights) >= wanted:
        return softmax(log_weights), 1.0
    low, high = -30.0, 0.0
    for _ in range(14):
        middle = (low + high) / 2
        enough = _efficiency(np.exp(middle) * log_weights) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return softmax(np.exp(low) * log_weights), float(np.exp(low))


def _about_mode(logp: newton.Objective, origin: np.ndarray) -> Mixture:
    """A component at the mode above `origin`, a little wider than its curvature suggests."""
    mode = newton.maximise(logp, origin, tolerance=0.2, most=30, step=_STEP)[0]
    curvatures, axes = np.linalg.eigh(-newton.derivatives(logp, mode, _STEP)[1])
    return mixture.single(mode, 1.3 * axes / np.maximum(curvatures, 1 / _WIDE) @ axes.T)


class _Pool:
    """The possible points of recent rounds, as one sample from the mixture of their proposals."""

    def __init__(self, size: int) -> None:
        self.points, self.logp = np.empty((0, size)), np.empty(0)
        self._rounds: list[tuple[Mixture, int]] = []
        self._densities = np.empty((0, 0))  # Their logs, by round and point.

    def add(self, proposal: Mixture, points: np.ndarray, logp: np.ndarray, rounds: int) -> float:
        """Take in a round, and forget all but the latest `rounds`. Returns its efficiency."""
        while len(self._rounds) >= rounds:
            gone = self._rounds.pop(0)[1]
            self.points, self.logp = self.points[gone:], self.logp[gone:]
            self._densities = self._densities[1:, gone:]
        proposal, possible = mixture.blend([proposal], [len(points)]), np.isfinite(logp)
        points, logp = points[possible], logp[possible]
        self.points, self.logp = np.vstack([self.points, points]), np.append(self.logp, logp)
        if len(self.points) < 10 * points.shape[1]:
            raise ValueError(
                "The model gives these data a density of zero almost everywhere. "
                "Check the priors and any fixed hyperparameters."
            )
        earlier = np.array([past.log_density(points) for past, _ in self._rounds])
        earlier = earlier.reshape(len(self._rounds), len(points))
        own = proposal.log_density(self.points)
        self._densities = np.vstack([np.hstack([self._densities, earlier]), own])
        self._rounds.append((proposal, len(points)))
        self.log_sampled = np.logaddexp.reduce(self._densities)
        return _efficiency(logp - own[-len(logp) :]) * possible.mean() if len(logp) else 0.0


def _padded(fit: Mixture, pool: _Pool, weights: np.ndarray, pad: float, rng: Any) -> Mixture:
    """The fit, with a share of about `pad` given to components that cover its tails."""
    points = pool.points
    flattened = _tempered(pool.logp / 2 - pool.log_sampled, 0.05 * len(points))[0]
    stretched = mixture.stretched(fit, 2 * mixture.moments(points, flattened)[1].diagonal())
    parts = [fit, mixture.fit(points, flattened, 8, rng), stretched]
    padded = mixture.blend(parts, [1 - 0.8 * pad, 0.3 * pad, 0.5 * pad])
    neglect = pool.logp - padded.log_density(points) + np.log(weights + 1e-300)
    patches = mixture.moved(fit, points[np.argsort(-neglect)[:_PATCHES]])
    return mixture.blend([padded, patches], [1 - pad / 4, pad / 4])


class Learner:
    """Learns a `proposal` for `logp`, a function of rows of points. `start` is a plausible one.

    Given `origins` from which to climb, it takes a few thousand evaluations. Without them it
    searches for every mode, which takes tens of thousands.
    """

    def __init__(
        self,
        logp: newton.Objective,
        start: np.ndarray,
        rng: np.random.Generator,
        report: Callable[[float], None] = lambda done: None,
        origins: Sequence[np.ndarray] = (),
    ) -> None:
        size, self._logp, self._rng = len(start), logp, rng
        first = [_about_mode(logp, origin) for origin in origins]
        first = first or [mixture.single(start, _WIDE * np.eye(size))]
        self.proposal = mixture.blend(first, [1 / len(first)] * len(first))
        self._pool = _Pool(size)
        self._batch = max(300, 80 * size) if origins else max(400, 25 * size**2)
        self._refinements, self._thrifty = 0, bool(origins)
        for number in range(_MOST_ROUNDS):
            report(1 - 0.85**number)
            effective = self._round() / size**2
            settled = effective > 90 and self._refinements >= 3
            ample = self._thrifty and self._refinements >= 2 and self._measured > 0.5
            if settled or ample or self._refinements == _MOST_REFINEMENTS:
                break

    def repair(self, points: np.ndarray, logp: np.ndarray) -> None:
        """Learn from more draws of the proposal, among which some were badly covered."""
        self._thrifty = False
        self._absorb(points, logp)
        for _ in range(2):
            self._round()

    def _round(self) -> float:
        points = self.proposal.draw(self._batch * (2 if self._refinements > 1 else 1), self._rng)
        return self._absorb(points, self._logp(points))

    def _absorb(self, points: np.ndarray, logp: np.ndarray) -> float:
        """Refit the proposal to recent rounds. Returns the effective number of points in them."""
        pool, rng = self._pool, self._rng
        self._measured = pool.add(self.proposal, points, logp, 8 if self._refinements else 3)
        log_weights = pool.logp - pool.log_sampled
        weights, power = _tempered(log_weights, 0.3 * self._batch)
        fit = mixture.fit(pool.points, weights, 16, rng)
        if power >= 0.5:
            self._refinements += 1
            fit = _padded(fit, pool, weights, 0.3 if self._thrifty else 0.5, rng)
        centre, covariance = mixture.moments(pool.points, weights)
        self.proposal = mixture.blend(
            [fit, mixture.single(centre, 2.25 * covariance)], [0.97, 0.03]
        )
        return float(1 / (weights @ weights))

    def efficiency(self) -> float:
        """The share of the proposal's draws that would be effective, by the recent rounds."""
        # It is the reciprocal of the mean weight under the posterior.
        pool = self._pool
        log_weights = pool.logp - pool.log_sampled
        ratios = pool.logp - logsumexp(log_weights) - self.proposal.log_density(pool.points)
        return float(np.exp(-np.clip(logsumexp(ratios + log_softmax(log_weights)), 0, 9)))
