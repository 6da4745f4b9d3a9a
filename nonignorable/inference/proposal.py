"""Learning a proposal that resembles a low-dimensional posterior, ridges and modes included.

Rounds of importance sampling start from a wide distribution. While the weights are too uneven to
fit a mixture to, they are raised to a power below one, which moves only part of the way towards
the posterior and so keeps its smaller modes. Later rounds refine the fit at full power.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from nonignorable.inference import mixture
from nonignorable.inference.mixture import Mixture

type LogDensity = Callable[[np.ndarray], np.ndarray]

_ROUNDS = 60
_REMEMBERED = 4
_DEFENSIVE_SHARE = 0.04
_GOOD_ENOUGH = 0.5


@dataclass(frozen=True)
class _Round:
    proposal: Mixture
    points: np.ndarray
    logp: np.ndarray


def efficiency(log_weights: np.ndarray) -> float:
    """The effective share of a set of importance weights."""
    weights = softmax(log_weights)
    return float(1 / (weights @ weights) / len(weights))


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


def _pooled(rounds: list[_Round]) -> tuple[np.ndarray, np.ndarray]:
    """The rounds' points, weighted as one sample from the mixture of their proposals."""
    points = np.concatenate([past.points for past in rounds])
    logp = np.concatenate([past.logp for past in rounds])
    proposed = [np.log(len(past.points)) + past.proposal.log_density(points) for past in rounds]
    possible = np.isfinite(logp)
    return points[possible], (logp - logsumexp(proposed, axis=0))[possible]


def learn(
    logp: LogDensity,
    start: np.ndarray,
    rng: np.random.Generator,
    report: Callable[[float], None] = lambda done: None,
) -> Mixture:
    """Return a proposal for `logp`, a function of rows of points. `start` is a plausible one."""
    size = len(start)
    proposal = Mixture(np.ones(1), start[None], 2.0 * np.eye(size)[None])
    rounds: list[_Round] = []
    batch, refinements = max(400, 30 * size**2), 0
    for number in range(_ROUNDS):
        report(1 - 0.88**number)
        points = proposal.draw(batch * min(1 + refinements // 2, 6), rng)
        latest = _Round(proposal, points, logp(points))
        rounds = [*rounds[1 - _REMEMBERED :], latest]
        points, log_weights = _pooled(rounds)
        if len(points) < 10 * size:
            raise ValueError(
                "The model gives these data a density of zero almost everywhere. "
                "Check the priors and any fixed hyperparameters."
            )
        weights, power = _tempered(log_weights, 0.3 * len(latest.points))
        components = int(np.clip(1 / (weights @ weights) / (2.5 * size**2 + 30), 2, 32))
        matters = weights > 1e-3 / len(weights)
        points, weights = points[matters], weights[matters] / weights[matters].sum()
        parts = [
            mixture.fit(points, weights, components, rng),
            mixture.single(points, weights, 1.5),
        ]
        proposal = mixture.blend(parts, [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])
        if power > 0.5:
            refinements += 1
            reached = efficiency(latest.logp - latest.proposal.log_density(latest.points))
            if refinements >= 3 and reached > _GOOD_ENOUGH * min(1, 0.85 ** (refinements - 8)):
                break
    return proposal
