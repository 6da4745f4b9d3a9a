"""A beta prior for each of an area's parameters, and the estimation of its hyperparameters."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, digamma

from nonignorable.models.base import CollapsibleModel, Fitting, Values
from nonignorable.models.counts.workings.table import cells
from nonignorable.models.priors import Prior
from nonignorable.numerics import op


@dataclass(frozen=True)
class BetaHierarchy(CollapsibleModel):
    """Each name in `_betas` has hyperparameters ``<name>_mean`` and ``<name>_concentration``."""

    _betas: ClassVar[tuple[str, ...]]

    def default_priors(self) -> dict[str, Prior]:
        priors = {}
        for name in self._betas:
            priors[f"{name}_mean"] = Prior("Beta", alpha=1, beta=1)
            priors[f"{name}_concentration"] = Prior("UniformShrinkage")
        return priors

    def _shapes(self, values: Any) -> list[Any]:
        """The natural parameters of the areas' prior, from numbers, arrays or PyMC variables."""
        shapes = []
        for name in self._betas:
            mean, concentration = values[f"{name}_mean"], values[f"{name}_concentration"]
            shapes += [mean * concentration, (1 - mean) * concentration]
        return shapes

    def _shape_rows(self, values: Any) -> np.ndarray:
        return np.column_stack([np.ravel(shape) for shape in self._shapes(values)])

    def _draw_prior(self, shapes: np.ndarray, size: int, rng: Any) -> dict[str, np.ndarray]:
        """Draw the parameters of `size` new areas, with NumPy and apart from any density."""
        pairs = np.maximum(shapes, 1e-300).reshape(-1, 2)
        names = [name if name != "response" else "response_rate" for name in self._betas]
        return {name: rng.beta(a, b, size) for name, (a, b) in zip(names, pairs, strict=True)}

    def _fitting(self, data: Any) -> Fitting:
        start, e_step = self._moment_start(data), partial(self._e_step, data)
        return replace(super()._fitting(data), start=start, e_step=e_step)

    def _moment_start(self, data: Any) -> dict[str, float]:
        start = {}
        for name in self._betas:
            tally = (
                (data.positive, data.responded) if name == "p" else (data.responded, data.sampled)
            )
            start[f"{name}_mean"], start[f"{name}_concentration"] = beta_moments(*tally)
        return start

    def _log_partition(self, shapes: np.ndarray) -> np.ndarray:
        """The log normaliser of one area's prior, which is an exponential family in the shapes."""
        return betaln(shapes[:, 0::2], shapes[:, 1::2]).sum(axis=1)

    def _prior_statistics(self, shapes: np.ndarray) -> np.ndarray:
        """The prior means of the sufficient statistics: log x and log(1 - x) for each beta."""
        return digamma(shapes) - np.repeat(digamma(shapes[0::2] + shapes[1::2]), 2)

    @abstractmethod
    def _marginal(self, shapes: np.ndarray, table: np.ndarray, fine: bool = False) -> np.ndarray:
        """The collapsed log likelihood, by row of shapes and area."""

    def _expected_statistics(self, table: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """The posterior means of the sufficient statistics, summed over the areas.

        By Fisher's identity they exceed the prior means by the marginal log likelihood's slope.
        """
        slope = central_slope(lambda rows: self._marginal(rows, table, True).sum(axis=1), shapes)
        return slope + len(table) * self._prior_statistics(shapes)

    def _e_step(self, data: Any, at: Values) -> Callable[[Values], np.ndarray]:
        table, origin = cells(data)[data.sampled > 0], self._shape_rows(at)
        statistics = self._expected_statistics(table, origin[0])
        partition = self._log_partition(origin)

        def expected(values: Values) -> np.ndarray:
            shapes = self._shape_rows(values)
            growth = self._log_partition(shapes) - partition
            return (shapes - origin) @ statistics - len(table) * growth

        return expected


def beta_moments(successes: np.ndarray, trials: np.ndarray) -> tuple[float, float]:
    """The mean and concentration of a beta-binomial by the method of moments, kept moderate."""
    successes, trials = successes[trials > 0], trials[trials > 0].astype(float)
    mean = (successes.sum() + 0.5) / (trials.sum() + 1)
    scatter = ((successes - trials * mean) ** 2 / trials).sum() / (mean * (1 - mean))
    room = trials.sum() - (trials**2).sum() / max(trials.sum(), 1) - (len(trials) - 1)
    correlation = (scatter - (len(trials) - 1)) / room if room > 0 else 0.1
    return float(mean), float(1 / np.clip(correlation, 1e-3, 0.5) - 1)


def central_slope(function: Callable[[np.ndarray], np.ndarray], shapes: np.ndarray) -> np.ndarray:
    """The gradient at `shapes` of a function that takes rows of shapes."""
    steps = np.diag(op.RELATIVE_STEP * shapes)
    above, below = function(np.concatenate([shapes + steps, shapes - steps])).reshape(2, -1)
    return (above - below) / (2 * steps.diagonal())
