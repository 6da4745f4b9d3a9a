"""The beta-binomial of q, the proportion in an area's sample."""

from typing import Any

import numpy as np
from scipy import special

from nonignorable.data.bins import Bins
from nonignorable.models.base import Values
from nonignorable.models.records.binned.shares import pairs

_MOST_CONCENTRATION = 1e8  # Far past this, differences of log gammas drown in rounding error.


def beta_shapes(values: Values) -> list[Any]:
    """The shapes of q's prior, from numbers, arrays or PyMC variables."""
    mean, concentration = values["q_mean"], values["q_concentration"]
    return [mean * concentration, (1 - mean) * concentration]


def posterior_shapes(values: Values, bins: Bins, seen: bool = True) -> tuple[Any, Any]:
    """The shapes of q's beta by setting and area: given the counts if `seen`, or else a priori."""
    a, b = np.maximum(pairs(*beta_shapes(values)), 1e-300).T[:, :, None]
    negative, positive = seen * bins.outcomes / bins.effect
    return a + positive, b + negative


def guide(bins: Bins, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Close to the posterior mean and sd of q's log odds, also for shapes below 1."""
    a, b = posterior_shapes(values, bins)
    return special.digamma(a) - special.digamma(b), np.sqrt(1 / a + 1 / b + 0.7 / a**2 + 0.7 / b**2)


def tallies(outcomes: Any, effect: Any = 1) -> np.ndarray:
    """By area: the negatives, the positives and the log binomial coefficient, over the effect."""
    zeros, ones = outcomes
    ways = -np.log1p(zeros + ones) - special.betaln(zeros + 1, ones + 1)
    return (np.array([zeros, ones, ways]) / effect).T


def beta_binomial(a: Any, b: Any, table: Any, library: Any = special) -> Any:
    """The log likelihood of each row of `tallies`, with SciPy or PyTensor as the `library`."""
    scale, log = (1 + ((a + b) / _MOST_CONCENTRATION) ** 4) ** -0.25, library.gammaln
    a, b, zeros, ones = a * scale, b * scale, table[:, 0], table[:, 1]
    rising = log(a + ones) - log(a) + log(b + zeros) - log(b)
    return table[:, 2] + rising - log(a + b + ones + zeros) + log(a + b)
