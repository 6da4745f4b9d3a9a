"""What the models of a continuous outcome share: options, and the way from draws to results."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.common.errors import DataError, listing
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.formula import formula_terms
from nonignorable.data.units import Units
from nonignorable.models.base import BY_AREA, Model, Simulation, Values
from nonignorable.models.records.continuous import transform
from nonignorable.models.records.continuous.records import (
    INTERCEPT,
    Draws,
    Layout,
    Records,
    area_sums,
)
from nonignorable.models.records.continuous.setup import Setup, flatten

_setups: WeakKeyDictionary[Units, dict[Model, Any]] = WeakKeyDictionary()


def setup_of(model: "UnitModel", units: Units) -> Setup:
    """A model's arrays for prepared records, as prediction needs them."""
    return model._setup(units)


@dataclass(frozen=True)
class UnitModel(Model):
    """A regression of a continuous outcome by area, beside a model of who responds."""

    outcome: str = "1"
    response: str = "1"
    transform: str | float | None = None
    _: KW_ONLY
    varying: str | None = None
    weighted: bool = True

    _reads: ClassVar[type[Units]] = Units
    _headline: ClassVar[str] = "mean_sample"

    def __post_init__(self) -> None:
        for formula in (self.outcome, self.response):
            if INTERCEPT not in formula_terms(formula):
                raise ValueError(f"The formula {formula!r} must keep its intercept.")
        if foreign := set(self._varying()) - set(formula_terms(self.outcome)):
            names = listing(sorted(":".join(sorted(term)) for term in foreign))
            raise ValueError(f"varying has {names}, which the outcome's formula does not.")
        transform.check_transform(self.transform)
        if not isinstance(self.weighted, bool | np.bool_):
            raise ValueError(
                f"weighted must be True or False, not {self.weighted!r}. Name the column of "
                "weights in ni.Units(..., weight=...)."
            )
        super().__post_init__()

    def _varying(self) -> list[frozenset[str]]:
        """The terms that have area effects."""
        if self.varying is not None:
            return [INTERCEPT, *formula_terms(self.varying)]
        return [t for t in formula_terms(self.outcome) if t == INTERCEPT or self._varies(t)]

    @staticmethod
    def _varies(term: frozenset[str]) -> bool:
        """Whether a term has area effects by default."""
        return True

    def prepare(self, data: Any) -> Units:
        units = super().prepare(data)
        if units.period is not None and units.period.nunique() > 1:
            raise DataError(
                f"{type(self).__name__} fits one period, but the records have "
                f"{listing(units.period.unique())}. Keep one period's rows, or pool them by "
                "leaving out period=."
            )
        return units

    def _setup(self, units: Units) -> Any:
        """Everything that the data alone decide, worked out once for each table."""
        known = _setups.setdefault(units, {})
        if self not in known:
            known[self] = self._arrange(units)
        return known[self]

    @abstractmethod
    def _arrange(self, units: Units) -> Setup:
        """The model's own arrays."""

    def _layout(self, units: Units, curved: bool = False) -> Layout:
        return Layout(units, self.outcome, self.response, self._varying(), self.transform, curved)

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        setup, draws = self._setup(data), flatten(posterior)
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        found: Draws = {}
        for rows in pieces(shape[0] * shape[1], len(data), 200_000):
            part = setup.draw({name: v[rows] for name, v in draws.items()}, rng)
            for name, values in setup.in_users_terms(part).items():
                if name not in found:
                    found[name] = np.empty((shape[0] * shape[1], *values.shape[1:]))
                found[name][rows] = values
        shaped = {name: v.reshape(*shape, *v.shape[1:]) for name, v in found.items()}
        return setup.labelled(shaped, ("chain", "draw"))

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray | None:
        setup = self._setup(data)
        found = _by_area(setup, setup.layout.records, posterior)
        # Programs may ask for it by its first name. As a coordinate, ArviZ does not count it twice.
        return None if found is None else found.assign_coords(observed=found.variable)

    def _held_out(self, data: Any, area: int, refitted: xr.Dataset) -> xr.DataArray | None:
        setup = self._setup(self._without(data, area))
        own = _by_area(
            setup, setup.layout.others(access.take(data, access.codes(data) == area)), refitted
        )
        return None if own is None else own.isel(area=0)

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic normal outcomes and responses, and any hyperparameters not given.

        `design` is a table of units. It keeps its areas and covariates, and lends the scales and
        the coefficients of its pooled regressions.
        """
        rng, design = np.random.default_rng(seed), self.prepare(design)
        setup, layout = self._setup(design), self._setup(design).layout
        y, chance, truth = setup.simulate(self._draw_hyperparameters(hyperparameters, rng), rng)
        outcome = transform.backward(y, layout.power)
        if layout.power is not None and not (np.isfinite(outcome) & (outcome > 0)).all():
            raise ValueError(
                "These hyperparameters give outcomes outside the range of the transformation. "
                "Choose smaller ones, or transform='log'."
            )
        seen = np.where(rng.random(len(y)) < chance, outcome, np.nan)
        frame = access.frame(design).assign(**{access.options(design)["outcome"]: seen})
        truth = truth | {
            "mean_sample": layout.records.area_means(outcome[None]),
            "response_rate": layout.records.area_means(chance[None]),
        }
        values = {name: v[0] for name, v in setup.in_users_terms(truth).items()}
        return Simulation(Units(frame, **access.options(design)), setup.labelled(values, ()))

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        table = pd.DataFrame({"unsampled": False}, index=data.areas)
        responded, total, sampled = (
            area_sums(values, access.codes(data), len(table))
            for values in (data.responded, np.nan_to_num(data.outcome), np.ones(len(data)))
        )
        if var == "mean_sample":
            table["direct"] = total / np.where(responded > 0, responded, np.nan)
        elif var == "response_rate":
            table["direct"] = responded / sampled
        return table


def _by_area(setup: Setup, records: Records, posterior: xr.Dataset) -> xr.DataArray | None:
    values = setup.area_likelihoods(records, flatten(posterior))
    if values is None:
        return None
    return xr.DataArray(values.reshape(posterior.sizes["chain"], -1, records.areas), dims=BY_AREA)
