"""What the selection models share: binned weights, and the way from the sample's q to p."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import gammaln

from nonignorable.classical.weighted import hajek
from nonignorable.common.errors import unknown
from nonignorable.data import access
from nonignorable.data.bins import STATES, Bins, check_weighted, sort_into_bins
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
from nonignorable.models.priors import Prior
from nonignorable.models.records.binned import declare, kernels, notes, op, population, simulation
from nonignorable.models.records.binned.options import checked_bins, checked_shift
from nonignorable.models.records.binned.shares import Centred, Tilted
from nonignorable.numerics.op import sloped

_THETA_PRIORS = {"tilted": Tilted, "mle": Centred}
_UNPOOLED = {
    "q_mean": 0.5,
    "q_concentration": 2.0,
    "selection_mean": 0.0,
    "selection_concentration": 0.01,
}
# Each stage of a fit needs the bins and their curves, so they are kept while the data are.
_BINNED: WeakKeyDictionary[Units, dict[Any, Any]] = WeakKeyDictionary()


def _pairs(first: Any, second: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(first, second))


@dataclass(frozen=True, kw_only=True)
class SelectionModel(CollapsibleModel):
    """The likelihood of Choi, Nandram and Kim. A pool of records shares one theta."""

    bins: int | tuple[float, ...] = 10
    theta_prior: str = "tilted"
    midpoints: bool = False
    population: str | None = None
    shift: tuple[float, float] | float = (0.0, 0.0)

    default_sampler = "nuts"
    _reads = Units
    _pool: ClassVar[str]

    def __post_init__(self) -> None:
        if self.theta_prior not in _THETA_PRIORS:
            raise ValueError(unknown("theta_prior", self.theta_prior, _THETA_PRIORS))
        if not isinstance(self.population, str | None):
            raise ValueError("population must name a column that gives each record's area's size.")
        if not isinstance(self.midpoints, bool):
            raise ValueError(f"midpoints must be True or False, not {self.midpoints!r}.")
        object.__setattr__(self, "bins", checked_bins(self.bins))
        object.__setattr__(self, "shift", checked_shift(self.shift))
        super().__post_init__()

    @property
    def _pooled(self) -> bool:
        return True

    @property
    def _common(self) -> bool:
        return self._pool != "area"

    def _fitting(self, data: Any) -> Fitting:
        return replace(
            super()._fitting(data), nuts={"tune": 300}, guides=lambda: self._guides(data)
        )

    def default_priors(self) -> dict[str, Prior]:
        if not self._pooled:
            return {}
        priors = {
            "q_mean": Prior("Beta", alpha=1, beta=1),
            "q_concentration": Prior("UniformShrinkage"),
        }
        if self.theta_prior == "mle":
            return priors | {"theta_concentration": Prior("UniformShrinkage")}
        priors["selection_mean"] = Prior("Normal", mu=0, sigma=10)
        return (
            priors
            if self._common
            else priors | {"selection_concentration": Prior("UniformShrinkage")}
        )

    def prepare(self, data: Any) -> Units:
        units = check_weighted(super().prepare(data), type(self).__name__)
        if self.population is not None:
            population.given_sizes(units, self.population)
        return units

    def _theta_prior(self, units: Units) -> Any:
        """The prior on theta for these records, which holds their bins."""
        key = (self.bins, self.theta_prior, self.midpoints, self._common, self._pooled)
        known = _BINNED.setdefault(units, {})
        if key not in known:
            options = {"common": self._common, "midpoints": self.midpoints, "borrow": self._pooled}
            known[key] = _THETA_PRIORS[self.theta_prior](
                sort_into_bins(units, self.bins, **options)
            )
        return known[key]

    def bin_table(self, data: Any) -> pd.DataFrame:
        """By area and bin: the ``weight`` that the bin stands for, and its counts of records."""
        units = self.prepare(data)
        bins = self._theta_prior(units).bins
        shape = bins.counts[:, 0].shape
        area, at = np.nonzero(np.broadcast_to(bins.share > 0, shape))
        columns = {"bin": at + 1, "weight": np.broadcast_to(bins.weight, shape)[area, at]}
        columns |= dict(zip(STATES, bins.counts[area, :, at].T, strict=True))
        return pd.DataFrame(columns, units.areas.take(area)).set_index("bin", append=True)

    def _begin(self, units: Units, bins: Bins) -> tuple[pm.Model, dict[str, Any]]:
        """A PyMC model holding the positives and the hyperpriors, and the hyperparameters."""
        coords = {
            "area": coordinate(units.areas),
            "outcome": STATES[:2],
            "bin": range(1, bins.share.shape[1] + 1),
        }
        with pm.Model(coords=coords | ({"pool": ["all"]} if self._common else {})) as model:
            pm.Data("observed_positive", bins.counts[:, 1].sum(axis=1), dims="area")
            return model, _UNPOOLED | {
                name: prior.variable(name) for name, prior in self.priors.items()
            }

    @staticmethod
    def _shapes(values: Any) -> list[Any]:
        mean, concentration = values["q_mean"], values["q_concentration"]
        return [mean * concentration, (1 - mean) * concentration]

    def _normal(self, values: Any, log: Any = np.log) -> list[Any]:
        """The mean and sd of the number through which a pool's bin counts depend on the rest."""
        if self.theta_prior == "mle":
            return [log(values["theta_concentration"]), 0.0]
        return [
            values["selection_mean"],
            0.0 if self._common else values["selection_concentration"] ** -0.5,
        ]

    def build(self, data: Any) -> pm.Model:
        units, pool = self.prepare(data), self._pool
        prior = self._theta_prior(units)
        model, values = self._begin(units, prior.bins)
        with model:
            responded = pm.Data("responded", prior.bins.counts[:, :2].sum(axis=(1, 2)), dims="area")
            q = pm.Beta("q", *self._shapes(values), dims="area")
            pm.Binomial("positive", responded, q, observed=model["observed_positive"], dims="area")

            weight = pm.Data("bin_weight", prior.bins.weight, dims=(pool, "bin"))
            if self.theta_prior == "mle":
                if not self._pooled:
                    own = Prior("UniformShrinkage").variable("theta_concentration", "area")
                    values["theta_concentration"] = own[:, None, None]
                theta = declare.centred_theta(prior, values["theta_concentration"], pool)
            else:
                mean, sd = self._normal(values)
                effect = mean[None] if self._common else pm.Normal("selection", mean, sd, dims=pool)
                theta = declare.tilted_theta(prior, effect, weight, pool)
            declare.observe_bins(theta, weight, prior.bins.pooled_counts, pool)

            theta, weight, dims = (
                (theta[0], weight[0], ()) if self._common else (theta, weight, (pool,))
            )
            pm.Deterministic("theta", theta, dims=(*dims, "outcome", "bin"))
            a0 = pm.Deterministic("a0", (theta[..., 0, :] / weight).sum(axis=-1), dims=dims)
            a1 = pm.Deterministic("a1", (theta[..., 1, :] / weight).sum(axis=-1), dims=dims)
            p = pm.Deterministic("p_respondents", population.q_to_p(q, a0, a1), dims="area")
            if units.responded.all():  # Otherwise `derive` adds the nonrespondents.
                pm.Deterministic("p", p, dims="area")
        return model

    def _guides(self, data: Any) -> dict[str, declare.Guide]:
        """For `inference.model_steps`."""
        prior = self._theta_prior(data)
        negative, positive = prior.bins.counts[:, :2].sum(axis=-1).T
        guides = {"q": declare.q_guide(positive, negative)}
        if self.theta_prior == "mle":
            return guides | {"shares": declare.centred_guide(prior)}
        if not self._common:
            guides["selection"] = declare.selection_guide(prior)
        effect = "selection_mean" if self._common else "selection"
        return guides | {"shares": declare.tilted_guide(prior, lambda values: values[effect])}

    @staticmethod
    def _tallies(bins: Bins) -> np.ndarray:
        """By area: the positives, the negatives, and the log binomial coefficient."""
        negative, positive = bins.counts[:, :2].sum(axis=-1).T
        ways = gammaln(positive + negative + 1) - gammaln(positive + 1) - gammaln(negative + 1)
        return np.column_stack([positive, negative, ways])

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        units, pool = self.prepare(data), self._pool
        prior = self._theta_prior(units)
        model, values = self._begin(units, prior.bins)
        with model:
            # The counts reach the kernels through tables that were worked out from them.
            pm.CustomDist(
                "positive",
                pt.stack(self._shapes(values)),
                pm.Data("tallies", self._tallies(prior.bins), dims=("area", "tally")),
                logp=lambda _, pair, table: sloped(kernels.beta_binomial, pair.ravel(), table),
                signature="(k),(c)->()",
                dtype="int64",
                observed=model["observed_positive"],
                dims="area",
            )
            if self._pooled:
                dims = (pool, "outcome", "bin")
                counts = pm.Data("observed_bin_counts", prior.bins.pooled_counts, dims=dims)
                pm.CustomDist(
                    "bin_counts",
                    pt.stack(self._normal(values, pt.log)),
                    pm.Data("curves", prior.curves, dims=(pool, "coefficient")),
                    counts,  # Only tells PyMC the shape of a pool's counts.
                    logp=lambda _, pair, table, __: sloped(
                        kernels.normal_mixture, pair.ravel(), table
                    ),
                    signature="(k),(c),(y,u)->(y,u)",
                    dtype="int64",
                    observed=counts,
                    dims=dims,
                )
        return model

    def _hyperparameters(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        """Each hyperparameter's draws, chain after chain."""
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        values = {name: np.full(size, value) for name, value in _UNPOOLED.items()}
        return values | {name: posterior[name].values.ravel() for name in self.priors}

    def _draw_areas(
        self, prior: Any, values: Any, rng: np.random.Generator, seen: bool = True
    ) -> dict[str, np.ndarray]:
        """Draw the areas' parameters by setting: given the counts if `seen`, or else a priori."""
        a, b = np.maximum(_pairs(*self._shapes(values)), 1e-300).T[:, :, None]
        positive, negative, _ = self._tallies(prior.bins).T * seen
        draws, pools = {"q": rng.beta(a + positive, b + negative)}, len(prior.bins.weight)
        if self.theta_prior == "mle" and not self._pooled:
            at = (
                prior.own_concentrations(len(a), rng)
                if seen
                else rng.logistic(size=(len(a), pools))
            )
            draws["theta_concentration"] = np.exp(at)
        elif self.theta_prior == "mle" or self._common:
            at = self._normal(values)[0][:, None].repeat(pools, axis=1)
        else:
            normals = _pairs(*self._normal(values))
            at = (
                op.draw_mixture(normals, prior.curves, rng)
                if seen
                else rng.normal(normals[:, :1], normals[:, 1:], (len(a), pools))
            )
            draws["selection"] = at
        return draws | {"theta": prior.theta(at, prior.bins.pooled_counts * seen, rng)}

    def _labelled(self, draws: dict[str, np.ndarray], chains: int) -> xr.Dataset:
        variables = {}
        for name, values in draws.items():
            dims = ("area", "outcome", "bin")[: values.ndim - 1]
            if self._common and name in ("theta", "a0", "a1"):
                values, dims = values[:, 0], dims[1:]
            variables[name] = (
                ("chain", "draw", *dims),
                values.reshape(chains, -1, *values.shape[1:]),
            )
        return xr.Dataset(variables)

    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        draws = self._draw_areas(self._theta_prior(data), self._hyperparameters(posterior), rng)
        return self._labelled(draws, posterior.sizes["chain"])

    def _extend(
        self, units: Units, bins: Bins, q: np.ndarray, theta: np.ndarray, rng: Any
    ) -> dict[str, np.ndarray]:
        if self.population is None:
            sizes = population.estimated_sizes(units, bins)
        else:
            sizes = population.given_sizes(units, self.population)
        return population.extend(bins, q, theta, checked_shift(self.shift), sizes, rng)

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        bins = self._theta_prior(data).bins
        q = posterior["q"].values.reshape(-1, len(data.areas))
        theta = posterior["theta"].values.reshape(len(q), *bins.pooled_counts.shape)
        draws = self._extend(data, bins, q, theta, rng)
        new = {name: values for name, values in draws.items() if name not in posterior}
        return self._labelled(new, posterior.sizes["chain"])

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic records, and any hyperparameters not given.

        `design` is a list of sample sizes, or records whose areas, bins and nonrespondents are to
        be kept. Each respondent gets an outcome and the weight of a bin. The draw is from exactly
        the prior that a fit then uses if `bins` lists weights and the prior is ``"tilted"``.
        """
        rng = np.random.default_rng(seed)
        if isinstance(design, list | tuple | np.ndarray):
            design = simulation.plain_design(design, self.bins, self.population)
        units = self.prepare(design)
        prior, values = self._theta_prior(units), self._draw_hyperparameters(hyperparameters, rng)
        settings = {name: np.array([value]) for name, value in {**_UNPOOLED, **values}.items()}
        truth = self._draw_areas(prior, settings, rng, seen=False)
        data, bins = simulation.draw_records(
            units, prior.bins, truth["q"][0], truth["theta"][0], rng
        )
        truth |= self._extend(data, bins, truth["q"], truth["theta"], rng)
        coords = {
            "area": coordinate(units.areas),
            "outcome": list(STATES[:2]),
            "bin": np.arange(bins.share.shape[1]) + 1,
        }
        labelled = self._labelled(truth, 1).squeeze(["chain", "draw"])
        return Simulation(data, labelled.assign(values).assign_coords(coords))

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray | None:
        """The chance of each area's number of positives, and of which respondents they are.

        Models with different bins agree on what these data are, as they would not on bin counts.
        The ``"mle"`` prior is made from an area's own outcomes, so it cannot predict them.
        """
        if self.theta_prior == "mle":
            return None
        prior, values = self._theta_prior(data), self._hyperparameters(posterior)
        total = op.evaluate(
            "beta_binomial", _pairs(*self._shapes(values)), self._tallies(prior.bins)
        )
        total += op.evaluate(
            "normal_mixture", _pairs(*self._normal(values)), prior.arrangement_curves
        )
        return xr.DataArray(
            total.reshape(posterior.sizes["chain"], -1, len(data.areas)), dims=BY_AREA
        )

    def _scores(self) -> str:
        return "each respondent's outcome, given the area's weights"

    def _lift(self, data: Any, other: Model, other_data: Any) -> np.ndarray | None:
        # To the ignorable model, every choice of which respondents are positive is equally likely.
        return (
            -self._tallies(self._theta_prior(data).bins)[:, 2]
            if isinstance(other, Ignorable)
            else None
        )

    def _unscored(self, other: Any, other_data: Any, posterior: xr.Dataset) -> xr.DataArray:
        """The part of the ignorable model's log likelihood that is about who responded."""
        sampled, responded = other_data.sampled, other_data.responded
        ways = gammaln(sampled + 1) - gammaln(responded + 1) - gammaln(sampled - responded + 1)
        table = np.column_stack([responded, sampled - responded, ways])
        values = op.evaluate("beta_binomial", other._shape_rows(posterior)[:, 2:], table)
        return xr.DataArray(values.reshape(posterior.sizes["chain"], -1, len(table)), dims=BY_AREA)

    def _without(self, data: Any, area: int) -> Units:
        # The area's weights stay, so that the bins do too.
        outcome = np.where(access.codes(data) == area, np.nan, data.outcome)
        return Units(
            access.frame(data).assign(**{access.options(data)["outcome"]: outcome}),
            **access.options(data),
        )

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        bins = self._theta_prior(data).bins
        found = notes.on_missing(data, bins, checked_shift(self.shift))
        found += notes.on_sizes(self.population, posterior) + notes.on_weights(
            data, bins, posterior
        )
        if self._pooled and len(data.areas) == 1:
            found.append(
                "With one area, nothing can be learned about how areas differ: the priors decide "
                "how far estimates are shrunk."
            )
        if self.theta_prior == "mle":
            found.append(
                "The 'mle' prior is centred on the data, which so count twice: intervals leave out "
                "most of the uncertainty in the selection correction."
            )
        return found

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        negative, positive, missing = self._theta_prior(data).bins.counts.sum(axis=-1).T
        table = pd.DataFrame({"unsampled": False}, index=data.areas)
        if var in ("p", "p_respondents", "p_population", "p_surrogate"):
            table["direct"] = hajek(data)
        elif var in ("q", "p_sample"):
            table["direct"] = positive / np.where(positive + negative, positive + negative, np.nan)
        return table.assign(missing=missing) if missing.any() else table
