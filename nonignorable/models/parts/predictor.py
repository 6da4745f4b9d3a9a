"""The linear predictor: log odds as an intercept, covariates and normal group effects.

::

    log_odds = intercept + x @ coefficients + area_effect[area] + ...
    area_effect ~ Normal(0, area_sd)

and likewise for each other group. With neighbours, the area's effect is that of `spatial`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from nonignorable.models.base import Values, coordinate
from nonignorable.models.coordinates import attach
from nonignorable.models.parts.anchored import Anchored, Effect, Pilot, anchor
from nonignorable.models.parts.spatial import Field
from nonignorable.models.parts.terms import Group
from nonignorable.models.priors import Prior

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_CLUSTERS = np.array([[1, *0 * _NODES], [0, *_NODES], [0, *_WEIGHTS / _WEIGHTS.sum()]])
"""For a row's own cluster and then for others: which it is, a normal node, and its weight."""


def expit(odds: Any) -> Any:
    """The inverse of the logit, for PyTensor's variables or NumPy's arrays."""
    if isinstance(odds, Variable):
        return pt.sigmoid(odds)
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-odds))  # Three times as fast as SciPy's, on large arrays.


def sd_name(group: str, prefix: str = "") -> str:
    """The name of the sd of a group's effects."""
    return f"{prefix}sd" if prefix and group == "area" else f"{prefix}{group}_sd"


def default_priors(
    slope_sd: float | None, groups: Iterable[str] = ("area",), prefix: str = ""
) -> dict[str, Prior]:
    """The priors of a predictor. Without covariates, `slope_sd` is None."""
    priors = {f"{prefix}intercept": Prior("Normal", mu=0, sigma=2.5)}
    if slope_sd:
        priors[f"{prefix}coefficients"] = Prior("Normal", mu=0, sigma=slope_sd)
    for group in groups:
        priors[sd_name(group, prefix)] = Prior("HalfNormal", sigma=0.5 if group == "period" else 1)
    return priors


@dataclass(frozen=True)
class Predictor:
    """A predictor's rows. Its methods take a PyMC model, or draws by name with any leading axes.

    Attributes
    ----------
    matrix, names
        The covariates, by row and column.
    groups
        The groups by name, ``"area"`` first.
    prefix
        What starts each variable's name, in a model with several predictors.
    field
        The spatial field, if the areas have neighbours.
    whole
        If the rows are the areas: a name for their log odds, which then stand in for the effects.
    own, others
        With clusters, by row: the share of the people it stands for who are in its own cluster, and
        the number of other clusters in its area, which may be infinite.
    """

    matrix: np.ndarray
    names: list[str]
    groups: Mapping[str, Group]
    prefix: str = ""
    field: Field | None = None
    whole: str | None = None
    own: Any = None
    others: Any = None

    def effect(self, group: str) -> str:
        """The name of a group's effects."""
        return self.whole or f"{self.prefix}{group}_effect"

    def take(self, rows: Any) -> "Predictor":
        """The predictor of some of the rows."""
        groups = {name: Group(own.codes[rows], own.labels) for name, own in self.groups.items()}
        own, others = (v if v is None else v[rows] for v in (self.own, self.others))
        return replace(self, matrix=self.matrix[rows], groups=groups, own=own, others=others)

    def coords(self) -> dict[str, Any]:
        """The labels along each dimension of the variables."""
        labels = {name: coordinate(own.labels) for name, own in self.groups.items()}
        return labels | ({"covariate": self.names} if self.names else {})

    def dims(self) -> dict[str, str]:
        """The dimension of each variable that has one."""
        dims = {self.effect(name): name for name in self.groups}
        return dims | {f"{self.prefix}coefficients": "covariate", "spatial_field": "map_area"}

    def codes(self, values: Any, group: str) -> Any:
        """Each row's level."""
        return self._held(values, f"{group}_of_cell", self.groups[group].codes)

    def _held(self, values: Any, name: str, array: np.ndarray, *dims: str) -> Any:
        """An array of data, which a PyMC model holds by name."""
        if not isinstance(values, pm.Model):
            return array
        return values[name] if name in values else pm.Data(name, array, dims=(self._rows(), *dims))

    def _rows(self) -> str:
        return "area" if self.whole else "cell"

    def regression(self, values: Any) -> Any:
        """The log odds before any group's effect."""
        odds = values[f"{self.prefix}intercept"][..., None]
        if self.names:
            matrix = self._held(values, "covariates", self.matrix, "covariate")
            odds = odds + values[f"{self.prefix}coefficients"] @ matrix.T
        return odds

    def log_odds(self, values: Any, without: str | None = None) -> Any:
        """Each row's log odds, perhaps less one group's effect."""
        if self.whole:
            return values[self.whole]
        odds = self.regression(values)
        for name in self.groups:
            if name != without:
                odds = odds + values[self.effect(name)][..., self.codes(values, name)]
        return odds

    def over_clusters(self, values: Any) -> tuple[Any, Any]:
        """Weights and log odds, along a new first axis, for a mean over the people of each row.

        Some are in the row's own cluster. The mean effect of the area's other clusters is a
        variable, standardised, and their spread about it is integrated out.
        """
        if "cluster" not in self.groups or not (
            isinstance(values, pm.Model) or (self.own < 1).any()
        ):
            odds = self.log_odds(values)[None]
            return np.ones([1] * odds.ndim), odds
        odds = self.log_odds(values, without="cluster")
        is_own, node, weight = _CLUSTERS.reshape(3, -1, *[1] * odds.ndim)
        own = self._held(values, "share_in_cluster", self.own)
        common = self._held(values, "share_in_mean", 1 / self.others)
        mean = values[f"{self.prefix}other_clusters"][..., self.codes(values, "area")]
        spread = np.sqrt(common) * mean + np.sqrt(1 - common) * node
        other = values[sd_name("cluster", self.prefix)][..., None] * spread
        effect = values[self.effect("cluster")][..., self.codes(values, "cluster")]
        return is_own * own + weight * (1 - own), odds + is_own * effect + (1 - is_own) * other

    def pilot(self, successes: np.ndarray, trials: np.ndarray) -> Pilot:
        """A rough fit to counts by row."""
        groups = [(own.codes, len(own.labels)) for own in self.groups.values()]
        return Pilot.of(successes, trials, self.matrix, groups)

    def declare(self, priors: Mapping[str, Prior], pilot: Pilot) -> Any:
        """Declare the variables in the enclosing model, and return each row's log odds.

        The `pilot` only guides the choice of coordinates.
        """
        model, name = pm.modelcontext(None), f"{self.prefix}intercept"
        model.add_coords({dim: v for dim, v in self.coords().items() if dim not in model.coords})
        fixed = [(priors[name].variable(name), np.ones((len(self.matrix), 1)))]
        if self.names:
            name = f"{self.prefix}coefficients"
            fixed.append((priors[name].variable(name, "covariate"), self.matrix))
        effects = []
        for (group, (codes, labels)), rough in zip(self.groups.items(), pilot.effects, strict=True):
            name = sd_name(group, self.prefix)
            mean, sd = self.regression(model) if self.whole else 0, priors[name].variable(name)
            if self.field and group == "area":
                centre, sd = self.field.declare(
                    sd, priors["spatial_share"].variable("spatial_share")
                )
                mean = mean + centre
            others = 0 if self.whole else pilot.odds - rough[codes]
            by_row = pilot.pull - pilot.precision * others, pilot.precision
            alone = tuple(np.bincount(codes, values, len(labels)) for values in by_row)
            transform = Anchored(*alone)
            effect = pm.Normal(
                self.effect(group), mean, sd, dims=group, default_transform=transform
            )
            effects.append(Effect(effect, codes, len(labels), alone))
        if "cluster" in self.groups:
            pm.Normal(f"{self.prefix}other_clusters", dims="area")
        attach(anchor(fixed, effects, pilot, self.field))
        return self.log_odds(model)

    def draw(self, values: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw the effects from their prior, for each of many draws of the hyperparameters."""
        drawn = {}
        for group, own in self.groups.items():
            mean = self.regression(values) if self.whole else 0
            sd = values[sd_name(group, self.prefix)][:, None]
            if self.field and group == "area":
                field = drawn["spatial_field"] = np.array([self.field.draw(rng) for _ in sd])
                centre, sd = self.field.parts(field, sd, values["spatial_share"][:, None])
                mean = mean + centre
            drawn[self.effect(group)] = rng.normal(mean, sd, (len(sd), len(own.labels)))
        if "cluster" in self.groups:
            drawn[f"{self.prefix}other_clusters"] = rng.normal(
                size=drawn[self.effect("area")].shape
            )
        return drawn

    def given_others(self, posterior: xr.Dataset, effect: np.ndarray) -> tuple[Any, Any]:
        """The mean and sd of each area's `effect` given the others', by draw and area."""
        if not self.field:
            return 0 * effect, posterior["area_sd"].values.reshape(-1, 1) + 0 * effect
        by_chain = effect.reshape(posterior.sizes["chain"], -1, effect.shape[1])
        mean, sd = self.field.given_others(posterior, by_chain)
        return mean.reshape(effect.shape), sd.reshape(effect.shape)
