"""The likelihood of runs of binomial cells that share a normal effect, with that effect summed out.

Arrays are by draw and by cell or run. Each integral is adaptive Gauss-Hermite quadrature. There
are no binomial coefficients, so a value does not depend on how records were put into cells.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_MOST_STEPS = 100

type Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _integral(
    value: Callable[[np.ndarray], np.ndarray], slopes: Slopes, sd: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean of ``exp(value(t))`` for t ~ Normal(0, sd), and its slope and bend.

    `slopes` gives the slope and bend (the negative second derivative) of the concave `value`. Those
    returned are with respect to the mean of t. The work is in z = t / sd, accurate for any sd.
    """
    z = start / sd
    for _ in range(_MOST_STEPS):
        slope, bend = slopes(sd * z)
        precision = 1 + sd**2 * bend
        step = (sd * slope - z) / precision
        z = z + np.sign(step) * np.log1p(sd * np.abs(step)) / sd  # Damped: it cannot overshoot.
        if (step**2 * precision).max() < 0.01:
            break
    nodes = z + _NODES[:, None, None] / np.sqrt(precision)
    logs = np.array([value(sd * at) - at**2 / 2 for at in nodes]) + _LOG_WEIGHTS[:, None, None]
    mean = (softmax(logs, axis=0) * nodes).sum(axis=0)
    return np.logaddexp.reduce(logs) - np.log(precision) / 2, mean / sd, bend / precision


def _runs(codes: np.ndarray) -> Callable[[Any], np.ndarray]:
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return lambda values: np.add.reduceat(values, starts, axis=-1)


def _marginal(
    odds: np.ndarray, successes: Any, trials: Any, run: np.ndarray, sd: np.ndarray, start: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    total, ratio = _runs(run), np.exp(odds)
    seen, constant = total(successes), total(successes * odds)

    def value(t: np.ndarray) -> np.ndarray:
        return constant + seen * t - total(trials * np.log1p(ratio * np.exp(t)[:, run]))

    def slopes(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = ratio * np.exp(t)[:, run]
        failing = 1 / (1 + moved)
        expected = trials * moved * failing
        return seen - total(expected), total(expected * failing)

    return _integral(value, slopes, sd, start + 0 * constant)


def log_marginal(
    odds: np.ndarray,
    successes: np.ndarray,
    trials: np.ndarray,
    area: np.ndarray,
    sd: np.ndarray,
    start: np.ndarray,
    clusters: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """By draw and area, given each cell's log odds without the effects.

    `area` numbers the cells' runs from 0 upwards, and `start` is a rough value of each effect.
    `clusters` are shorter runs, numbered likewise, with the sd of their own effects.
    """
    if clusters is None:
        return _marginal(odds, successes, trials, area, sd, start)[0]
    run, inner_sd = clusters
    total = _runs(area[np.flatnonzero(np.diff(run, prepend=-1))])

    def within(t: np.ndarray) -> tuple[np.ndarray, ...]:
        return _marginal(odds + t[:, area], successes, trials, run, inner_sd, 0.0)

    def slopes(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, slope, bend = within(t)
        return total(slope), total(bend)

    return _integral(lambda t: total(within(t)[0]), slopes, sd, start)[0]
