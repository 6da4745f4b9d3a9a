"""What every model offers, and what a model whose areas can be summed out adds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from nonignorable.classical.direct import direct
from nonignorable.common.errors import DataError, unknown
from nonignorable.data import access
from nonignorable.data.columns import label_text
from nonignorable.data.counts import Counts
from nonignorable.data.units import Data, Units
from nonignorable.models.priors import Prior, Priors

type Values = Mapping[str, Any]
"""Numbers or arrays by variable name."""


@dataclass(frozen=True)
class Simulation:
    """Synthetic data, and the true values behind them under the model's variable names."""

    data: Data
    truth: xr.Dataset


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
    _multimodal: ClassVar[bool] = False  # Whether NUTS may lose a mode of the posterior.
    _own_steps: ClassVar[bool] = False  # Whether "metropolis" means inference/model_steps.py.
    _laplace: ClassVar[bool] = False  # Whether "eb" may use inference/laplace.py.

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
        if not isinstance(data, Counts | Units):
            raise DataError(
                f"A model needs ni.Counts or ni.Units, not {type(data).__name__}. "
                "Wrap a data frame first, as in ni.Counts(frame)."
            )
        if isinstance(data, self._reads):
            return data
        if isinstance(data, Units):
            return data.counts()
        raise DataError(f"{type(self).__name__} needs unit records (ni.Units), not counts.")

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Draw further quantities, given each draw of the PyMC model's variables."""
        return xr.Dataset()

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray | None:
        """Each area's log likelihood at each draw, with its own parameters integrated out."""
        return None

    def _sampler_for(self, data: Any) -> str:
        """What ``sampler="auto"`` means for these data."""
        return self.default_sampler

    def _nuts_options(self, data: Any) -> dict[str, Any]:
        """Where NUTS departs from its defaults for these data."""
        return {}

    def _scores(self) -> str:
        """What `log_likelihood` is the likelihood of. Only models that agree can be compared."""
        return "each area's positive, negative and missing counts"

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
        roles = ("sampled", "responded", "positive", "followed_up", "followed_up_positive")
        given = {role: getattr(data, role) for role in roles}
        return access.with_counts(
            data, **{role: v * kept for role, v in given.items() if v is not None}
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
        counts = data.counts() if isinstance(data, Units) else data
        table = pd.DataFrame({"unsampled": counts.sampled == 0}, index=counts.index)
        if var in ("p", "p_sample", "p_population"):
            table["direct"] = direct(counts)["estimate"]
        elif var == "response_rate":
            table["direct"] = counts.responded / np.where(counts.sampled, counts.sampled, np.nan)
        return table

    def _check_values(self, values: Values | None) -> dict[str, Any]:
        """Check hyperparameter values given by hand against their names and ranges."""
        defaults, checked = self.default_priors(), {}
        for name, given in (values or {}).items():
            if name not in defaults:
                raise ValueError(unknown("hyperparameter", name, defaults))
            try:
                value = np.asarray(given, dtype=float)
            except (TypeError, ValueError):
                raise ValueError(f"{name} must be fixed at a number, not {given!r}.") from None
            low, high = defaults[name]._support
            if not ((low < value) & (value < high)).all():
                raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}: {given}.")
            checked[name] = value.tolist()
        return checked

    def _draw_hyperparameters(self, given: Values | None, rng: np.random.Generator) -> Values:
        """The given values, and a draw from its prior for each other hyperparameter."""
        values = self._check_values(given)
        return {
            name: values[name] if name in values else float(prior._draw(rng)[0])
            for name, prior in self.priors.items()
        }


@dataclass(frozen=True)
class CollapsibleModel(Model):
    """A model whose areas can be summed out, leaving a few scalar hyperparameters."""

    default_sampler: ClassVar[str] = "metropolis"
    _nuts_collapses: ClassVar[bool] = True
    _uninformed: ClassVar[tuple[str, ...]] = ()  # Not sampled in `collapsed`; `restore` draws them.

    @abstractmethod
    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        """Declare the model of the hyperparameters alone. Optimisers ask for `precise`."""

    @abstractmethod
    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Draw the areas' parameters, given each draw of the hyperparameters."""

    def _collapses_on(self, data: Any) -> bool:
        """Whether the areas can be summed out with these data and options."""
        return True

    def _moment_start(self, data: Any) -> dict[str, float]:
        """Rough values of the hyperparameters from which to start an optimiser."""
        return {}

    def _e_step(self, data: Any, at: Values) -> Callable[[Values], np.ndarray]:
        """EM's expected complete-data log likelihood, up to a constant."""
        raise ValueError(f"{type(self).__name__} offers no EM. Use optimizer='direct'.")


def collapses(model: Model, data: Any = None) -> bool:
    """Whether `collapsed` describes `build`. It cannot if a subclass has rewritten only `build`."""
    if not isinstance(model, CollapsibleModel) or not (data is None or model._collapses_on(data)):
        return False
    lineage = [vars(cls) for cls in type(model).__mro__ if cls is not Model]
    rewritten = sum("build" in own for own in lineage) > 1
    nearest = next(own for own in lineage if "build" in own or "collapsed" in own)
    return not rewritten or "collapsed" in nearest


def coordinate(labels: pd.Index) -> np.ndarray:
    """Labels in a form that ArviZ and netCDF both take: whole numbers, or else text."""
    if pd.api.types.is_integer_dtype(labels.dtype):
        return labels.to_numpy(dtype=np.int64)
    texts = [label_text(label) for label in labels]
    if len(set(texts)) < len(texts):
        texts = [repr(label) for label in labels]
    return np.array(texts, dtype=object)
