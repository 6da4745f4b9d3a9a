"""A `FayHerriot` together with its data: what its declaration and its closed forms both read."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nonignorable.common.errors import DataError
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.columns import Rows, label_list
from nonignorable.models.base import BY_AREA, ONE_AREA, Values, coordinate
from nonignorable.models.estimates.workings.scales import SCALES, usual_transform
from nonignorable.models.estimates.workings.transformed import Working
from nonignorable.models.estimates.workings.units import in_own_units
from nonignorable.models.parts import shift as shifts
from nonignorable.models.parts.spatial import Field
from nonignorable.models.parts.terms import Covariates

UNINFORMED = ("shift", "deviation_sd")
"""No estimate says anything of these."""


# Every step of a fit asks for these again.
_working = lru_cache(2)(Working.of)


@lru_cache(2)
def _field(neighbours: Any, data: Any) -> Field:
    return Field(neighbours, data.areas)


@lru_cache(2)
def _covariates(formula: str, data: Any) -> tuple[np.ndarray, Covariates]:
    rows = Rows(access.frame(data), access.options(data)["area"])
    x = Covariates(formula, rows, needs_intercept=False)
    ones = np.ones((len(data), len(x.design.names) - len(x.names)))
    return np.hstack([ones, x.matrix()]), x


class Problem:
    """The model, with the options that it leaves to the data settled, and the data on its scale."""

    def __init__(self, model: Any, data: Any) -> None:
        self.data = data = model.prepare(data)
        self.scale = SCALES[model.transform]
        self.working = _working(data, model.transform, model.smooth)
        self.field = _field(model.neighbours, data) if model.neighbours else None
        self.matrix, x = _covariates(model.formula, data)
        self.names, self.scales, self.doubts = x.names, x.scales, x.design.notes
        self.level = self.matrix.shape[1] - len(self.names)
        columns = {"intercept": slice(self.level), "coefficients": slice(self.level, None)}
        self.columns = {name: at for name, at in columns.items() if name in model.priors}

        if data.response_rate is None and not model.ignorable:
            if model.shift is not None or model.priors.chosen.keys() & {*UNINFORMED}:
                raise DataError(
                    "A shift needs to know how many are missing from each area. Name a column "
                    "of the Estimates with response_rate=."
                )
            model = replace(model, ignorable=True)
        self.model = model if model.scale else replace(model, scale=self._scale())
        self.rate = None
        if not model.ignorable:
            usual = data.response_rate[data.sampled].mean()
            self.rate = np.where(data.sampled, data.response_rate, usual)

    def _regression(self) -> tuple[np.ndarray, float]:
        """Least squares: the coefficients, and the residuals' root mean square."""
        x, value = self.matrix[self.working.places], self.working.value
        found = np.linalg.lstsq(x, value)[0]
        return found, float(np.sqrt(np.mean((value - x @ found) ** 2)))

    def _scale(self) -> tuple[float, float]:
        value, noise = self.working.value, np.sqrt(np.median(self.working.variance))
        spread = max(value.std(), noise, self._regression()[1])
        return round(value.mean(), 2 - int(np.floor(np.log10(spread)))), float(f"{spread:.3g}")

    def start(self) -> Values:
        """Rough values of the hyperparameters."""
        found, sd = self._regression()
        sd = max(sd, self.model.scale[1] / 10) / 2
        return {"intercept": found[0], "coefficients": found[self.level :], "area_sd": sd}

    def begin(self, left_out: Collection[str] = ()) -> pm.Model:
        """A PyMC model that holds the data and the hyperparameters, but for any `left_out`."""
        areas, working = coordinate(self.data.areas), self.working
        coords: dict[str, Any] = {"area": areas, self._rows: areas[working.places]}
        coords |= {"covariate": self.names} if self.names else {}
        coords |= {"map_area": coordinate(self.model.neighbours.areas)} if self.field else {}
        with pm.Model(coords=coords) as model:
            pm.Data("observed_estimate", working.value, dims=self._rows)
            pm.Data("se", np.sqrt(working.variance), dims=self._rows)
            if self.names:
                pm.Data("covariates", self.matrix[:, self.level :], dims=("area", "covariate"))
            if self.rate is not None:
                pm.Data("response_rate", self.rate, dims="area")
            for name, prior in self.model.priors.items():
                dims = "covariate" if name == "coefficients" else None
                if name in left_out:  # Infinite unless `fit` fixes its value.
                    pm.Data(name, np.full(len(self.names) if dims else (), np.inf), dims=dims)
                else:
                    in_own_units(prior, name, dims)
        return model

    @property
    def _rows(self) -> str:
        return "area" if self.data.sampled.all() else "sampled_area"

    def observed(self, model: pm.Model) -> dict[str, Any]:
        """The keywords that make a variable the observed estimates."""
        return {"observed": model["observed_estimate"], "dims": self._rows}

    def fitted(self, values: Any) -> Any:
        """The regression's value in each area, from a PyMC model or from arrays by name."""
        if isinstance(values, pm.Model):
            level = values["intercept"] if self.level else 0.0
            if not self.names:
                return pt.full((values.dim_lengths["area"],), level)
            return level + (values["covariates"] * values["coefficients"]).sum(axis=1)
        parts = [np.asarray(values["intercept"])[..., None]] if self.level else []
        parts += [np.asarray(values["coefficients"])] if self.names else []
        return np.concatenate(parts, axis=-1) @ self.matrix.T

    def complete(self, values: Values, transformed: np.ndarray, rng: Any) -> dict[str, np.ndarray]:
        """The areas' variables, with their shifts drawn from the prior."""
        found, mean = {"transformed": transformed}, self.scale.back(transformed)
        if self.rate is not None:
            found["area_shift"] = shifts.draw(self.model, values, np.zeros(mean.shape), rng)
            mean = self.scale.mixture(mean, self.rate).at(found["area_shift"])
        return found | {self.model._headline: mean}

    def mixtures(self, draws: Values) -> Iterator[shifts.Mixture]:
        """The mean of each run of areas in turn, by draw and area."""
        assert self.rate is not None
        for part in pieces(len(self.data), len(draws["area_sd"]), 200_000):
            respondents = self.scale.back(draws["transformed"][:, part])
            yield self.scale.mixture(respondents, self.rate[part], draws["area_shift"][:, part])

    def derived(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The coefficients in the covariates' units, a stated shift, and the finite population."""
        found = xr.Dataset(shifts.as_drawn(self.model, posterior))
        if self.names:
            found["slopes"] = (posterior["coefficients"] / self.scales).variable
        data = self.data
        if self.scale.proportion and data.population is not None and data.sample_size is not None:
            size, seen = (
                np.round(data.population),
                np.round(data.sampled * np.nan_to_num(data.sample_size)),
            )
            p, respondents = posterior["p"].values, self.scale.back(posterior["transformed"].values)
            # With a shift, those not seen include all of the nonrespondents.
            rest = np.clip((size * p - seen * respondents) / np.maximum(size - seen, 1), 0, 1)
            total = seen * np.nan_to_num(data.estimate) + rng.binomial(
                (size - seen).astype(int), rest
            )
            found["p_population"] = (BY_AREA, np.where(size > 0, total / np.maximum(size, 1), p))
        return found

    def notes(self, posterior: xr.Dataset) -> list[str]:
        """What a reader of the results should know."""
        data, notes = self.data, []
        if self.rate is not None:
            draws = posterior["shift"].values
            stated = (
                f"exactly {draws.flat[0]:g}" if np.ptp(draws) == 0 else self.model.priors["shift"]
            )
            notes.append(
                f"The shift, in {self.scale.units}, was only assumed, as {stated}: estimates from "
                "respondents cannot inform it."
            )
            if self.model.transform is None and self.model.shift is None:
                notes[0] += " Its sd is merely the spread between areas, so state one with shift=."
        elif data.response_rate is not None:
            notes.append("The response rates were not used, because the model is ignorable.")
        notes += [ONE_AREA] * int(data.sampled.sum() == 1)
        if not data.sampled.all():
            basis = "the covariates and the other areas" if self.names else "the other areas"
            notes.append(
                f"There is no estimate for {label_list(data.areas[~data.sampled])}, so the result "
                f"there is a prediction from {basis}"
                f"{', at their mean response rate' * (self.rate is not None)}."
            )
        if self.model.transform is None and usual_transform(data.estimate):
            draws = posterior[self.model._headline].values
            if ((draws < 0) | (draws > 1)).mean(axis=(0, 1)).max() > 0.025:
                notes.append(
                    "Some intervals pass 0 or 1. If these are proportions, use transform='logit'."
                )
        return [*notes, *self.working.notes]
