"""What every model offers, and what a model whose areas can be summed out adds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from nonignorable.classical.direct import direct
from nonignorable.classical.effective import as_counts
from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.categories import crossed
from nonignorable.data.columns import label_text
from nonignorable.data.counts import Counts
from nonignorable.data.design import usable
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Data, Units
from nonignorable.models import by_category
from nonignorable.models.priors import Prior, Priors, checked_values, draw_prior

type Values = Mapping[str, Any]
"""Numbers or arrays by variable name."""

BY_AREA = ("chain", "draw", "area")

ONE_AREA = (
    "With at most one sampled area, nothing can be learned about how areas differ: "
    "the priors decide how far estimates are shrunk."
)


@dataclass(frozen=True)
class Simulation:
    """Synthetic data, and the true values behind them under the model's variable names."""

    data: Data
    truth: xr.Dataset


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How a model can be fitted to given data. `inference` knows nothing else about a model."""

    sampler: str = "nuts"
    """What ``sampler="auto"`` means."""
    nuts: Mapping[str, Any] = field(default_factory=dict)
    """Where NUTS departs from its defaults. ``thin`` is the number of transitions for each draw."""
    multimodal: bool = False
    """Whether NUTS may lose a mode of the posterior."""
    collapses: bool = False
    """Whether `collapsed` and `restore` apply."""
    nuts_collapses: bool = True
    """Whether NUTS then works on `collapsed` too."""
    uninformed: tuple[str, ...] = ()
    """Hyperparameters that `collapsed` does not sample, and that `restore` draws."""
    guides: Callable[[], Mapping[str, Any]] | None = None
    """Guides with which ``"metropolis"`` means `inference.model_steps` on `build`."""
    laplace: bool = False
    """Whether empirical Bayes may use Laplace's approximation on `build`."""
    start: Values = field(default_factory=dict)
    """Rough values of the hyperparameters, from which to start an optimiser."""
    e_step: Callable[[Values], Callable[[Values], np.ndarray]] | None = None
    """From current values to EM's expected complete-data log likelihood, up to a constant."""

    def sums_out(self, sampler: str) -> bool:
        """Whether this sampler works on `collapsed`."""
        full = {"nuts": not self.nuts_collapses, "metropolis": self.guides is not None}
        return self.collapses and not full.get(sampler)

    def settled(self, priors: Iterable[str], fixed: Values) -> bool:
        """Whether no hyperparameter is left for the data to inform."""
        return set(priors) <= {*fixed, *self.uninformed * self.collapses}


@dataclass(frozen=True)
class Model(ABC):
    """The base of every model: a frozen record of options and priors. Building never samples.

    Parameters
    ----------
    priors
        Priors by name, replacing the defaults. The attribute holds all of the model's priors.
    """

    priors: Mapping[str, Any] = field(default_factory=dict, kw_only=True)

    name: ClassVar[str]
    """What the registry, the command line and saved files call the model."""

    assumption: ClassVar[str]
    """What the model assumes about the people missed, in one plain sentence."""

    default_sampler: ClassVar[str] = "nuts"
    """What ``sampler="auto"`` means."""

    _reads: ClassVar[type[Counts] | type[Units]] = Counts
    _headline: ClassVar[str] = "p"  # What a summary shows unless told otherwise.
    _scored_as: ClassVar[str | None] = None  # Its name in log_likelihood, if not the observed one.

    _by_category: ClassVar[type[by_category.Form] | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if form := vars(cls).get("_by_category"):
            by_category.hand_over(cls, form)

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", Priors(self.default_priors(), self.priors or {}))

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]:
        """The prior of each hyperparameter. A replacement must stay within the default's range."""

    @abstractmethod
    def build(self, data: Any) -> pm.Model:
        """Declare the PyMC model. Data held in `pm.Data` can change without recompiling."""

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic data shaped like `design`, and any hyperparameters not given."""
        raise NotImplementedError(f"{type(self).__name__} does not define simulate.")

    def prepare(self, data: Any) -> Any:
        """Return the data in the form that the model reads, or refuse them."""
        if isinstance(data, Estimates):
            raise DataError(f"{type(self).__name__} cannot fit ni.Estimates. Use FayHerriot.")
        if not isinstance(data, Counts | Units):
            raise DataError(
                f"A model needs ni.Counts or ni.Units, not {type(data).__name__}. "
                "Wrap a data frame first, as in ni.Counts(frame)."
            )
        name = type(self).__name__
        if self._by_category is None:
            by_category.refuse(data, name)
        if self._reads is Counts:
            return as_counts(data, name)
        if isinstance(data, Units):
            return usable(data, name, self._uses)
        raise DataError(f"{name} needs unit records (ni.Units), not counts.")

    @property
    def _uses(self) -> tuple[str, ...]:
        """Which of `data.design.PARTS` a model of records uses. `prepare` names the others."""
        return ("weight",)

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Draw further quantities, given each draw of the PyMC model's variables."""
        return xr.Dataset()

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray | None:
        """Each area's log likelihood at each draw, with its own parameters integrated out."""
        return None

    def _given(self, data: Any) -> "Model":
        """The model that a fit to these data records, if its default priors depend on them."""
        return self

    @classmethod
    def _before(cls, options: Values, data: Any) -> Values:
        """Where a file lacks a later option, any other value than its default that it meant."""
        return {}

    def _restated(self, data: Any, posterior: xr.Dataset) -> xr.Dataset:
        """An older fit's draws, with any variables that `build` has gained since."""
        return posterior

    def _fitting(self, data: Any) -> Fitting:
        """How the model can be fitted to these data."""
        return Fitting(sampler=self.default_sampler)

    def _scores(self) -> str:
        """What `log_likelihood` is the likelihood of. Only models that agree can be compared."""
        return "each area's counts of each answer and of the missing"

    def _lift(self, data: Any, other: "Model", other_data: Any) -> np.ndarray | None:
        """By area, what to add to a simpler model's log likelihood to make it comparable."""
        return None

    def _unscored(
        self, other: "Model", other_data: Any, posterior: xr.Dataset
    ) -> xr.DataArray | None:
        """The part of a simpler model's log likelihood, at its draws, that this one leaves out."""
        return None

    def _without(self, data: Any, area: int) -> Any:
        """The data with nothing observed in the area at this position, for a refit."""
        kept = access.codes(data) != area
        if isinstance(data, Units):
            return access.take(data, kept)
        roles = ["sampled", "responded", "positive", "followed_up", "followed_up_positive"]
        if data.categories is not None:
            roles = ["sampled", "answers", "followed_up_answers"]
        given = {role: getattr(data, role) for role in roles}
        return access.with_counts(
            data, **{role: (v.T * kept).T for role, v in given.items() if v is not None}
        )

    def _held_out(self, data: Any, area: int, refitted: xr.Dataset) -> xr.DataArray | None:
        """One area's log likelihood at the draws of a fit to `_without(data, area)`."""
        everywhere = self.log_likelihood(data, refitted)
        return None if everywhere is None else everywhere.isel(area=area)

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        """What a reader of the results should know about these data under this model."""
        return []

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        """Columns to show beside the summary of a per-area variable, by area."""
        counts = data.counts() if isinstance(data, Units) else access.exact(data)
        table = pd.DataFrame({"unsampled": counts.sampled == 0}, index=counts.index)
        if var in posterior and "category" in posterior[var].dims:
            table = table.iloc[np.arange(len(table)).repeat(len(data.categories))]
            table.index = crossed(counts.index, data.categories)
        if var in ("p", "p_sample", "p_population"):
            table["direct"] = direct(counts)["estimate"]
        elif var == "response_rate":
            table["direct"] = counts.responded / np.where(counts.sampled, counts.sampled, np.nan)
        return table

    def _draw_hyperparameters(self, given: Values | None, rng: np.random.Generator) -> Values:
        """The given values, and a draw from its prior for each other hyperparameter."""
        values = checked_values(self.default_priors(), given)
        return {
            name: values[name] if name in values else float(draw_prior(prior, rng)[0])
            for name, prior in self.priors.items()
        }


@dataclass(frozen=True)
class CollapsibleModel(Model):
    """A model whose areas can be summed out, leaving a few scalar hyperparameters."""

    default_sampler: ClassVar[str] = "metropolis"
    _matched: ClassVar[tuple[Any, Any]] = (None, None)  # `collapsed`, and the `build` it describes.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        collapsed, build = cls._matched
        if cls.collapsed is not collapsed or build is Model.build:
            cls._matched = (cls.collapsed, cls.build)

    @abstractmethod
    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        """Declare the model of the hyperparameters alone. Optimisers ask for `precise`."""

    @abstractmethod
    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Draw the areas' parameters, given each draw of the hyperparameters."""

    def _fitting(self, data: Any) -> Fitting:
        return Fitting(sampler=self.default_sampler, collapses=True)


def coordinate(labels: pd.Index) -> np.ndarray:
    """Labels in a form that ArviZ and netCDF both take: whole numbers, or else text."""
    if pd.api.types.is_integer_dtype(labels.dtype):
        return labels.to_numpy(dtype=np.int64)
    texts = [label_text(label) for label in labels.tolist()]
    if len(set(texts)) < len(texts):
        texts = [repr(label) for label in labels]
    return np.array(texts, dtype=object)
