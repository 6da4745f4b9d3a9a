"""What the models of a continuous outcome share: options, checks, and what prediction needs."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from nonignorable.common.errors import DataError, listing
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.columns import label_list
from nonignorable.data.formula import formula_terms
from nonignorable.data.units import Units
from nonignorable.models.base import Model, Simulation, coordinate
from nonignorable.models.records.continuous import transform, weights
from nonignorable.models.records.continuous.kernel_density import Errors
from nonignorable.models.records.continuous.records import INTERCEPT, Layout, Records, area_sums

type Draws = dict[str, np.ndarray]
"""Variables by name, with the chains laid end to end along the first axis."""

type ErrorSource = Callable[[int | None, slice, np.random.Generator], Errors]
"""From an area's position (None if it was not sampled) and some draws, to the distribution of
the residuals of its units that were not sampled."""

_DIMS = {
    "coefficient": ("term",),
    "area_coefficient": ("area", "term"),
    "new_area_coefficient": ("term",),
    "response_coefficient": ("response_term",),
    "imputed": ("nonrespondent",),
    "weight_shift": ("term",),
    "df_probability": ("df",),
    **dict.fromkeys(["mean_sample", "response_rate", "slope", "weight_area_shift"], ("area",)),
}
_setups: WeakKeyDictionary[Units, dict[Model, Any]] = WeakKeyDictionary()


def flatten(posterior: xr.Dataset) -> Draws:
    """The posterior as plain arrays."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    arrays = {str(name): v.transpose("chain", "draw", ...).values for name, v in posterior.items()}
    return {
        name: np.ascontiguousarray(v).reshape(total, *v.shape[2:]) for name, v in arrays.items()
    }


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
            layout = Layout(units, self.outcome, self.response, self._varying(), self.transform)
            known[self] = self._arrange(layout)
        return known[self]

    @abstractmethod
    def _arrange(self, layout: Layout) -> Any:
        """The model's own arrays, in an object whose attribute `layout` is this one."""

    @abstractmethod
    def _draw(
        self, setup: Any, weight: np.ndarray | None, draws: Draws, rng: np.random.Generator
    ) -> Draws:
        """Further variables for some draws, with coefficients still on the orthonormal bases."""

    @abstractmethod
    def _area_likelihoods(self, setup: Any, records: Records, draws: Draws) -> np.ndarray | None:
        """The log likelihood of these records, by draw and area."""

    @abstractmethod
    def _errors(self, units: Units, draws: Draws) -> ErrorSource:
        """The residuals' distributions, for prediction."""

    def _weight(self, units: Units) -> np.ndarray | None:
        """How many units outside the sample each unit stands for, relatively, if that matters."""
        if units.weight is None or not self.weighted:
            return None
        return weights.complement(units.weight, self._setup(units).layout.records)

    def _begin(self, units: Units) -> pm.Model:
        layout = self._setup(units).layout
        coords = {
            "area": coordinate(units.areas),
            "basis": np.arange(len(layout.basis)),
            "varying": np.arange(layout.varying),
            "response_basis": np.arange(len(layout.response_basis)),
        }
        return pm.Model(coords=coords)

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        setup, weight, draws = self._setup(data), self._weight(data), flatten(posterior)
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        found: Draws = {}
        for rows in pieces(shape[0] * shape[1], len(data), 1_000_000):
            part = self._draw(setup, weight, {name: v[rows] for name, v in draws.items()}, rng)
            for name, values in _in_users_terms(setup.layout, part).items():
                if name not in found:
                    found[name] = np.empty((shape[0] * shape[1], *values.shape[1:]))
                found[name][rows] = values
        shaped = {name: v.reshape(*shape, *v.shape[1:]) for name, v in found.items()}
        return _labelled(data, setup.layout, shaped, ("chain", "draw"))

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray | None:
        setup = self._setup(data)
        return self._by_area(setup, setup.layout.records, posterior)

    def _held_out(self, data: Any, area: int, refitted: xr.Dataset) -> xr.DataArray | None:
        setup = self._setup(self._without(data, area))
        own = self._by_area(
            setup, setup.layout.others(access.take(data, access.codes(data) == area)), refitted
        )
        return None if own is None else own.isel(area=0)

    def _by_area(self, setup: Any, records: Records, posterior: xr.Dataset) -> xr.DataArray | None:
        values = self._area_likelihoods(setup, records, flatten(posterior))
        if values is None:
            return None
        shaped = values.reshape(posterior.sizes["chain"], -1, records.areas)
        return xr.DataArray(shaped, dims=("chain", "draw", "area"))

    def _simulation(
        self, design: Units, y: np.ndarray, chance: np.ndarray, truth: Draws, rng: Any
    ) -> Simulation:
        """Hide the outcomes of those who do not respond, and label one draw of the truth."""
        layout = self._setup(design).layout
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
        values = {name: v[0] for name, v in _in_users_terms(layout, truth).items()}
        return Simulation(
            Units(frame, **access.options(design)), _labelled(design, layout, values, ())
        )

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

    @staticmethod
    def _silent_areas(data: Units) -> np.ndarray:
        """Which areas have no respondents."""
        return area_sums(data.responded, access.codes(data), len(data.areas)) == 0

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        layout = self._setup(data).layout
        notes = [*layout.outcome.notes, *layout.response.notes]
        if len(data.areas) == 1:
            notes.append(
                "With one sampled area, nothing can be learned about how areas differ: the priors "
                "decide what is predicted for any other."
            )
        if data.responded.all():
            notes.append("Everyone responded, so nothing can be learned about nonrespondents.")
        if (silent := self._silent_areas(data)).any():
            notes.append(
                f"Nobody responded in {label_list(data.areas[silent])}: the estimates there are "
                "the model's predictions."
            )
        seen = layout.records.y[data.responded]
        if (distinct := len(np.unique(seen))) < min(8, len(seen) / 3):
            notes.append(
                f"The outcome takes only {distinct} value{'s' * (distinct > 1)}, but the model "
                "treats it as continuous."
            )
        if self.transform == "box-cox":
            notes.append(f"The Box-Cox power is estimated at {layout.power:g}, and held there.")
        if layout.ceiling < np.inf and not data.responded.all():
            notes.append(
                "A negative Box-Cox power allows infinite outcomes, so imputed values are capped "
                "at twice the largest observed."
            )
        if data.weight is not None and not self.weighted:
            notes.append("The model ignores the survey weights.")
        elif data.weight is not None and data.weight.min() < 1:
            notes.append("Some weights are below 1, so they are read as relative weights.")
        if data.cluster is not None:
            notes.append("Clusters within an area are ignored, which may narrow the intervals.")
        return notes


def _in_users_terms(layout: Layout, part: Draws) -> Draws:
    """Move coefficients to the formulas' own columns, and imputed values to the outcome's scale."""
    bases = {"term": layout.basis, "response_term": layout.response_basis}
    result = {}
    for name, values in part.items():
        basis = bases.get(_DIMS.get(name, ("",))[-1])
        result[name] = values if basis is None else values @ basis.T
    if (imputed := result.pop("imputed", None)) is not None:
        whole = transform.backward(
            layout.records.completed(np.minimum(imputed, layout.ceiling)), layout.power
        )
        result["mean_sample"] = layout.records.area_means(whole)
        if imputed.size:
            result["imputed"] = whole[:, ~layout.records.responded]
    return result


def _labelled(
    units: Units, layout: Layout, values: Mapping[str, np.ndarray], leading: tuple[str, ...]
) -> xr.Dataset:
    coords = {
        "area": coordinate(units.areas),
        "term": np.array(layout.outcome.names, dtype=object),
        "response_term": np.array(layout.response.names, dtype=object),
        "nonrespondent": np.flatnonzero(~units.responded) + 1,
    }
    found = xr.Dataset({name: ((*leading, *_DIMS.get(name, ())), v) for name, v in values.items()})
    return found.assign_coords({dim: labels for dim, labels in coords.items() if dim in found.dims})
