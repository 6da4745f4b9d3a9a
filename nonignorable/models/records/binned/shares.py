"""What the two priors on theta have in common. A pool of records shares one theta."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, gammaln

from nonignorable.data.bins import Bins
from nonignorable.models.base import Values
from nonignorable.models.priors import Prior

type Guide = Callable[[Values], tuple[np.ndarray, np.ndarray]]
"""A rough posterior of a variable given its parents. It affects speed, never the answer."""

DIGITS = 9  # Rounding lets rescaled weights give the very same draws.


class ThetaPrior(ABC):
    """A prior on theta, with the binned records to which it applies.

    A pool's bin counts depend on the hyperparameters through one number, which is normal given
    them. The counts' log likelihood, with theta summed out, is a curve in that number. Clusters
    divide every log likelihood by the design effect, which is to divide the `counts` by it.
    """

    notes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, bins: Bins, common: bool = False) -> None:
        self.bins, self.common, self.pool = bins, common, "pool" if common else "area"
        # With nonrespondents, `p` is drawn after sampling, by `population.extend`.
        self.proportions = ["p_respondents"] + ([] if bins.counts[:, 2].any() else ["p"])
        counts, effect = bins.pooled_counts, bins.pooled_effect
        orderings = (gammaln(counts.sum(-1) + 1) - gammaln(counts + 1).sum(-1)).sum(-1)
        self.counts, self.orderings = counts / effect[:, None, None], orderings / effect

    @staticmethod
    @abstractmethod
    def hyperpriors(common: bool) -> dict[str, Prior]:
        """The default priors of its hyperparameters."""

    @abstractmethod
    def declare(self, values: Values, weight: Any) -> Any:
        """Declare theta (pool, outcome, bin) in the enclosing PyMC model."""

    @abstractmethod
    def normal(self, values: Values) -> list[Any]:
        """The number's mean and sd, from arrays or PyMC variables."""

    @property
    @abstractmethod
    def curves(self) -> np.ndarray:
        """By pool, the log likelihood of the bin counts given the outcomes."""

    @property
    def arrangement_curves(self) -> np.ndarray | None:
        """By area, the log chance that just these respondents are its positives, if it has one."""
        return None

    @abstractmethod
    def draw(self, values: Values, seen: bool, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw theta and its parents by setting: given the counts if `seen`, or else a priori."""

    @abstractmethod
    def shares(self, theta: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        """The dimensions and draws of the free variable behind theta (..., pool, outcome, bin)."""

    @abstractmethod
    def guides(self) -> dict[str, Guide]:
        """For `inference.model_steps`."""


def normalised(masses: Any) -> Any:
    """Arrays or PyMC variables, scaled to add up to 1 over the bins."""
    return masses / masses.sum(axis=-1, keepdims=True)


def pairs(first: Any, second: Any) -> np.ndarray:
    """Two parameters, with a row for each setting."""
    return np.column_stack(np.broadcast_arrays(first, second))


def dirichlet_guide(ones: np.ndarray, zeros: np.ndarray, offsets: np.ndarray) -> Any:
    """The first shares of `numerics.intercept`, with v near its mode: concentrations, factors."""
    both, wanted = ones + zeros, ones.sum(axis=-1, keepdims=True) + 1e-9
    v = np.log(wanted / zeros.sum(axis=-1, keepdims=True))
    v = v - (normalised(both) * offsets).sum(axis=-1, keepdims=True)
    for _ in range(2):
        chance = expit(v + offsets)
        slope = (both * chance * (1 - chance)).sum(axis=-1, keepdims=True)
        v = v + np.clip((wanted - (both * chance).sum(axis=-1, keepdims=True)) / slope, -2, 2)
    return np.broadcast_arrays(both, expit(-v - offsets))
