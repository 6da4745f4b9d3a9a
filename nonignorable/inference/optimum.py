"""The record of an empirical Bayes estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Optimum:
    """Where empirical Bayes put the hyperparameters, and how firmly the data put them there.

    Attributes
    ----------
    values
        The estimates. One on the boundary stands at the edge of the search.
    objective, optimizer
        What was maximised, and how.
    maximum
        The objective at the estimates. The likelihood includes its binomial coefficients.
    trace
        The objective at the start and after each iteration.
    boundary
        Hyperparameters whose best value is at an end of their range.
    flat
        Other hyperparameters that the data barely determine.
    shortfall
        How much higher direct maximisation went than EM; zero for direct maximisation.
    """

    values: dict[str, Any]
    objective: str
    optimizer: str
    maximum: float
    trace: tuple[float, ...]
    boundary: tuple[str, ...]
    flat: tuple[str, ...]
    shortfall: float = 0.0

    def __repr__(self) -> str:
        lines = [f"Log {self.objective} {self.maximum:.3f}, by optimizer={self.optimizer!r}, at"]
        for name, value in self.values.items():
            flag = " (boundary)" * (name in self.boundary) + " (flat)" * (name in self.flat)
            numbers = ", ".join(f"{number:.4g}" for number in np.ravel(value))
            lines.append(f"  {name} = {numbers}{flag}")
        return "\n".join(lines)
