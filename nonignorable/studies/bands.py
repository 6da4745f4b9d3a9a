"""Exact simultaneous bands for the ECDF of ranks that should be uniform.

The method is that of Säilynoja, Bürkner and Vehtari (2022), "Graphical test for discrete
uniformity and its applications in goodness of fit evaluation and multiple sample comparison". The
number of ranks at or below each level is binomial. The band keeps the counts whose tail
probability exceeds one threshold, set so that the whole ECDF stays inside often enough.
"""

from functools import lru_cache

import numpy as np
from scipy.stats import binom, poisson


def cumulative(ranks: np.ndarray, levels: int) -> np.ndarray:
    """How many ranks lie at or below each of 0, ..., levels - 1."""
    return np.bincount(ranks.astype(int), minlength=levels).cumsum()


@lru_cache(maxsize=8)
def _tails(size: int, levels: int) -> np.ndarray:
    """The smaller tail probability, by level and count."""
    counts, shares = np.arange(size + 1), np.arange(1, levels + 1)[:, None] / levels
    return np.minimum(binom.cdf(counts, size, shares), binom.sf(counts - 1, size, shares))


def _chance_outside(inside: np.ndarray) -> float:
    """The chance that uniform ranks ever leave the counts marked, by level, as inside.

    The ranks at each level are independent Poisson counts, given that their total is the size.
    """
    levels, size = inside.shape[0], inside.shape[1] - 1
    step = np.trim_zeros(poisson.pmf(np.arange(size + 1), size / levels), "b")
    mass = np.eye(1, size + 1)[0]
    for allowed in inside:
        mass = np.convolve(mass, step)[: size + 1] * allowed
    return float(1 - mass[-1] / poisson.pmf(size, size))


def p_value(ranks: np.ndarray, levels: int) -> float:
    """The chance that the ECDF of uniform ranks strays at least as far, anywhere."""
    tails = _tails(len(ranks), levels)
    worst = tails[np.arange(levels), cumulative(ranks, levels)].min()
    # These bounds hold exactly, and stand in where the subtraction has no digits left.
    return float(np.clip(_chance_outside(tails > worst), worst, min(2 * levels * worst, 1)))


@lru_cache(maxsize=32)
def band(size: int, levels: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest count at each level, left with a chance of at most `alpha`."""
    tails = _tails(size, levels)
    thresholds = np.unique(np.append(tails[tails <= alpha], 0.0))
    low, high = 0, len(thresholds)
    while high - low > 1:
        middle = (low + high) // 2
        if _chance_outside(tails > thresholds[middle]) <= alpha:
            low = middle
        else:
            high = middle
    inside = tails > thresholds[low]
    return inside.argmax(axis=1), size - inside[:, ::-1].argmax(axis=1)
