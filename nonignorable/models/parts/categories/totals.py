"""Known overall shares of some or all of the categories."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor import shared

from nonignorable.common.errors import DataError, listing
from nonignorable.models.base import coordinate
from nonignorable.models.parts import category_options as options
from nonignorable.models.parts.anchored import jointly
from nonignorable.models.parts.known_total import Total

_ROUNDING = 0.011  # Shares that were rounded to whole percentages may miss 1 by a point.


class Totals:
    """A measurement of the mean of p for each of some categories.

    `each` makes one category's `Total`, from its position, its share and its sd.
    """

    def __init__(self, overall: Any, categories: pd.Index, each: Callable[..., Any]) -> None:
        self.places = np.array(options.places("overall", overall, categories))
        self.labels, size = categories[self.places], len(categories)
        self.values, self.sds = np.array([row[1:] for row in overall], dtype=float).T
        whole, everything = self.values.sum(), len(self.places) == size
        if whole > 1 + _ROUNDING or (everything and whole < 1 - _ROUNDING):
            raise DataError(
                f"The known shares of {listing(self.labels)} add to {whole:.3f}, not 1."
            )
        self.each: list[Total] = list(map(each, self.places, self.values, self.sds))
        self.weights = self.each[0].weights
        if everything:
            # The last share repeats what the others say, which must not make them more precise.
            self.values, self.sds = self.values / whole, self.sds * np.sqrt(size / (size - 1))

    def refuse_impossible(self, advice: str = "") -> None:
        """Refuse shares that no nonrespondents could produce."""
        for label, total in zip(self.labels.tolist(), self.each, strict=True):
            total.refuse_impossible(f" This is the share of {label!r}.{advice}")

    @property
    def near_wall(self) -> bool:
        """Whether any share is close to the least or the most that it could be."""
        return any(total.near_wall for total in self.each)

    def stakes(self) -> np.ndarray:
        """Roughly how far each area's shift moves the totals."""
        return self.weights * (self.each[0].unknown + 1 / (2 + self.each[0].sizes))

    def misfit(self, p: np.ndarray) -> np.ndarray:
        """Minus the log likelihood, up to a constant, of each draw of p."""
        misses = ((self.weights @ p)[..., self.places] - self.values) / self.sds
        return (misses**2).sum(axis=-1) / 2

    def hold(self) -> None:
        """Put the data in the enclosing model."""
        pm.modelcontext(None).add_coord("known_category", coordinate(self.labels))
        pm.Data("weights", self.weights, dims="area")
        pm.Data("observed_overall", self.values, dims="known_category")
        pm.Data("overall_sd", self.sds, dims="known_category")

    def observe(self, p: Any) -> None:
        """Declare the measurements, in a model that holds their data."""
        model = pm.modelcontext(None)
        mean, seen = (model["weights"] @ p)[shared(self.places)], model["observed_overall"]
        pm.Normal("overall", mean, model["overall_sd"], observed=seen, dims="known_category")

    def place(self, model: pm.Model, seen: Any, moved_by: Any, standard: Any) -> tuple[Any, Any]:
        """`along_line` for a standard normal vector t: its value, and the log Jacobian.

        ``moved_by(t)`` gives each category's share through nonrespondents, and its slopes in t.
        """
        places, sd = shared(self.places), model["overall_sd"]
        t = zeros = pt.zeros_like(standard)
        needed, size = model["observed_overall"] - seen[places], 1 - seen.sum()
        yes, no = ((part + pt.sqrt(part**2 + 2 * sd**2)) / 2 for part in (needed, size - needed))
        weight = yes * no / (yes + no) / sd
        for z in (zeros, zeros, standard):
            shares, slopes = (value[places] for value in moved_by(t))
            miss = weight * pt.log(yes * (size - shares) / (no * shares))
            slopes = slopes * (weight * size / (shares * (size - shares)))[:, None]
            likelihood = slopes.T @ slopes, (miss + slopes @ t) @ slopes
            t, log_jacobian = jointly(zeros, zeros + 1, z, *likelihood)
        return t, log_jacobian

    def notes(self, posterior: xr.Dataset) -> list[str]:
        """A warning if the estimates miss the totals, as one ordered shift well may."""
        p = posterior["p"].mean(["chain", "draw"]).transpose("area", "category").values
        misses = np.abs((self.weights @ p)[self.places] - self.values)
        if not (far := misses > 3 * self.sds).any():
            return []
        return [
            f"The estimates miss the known shares of {listing(self.labels[far])}, by up to "
            f"{misses.max():.3f}. The totals and the model disagree, so trust neither yet."
        ]
