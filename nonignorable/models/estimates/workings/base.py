"""What follows from `FayHerriot`'s declaration: how it is summed out, fitted and scored."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.estimates import Estimates
from nonignorable.models.base import CollapsibleModel, Fitting, Simulation, Values
from nonignorable.models.estimates.workings import marginal, simulation
from nonignorable.models.estimates.workings.problem import UNINFORMED, Problem
from nonignorable.models.parts.shift import Mixture, Shifted


class FayHerriotBase(Shifted, CollapsibleModel):
    """The base of `FayHerriot`, which gives it these options."""

    transform: str | None
    smooth: bool

    def prepare(self, data: Any) -> Estimates:
        if not isinstance(data, Estimates):
            raise DataError(
                f"FayHerriot needs ni.Estimates, not {type(data).__name__}. Wrap a data frame, as "
                "in ni.Estimates(frame, se='se'), or use ni.Estimates(ni.weighted_direct(units))."
            )
        return data

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        return marginal.declare(Problem(self, data), keep_regression=precise)

    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return marginal.restore(Problem(self, data), posterior, rng)

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        return marginal.log_likelihood(Problem(self, data), posterior)

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return Problem(self, data).derived(posterior, rng)

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        problem = Problem(self, data)
        return [*problem.notes(posterior), *problem.doubts]

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic estimates, and any hyperparameters not given.

        `design` is a list of standard errors on the transformed scale, or a table whose areas,
        errors on that scale and other columns are to be kept.
        """
        return simulation.simulate(self, design, hyperparameters, seed)

    def _given(self, data: Any) -> Any:
        return Problem(self, data).model

    def _fitting(self, data: Any) -> Fitting:
        problem = Problem(self, data)
        normal = marginal.summed_out(problem)
        return Fitting(
            sampler="metropolis" if normal.keys() == problem.columns.keys() else "nuts",
            collapses=True,
            uninformed=(*UNINFORMED, *normal),
            start=problem.start(),
        )

    def _sources(self, data: Any) -> list[str] | None:
        return None if Problem(self, data).rate is None else []

    def _mixtures(self, data: Any, draws: Values) -> Iterator[Mixture]:
        return Problem(self, data).mixtures(draws)

    def _scores(self) -> str:
        how = f" on the {self.transform} scale" if self.transform else ""
        return f"each area's estimate{how}{'' if self.smooth else ', with unsmoothed variances'}"

    def _without(self, data: Any, area: int) -> Estimates:
        blanked = np.where(np.arange(len(data)) == area, np.nan, data.estimate)
        return access.with_estimates(data, blanked, data.se)

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> Any:
        table = data.to_frame()[["estimate"]].set_axis(["direct"], axis="columns")
        return table.iloc[:, : int(var in (self._headline, "p_population"))].assign(
            unsampled=~data.sampled
        )
