"""What the two selection models share: their options, and all that follows from `build`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from nonignorable.classical.design_effects import cluster_effects
from nonignorable.classical.weighted import hajek
from nonignorable.common.errors import unknown
from nonignorable.data import access
from nonignorable.data.bins import STATES, check_weighted, sort_into_bins
from nonignorable.data.units import Units
from nonignorable.models.base import (
    BY_AREA,
    CollapsibleModel,
    Fitting,
    Model,
    Simulation,
    Values,
    coordinate,
)
from nonignorable.models.counts.ignorable import Ignorable
from nonignorable.models.records.binned import notes, options, population, proportion, simulation
from nonignorable.models.records.binned.centred import Centred
from nonignorable.models.records.binned.declare import observe_collapsed
from nonignorable.models.records.binned.shares import ThetaPrior, pairs
from nonignorable.models.records.binned.tilted import Tilted
from nonignorable.numerics import op
from nonignorable.numerics.curves import normal_mixture

THETA_PRIORS: dict[str, type[ThetaPrior]] = {"tilted": Tilted, "mle": Centred}
_UNPOOLED = {
    "q_mean": 0.5,
    "q_concentration": 2.0,
    "selection_mean": 0.0,
    "selection_concentration": 0.01,
}
# Each stage of a fit needs the bins and their curves, so they are kept while the data are.
_BINNED: WeakKeyDictionary[Units, dict[Any, ThetaPrior]] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True)
class SelectionModel(CollapsibleModel):
    """The base of `HomogeneousSelection` and `HeterogeneousSelection`."""

    bins: int | tuple[float, ...] = 10
    theta_prior: str = "tilted"
    midpoints: bool = False
    population: str | None = None
    shift: tuple[float, float] | float = (0.0, 0.0)
    clusters: bool = True

    default_sampler = "nuts"
    _reads = Units
    _common: ClassVar[bool] = False  # Whether all the areas share their bins and theta.

    def __post_init__(self) -> None:
        if self.theta_prior not in THETA_PRIORS:
            raise ValueError(unknown("theta_prior", self.theta_prior, THETA_PRIORS))
        options.check_plain(self)
        object.__setattr__(self, "bins", options.checked_bins(self.bins))
        object.__setattr__(self, "shift", options.checked_shift(self.shift))
        super().__post_init__()

    @classmethod
    def _before(cls, options: Values, data: Any) -> Values:
        return {} if getattr(data, "cluster", None) is None else {"clusters": False}

    @property
    def _uses(self) -> tuple[str, ...]:
        return ("weight", "cluster") if self.clusters else ("weight",)

    def prepare(self, data: Any) -> Units:
        units = check_weighted(super().prepare(data), type(self).__name__)
        if self.population is not None:
            population.given_sizes(units, self.population)
        return units

    def _binned(self, units: Units) -> ThetaPrior:
        """The prior on theta for these records, which holds their bins."""
        how = {"common": self._common, "midpoints": self.midpoints, "borrow": bool(self.priors)}
        key = (self.bins, self.theta_prior, self.clusters, *how.values())
        known = _BINNED.setdefault(units, {})
        if key not in known:
            bins = sort_into_bins(units, self.bins, **how)
            bins = replace(bins, effect=cluster_effects(units)) if self.clusters else bins
            known[key] = THETA_PRIORS[self.theta_prior](bins, self._common)
        return known[key]

    def bin_table(self, data: Any) -> pd.DataFrame:
        """By area and bin: the ``weight`` that the bin stands for, and its counts of records."""
        units = self.prepare(data)
        return self._binned(units).bins.table(units.areas)

    def _coords(self, units: Units) -> dict[str, Any]:
        bins = np.arange(self._binned(units).bins.share.shape[1]) + 1
        coords = {"area": coordinate(units.areas), "outcome": list(STATES[:2]), "bin": bins}
        return coords | ({"pool": ["all"]} if self._common else {})

    def _begin(self, data: Any) -> tuple[pm.Model, ThetaPrior, Values]:
        """A PyMC model holding the hyperpriors, the prior on theta, and the hyperparameters."""
        units = self.prepare(data)
        with pm.Model(coords=self._coords(units)) as model:
            values = {name: prior.variable(name) for name, prior in self.priors.items()}
        return model, self._binned(units), _UNPOOLED | values

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        model, prior, values = self._begin(data)
        with model:
            observe_collapsed(prior, values, pooled=bool(self.priors))
        return model

    def _fitting(self, data: Any) -> Fitting:
        def guides() -> dict[str, Any]:
            prior = self._binned(data)
            return {"q": partial(proportion.guide, prior.bins), **prior.guides()}

        return replace(super()._fitting(data), nuts={"tune": 300}, guides=guides)

    def _settings(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        """Each hyperparameter's draws, chain after chain."""
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        values = {name: np.full(size, value) for name, value in _UNPOOLED.items()}
        return values | {name: posterior[name].values.ravel() for name in self.priors}

    def _labelled(self, draws: dict[str, np.ndarray], chains: int) -> xr.Dataset:
        variables = {}
        for name, values in draws.items():
            dims = ("chain", "draw", "area", "outcome", "bin")[: values.ndim + 1]
            if self._common and name in ("theta", "a0", "a1"):
                values, dims = values[:, 0], dims[:2] + dims[3:]
            variables[name] = (dims, values.reshape(chains, -1, *values.shape[1:]))
        return xr.Dataset(variables)

    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        draws = _draw_areas(self._binned(data), self._settings(posterior), True, rng)
        return self._labelled(draws, posterior.sizes["chain"])

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        prior, chains = self._binned(data), posterior.sizes["chain"]
        q = posterior["q"].values.reshape(-1, len(data.areas))
        theta = posterior["theta"].values.reshape(len(q), *prior.counts.shape)
        sizes = population.area_sizes(data, prior.bins, self.population)
        draws = self._labelled(
            population.extend(prior.bins, q, theta, self.shift, sizes, rng), chains
        )
        dims, shares = prior.shares(theta.reshape(chains, -1, *prior.counts.shape))
        draws["shares"] = ("chain", "draw", *dims), shares
        return draws.drop_vars(list(posterior), errors="ignore")

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic records, and any hyperparameters not given.

        `design` is a list of sample sizes, or records whose areas, bins and nonrespondents are to
        be kept. Each respondent gets an outcome and the weight of a bin, whatever its cluster.
        The draw is from exactly the prior that a fit then uses if `bins` lists weights and the
        prior is ``"tilted"``.
        """
        rng = np.random.default_rng(seed)
        if isinstance(design, list | tuple | np.ndarray):
            design = simulation.plain_design(design, self.bins, self.population)
        units = self.prepare(design)
        prior, values = self._binned(units), self._draw_hyperparameters(hyperparameters, rng)
        settings = {name: np.array([value]) for name, value in {**_UNPOOLED, **values}.items()}
        truth = _draw_areas(prior, settings, False, rng)
        q, theta = truth["q"], truth["theta"]
        data, bins = simulation.draw_records(units, prior.bins, q[0], theta[0], rng)
        sizes = population.area_sizes(data, bins, self.population)
        truth |= population.extend(bins, q, theta, self.shift, sizes, rng)
        labelled = self._labelled(truth, 1).squeeze(["chain", "draw"]).assign(values)
        coords = {dim: labels for dim, labels in self._coords(units).items() if dim != "pool"}
        return Simulation(data, labelled.assign_coords(coords))

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray | None:
        """The chance of each area's number of positives, and of which respondents they are.

        Models with different bins agree on what these data are, as they would not on bin counts.
        """
        prior, values = self._binned(data), self._settings(posterior)
        if prior.arrangement_curves is None:
            return None
        table = proportion.tallies(prior.bins.outcomes, prior.bins.effect)
        a, b = np.array(proportion.beta_shapes(values))[..., None]
        number = proportion.beta_binomial(a, b, table)
        which = op.evaluate(normal_mixture, pairs(*prior.normal(values)), prior.arrangement_curves)
        return _by_area(number + which[..., 0], posterior)

    def _scores(self) -> str:
        return "each respondent's outcome, given the area's weights"

    def _lift(self, data: Any, other: Model, other_data: Any) -> np.ndarray | None:
        # To the ignorable model, every choice of which respondents are positive is equally likely.
        ways = proportion.tallies(self._binned(data).bins.outcomes)[:, 2]
        return -ways if isinstance(other, Ignorable) else None

    def _unscored(self, other: Any, other_data: Any, posterior: xr.Dataset) -> xr.DataArray:
        """The part of the ignorable model's log likelihood that is about who responded."""
        table = proportion.tallies(
            [other_data.sampled - other_data.responded, other_data.responded]
        )
        a, b = other._shape_rows(posterior).T[2:, :, None]
        return _by_area(proportion.beta_binomial(a, b, table), posterior)

    def _without(self, data: Any, area: int) -> Units:
        # The area's weights stay, so that the bins do too.
        outcome = {
            access.options(data)["outcome"]: np.where(
                access.codes(data) == area, np.nan, data.outcome
            )
        }
        return access.remade(data, access.frame(data).assign(**outcome))

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        prior = self._binned(data)
        return [
            *notes.on_missing(data, prior.bins, self.shift),
            *notes.on_sizes(self.population, posterior),
            *(notes.on_clusters(data, prior.bins) if self.clusters else ()),
            *notes.on_weights(data, prior.bins, posterior),
            *prior.notes,
            *(notes.on_pooling(prior.bins, self._common) if self.priors else ()),
        ]

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        negative, positive, missing = self._binned(data).bins.counts.sum(axis=-1).T
        table = pd.DataFrame({"unsampled": False}, index=data.areas)
        if var in ("p", "p_respondents", "p_population", "p_surrogate"):
            table["direct"] = hajek(data)
        elif var in ("q", "p_sample"):
            table["direct"] = positive / np.where(positive + negative, positive + negative, np.nan)
        return table.assign(missing=missing) if missing.any() else table


def _draw_areas(prior: ThetaPrior, values: Values, seen: bool, rng: Any) -> dict[str, np.ndarray]:
    q = rng.beta(*proportion.posterior_shapes(values, prior.bins, seen))
    return {"q": q, **prior.draw(values, seen, rng)}


def _by_area(values: np.ndarray, posterior: xr.Dataset) -> xr.DataArray:
    return xr.DataArray(values.reshape(posterior.sizes["chain"], -1, values.shape[1]), dims=BY_AREA)
