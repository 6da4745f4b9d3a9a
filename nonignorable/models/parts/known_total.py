"""A known overall proportion: its checks, its likelihood, and coordinates that follow it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from nonignorable.common.errors import DataError

_MOST_ROUNDS = 200


class Total(NamedTuple):
    """A measurement of the mean of p, and what the sample says by area.

    `weights` add to one. Of each area's sample, of effective size `sizes`, the share `positive` is
    known to be positive and the share `unknown` could be either.
    """

    value: float
    sd: float
    weights: np.ndarray
    sizes: np.ndarray
    positive: np.ndarray
    unknown: np.ndarray

    def _reach(self) -> tuple[float, float, float]:
        """The least and the most that the nonrespondents could make it, and the error of those."""
        least = self.weights @ self.positive
        error = np.sqrt((self.weights**2 / (4 * np.maximum(self.sizes, 1))).sum())
        return least, least + self.weights @ self.unknown, error

    def refuse_impossible(self, advice: str = "") -> None:
        """Refuse a value that no nonrespondents could produce."""
        least, most, error = self._reach()
        margin = 5 * np.hypot(error, self.sd)
        if not least - margin <= self.value <= most + margin:
            raise DataError(
                f"The data rule out an overall proportion of {self.value:g}: whatever the "
                f"nonrespondents are like, it lies between about {least:.3f} and {most:.3f}. Check "
                f"that it describes the same outcome and population.{advice}"
            )

    @property
    def near_wall(self) -> bool:
        """Whether the posterior meets a wall, past which no nonrespondents could produce it."""
        least, most, error = self._reach()
        return bool(min(self.value - least, most - self.value) < 5 * error)

    def misfit(self, p: np.ndarray) -> np.ndarray:
        """Minus the log likelihood, up to a constant, of each draw of p."""
        return ((p @ self.weights - self.value) / self.sd) ** 2 / 2

    def hold(self) -> None:
        """Put the data in the enclosing model."""
        pm.Data("weights", self.weights, dims="area")
        pm.Data("observed_overall", self.value)
        pm.Data("overall_sd", self.sd)

    def observe(self, p: Any) -> None:
        """Declare the measurement, in a model that holds its data."""
        model = pm.modelcontext(None)
        mean = (model["weights"] * p).sum()
        pm.Normal("overall", mean, model["overall_sd"], observed=model["observed_overall"])


def along_line(needed: Any, sd: Any, missed: Any, odds: Any, step: Any) -> tuple[Any, Any]:
    """Roughly the posterior mean and sd of a standard normal t, given a measurement.

    It is ``needed ~ Normal(sum(missed * expit(odds + step * t)), sd)``, which is close to linear in
    t on the logit scale. A value out of reach is drawn back inside.
    """
    size = missed.sum()
    yes, no = ((part + pt.sqrt(part**2 + 2 * sd**2)) / 2 for part in (needed, size - needed))
    precision, t = (yes * no / (yes + no) / sd) ** 2, 0.0
    for _ in range(2):
        each = pt.sigmoid(odds + step * t)
        share = (missed * each).sum() / size
        slope = (missed * each * (1 - each) * step).sum() / (size * share * (1 - share))
        miss = pt.log(yes * (1 - share) / (no * share))
        t = slope * precision * (miss + slope * t) / (1 + slope**2 * precision)
    return t, 1 / pt.sqrt(1 + slope**2 * precision)


def draw_given(
    total: Any, draw: Callable[[int], dict[str, Any]], rows: int, rng: np.random.Generator
) -> dict[str, Any]:
    """One of the prior's draws, which come in batches, updated by any total through rejection."""
    size = int(np.clip(500_000 // rows, 1, 2000)) if total else 1
    for _ in range(_MOST_ROUNDS):
        drawn, kept = draw(size), np.ones(1, dtype=bool)
        if total:
            kept = total.misfit(drawn["p"]) < rng.standard_exponential(size)
        if kept.any():
            return {name: values[kept.argmax()] for name, values in drawn.items()}
    known = total[:2] if isinstance(total, Total) else "the known shares"
    raise ValueError(f"These priors and hyperparameters never gave overall={known}.")
