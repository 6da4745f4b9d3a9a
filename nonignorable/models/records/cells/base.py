"""What follows from `Multilevel`'s declaration: how it is fitted, scored and simulated."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.data import access
from nonignorable.data.design import usable
from nonignorable.data.units import Units
from nonignorable.models.base import Fitting, Model, Simulation, Values
from nonignorable.models.parts import shift as shifts
from nonignorable.models.parts.category_options import check_with
from nonignorable.models.parts.draws import draw_hyperparameters, truth_of
from nonignorable.models.parts.known_total import draw_given
from nonignorable.models.parts.shift import Mixture, Shifted
from nonignorable.models.priors import checked_values
from nonignorable.models.records.cells import notes
from nonignorable.models.records.cells.sample import sample_of
from nonignorable.models.records.cells.table import LEFT_OUT


class MultilevelBase(Shifted, Model):
    """The base of `Multilevel`, which gives it this option."""

    formula: str

    def prepare(self, data: Any) -> Units:
        if not isinstance(data, Units):
            return super().prepare(data)
        check_with(self, data.categories)
        strata = ["stratum"] * notes.has_strata(self.formula, data)
        return usable(data, "Multilevel", ["weight", "cluster", "followed_up", *strata])

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        stated = shifts.as_drawn(self, posterior) if "area_shift" in posterior else {}
        return sample_of(self, data).derive(posterior, rng).assign(stated)

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        return sample_of(self, data).log_likelihood(posterior)

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        first = [shifts.note(self, data, posterior)] if "area_shift" in posterior else []
        return first + notes.notes(self, data, sample_of(self, data))

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic outcomes for the records in `design`, and any hyperparameters not given.

        Covariates, groups and weights are kept. Who responds is drawn too, if the design has
        nonrespondents and the model a shift, and the same share of them is followed up.
        """
        given = checked_values(self.default_priors(), hyperparameters)
        units, rng = self.prepare(design), np.random.default_rng(seed)
        sample = sample_of(self, units)
        priors = {name: self.priors[name] for name in sample.hyperparameters(self.priors)}

        def draw(size: int) -> dict[str, Any]:
            values = draw_hyperparameters(priors, given, size, len(sample.cells.scales), rng)
            for each in sample.predictors:
                values |= each.draw(values, rng)
            if sample.shifted != "nobody":
                values["area_shift"] = shifts.draw(self, values, np.zeros(len(units.areas)), rng)
            return values | {"p": sample.p(values, sample.mixture(values))}

        drawn = draw_given(sample.total, draw, len(sample.cells), rng)
        data, share = sample.survey(units, drawn, rng)
        truth = truth_of(self, units, drawn, *sample.predictors, rng=rng)
        return Simulation(
            data, truth.assign(p_sample=("area", share)).drop_vars("p_population", errors="ignore")
        )

    def _fitting(self, data: Any) -> Fitting:
        total = sample_of(self, data).total
        target = 0.995 if total and total.near_wall else 0.9
        return Fitting(nuts={"target_accept": target, "tune": 400})

    def _sources(self, data: Any) -> list[str] | None:
        sample = sample_of(self, data)
        followed = sample.cells.late.sum()
        return None if sample.shifted == "nobody" else shifts.describe(followed, self.overall)

    def _mixtures(self, data: Any, draws: Values) -> Iterator[Mixture]:
        return sample_of(self, data).mixtures(draws)

    def _scores(self) -> str:
        return "each respondent's outcome, given the covariates"

    def _without(self, data: Any, area: int) -> Units:
        # The area keeps its records, and so its weight in a known total and its groups' levels.
        frame = access.frame(data).assign(**{LEFT_OUT: access.codes(data) == area})
        return access.noted(access.remade(data, frame), *data.notes)

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        return sample_of(self, data).direct(data.areas, var)
