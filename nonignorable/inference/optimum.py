"""The record of an empirical Bayes estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nonignorable.common.errors import listing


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


def cautions(optimum: Optimum) -> list[str]:
    """What is wrong with this optimum, in plain words."""
    found = []
    ends = {name: np.abs(optimum.values[name]).max() for name in optimum.boundary}
    infinite = [name for name, end in ends.items() if "concentration" in name and end > 1e5]
    zero = [name for name, end in ends.items() if name.endswith("_sd") and end < 1e-5]
    pooled = infinite + zero
    for names, limit in ((infinite, "infinity"), (zero, "zero")):
        if names:
            found.append(
                f"The optimum is on the boundary: {listing(names)} ran to {limit}, which is "
                "complete pooling (no variation of that kind is left). Intervals that rest on "
                "this are too narrow. Use method='bayes'."
            )
    if others := [name for name in optimum.boundary if name not in pooled]:
        found.append(
            f"The optimum is on the boundary: {listing(others)} ran to an end of the range, so the "
            "intervals are too narrow. Use method='bayes'."
        )
    if optimum.flat:
        found.append(
            f"The {optimum.objective} is nearly flat in {listing(optimum.flat)}: very different "
            "values fit about as well, and the intervals leave that out. Use method='bayes'."
        )
    if optimum.shortfall > 0.01:
        found.append(
            f"EM stopped {optimum.shortfall:.3g} below the log {optimum.objective} that direct "
            "maximisation reached. Use optimizer='direct'."
        )
    return found
