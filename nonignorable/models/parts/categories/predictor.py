"""The linear predictor of several categories: log odds that add to zero, and their softmax.

Each zero-sum normal is scaled so that the difference between any two categories has the stated sd.
No category is a baseline, and with two of them this is the predictor of a yes/no outcome.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable, graph_replace
from scipy.linalg import helmert
from scipy.special import log_expit, roots_genlaguerre

from nonignorable.models.base import Values, coordinate
from nonignorable.models.coordinates import attach
from nonignorable.models.parts.anchored import Effect, Pilot, anchor
from nonignorable.models.parts.categories import spread
from nonignorable.models.parts.predictor import Predictor, sd_name
from nonignorable.models.priors import Prior

HALF = np.sqrt(0.5)


def library(*values: Any) -> Any:
    """PyTensor if any of the values is its variable, and otherwise NumPy."""
    return pt if any(isinstance(value, Variable) for value in values) else np


def softmax(odds: Any) -> Any:
    """Shares along the last axis."""
    weights = pt.exp(odds) if library(odds) is pt else np.exp(odds - odds.max(-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def draw_zero_sum(sd: Any, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Zero-sum normals along the last axis."""
    drawn = rng.normal(size=shape) * (sd * HALF)
    return drawn - drawn.mean(axis=-1, keepdims=True)


def centred_sd(name: str, prior: Prior) -> float:
    """The sd of a prior that can treat the categories alike."""
    numbers = {"mu": 0.0} | prior.parameters
    if prior.distribution != "Normal" or set(numbers) != {"mu", "sigma"} or numbers["mu"]:
        raise ValueError(f"With categories, {name} takes Normal(mu=0, sigma=...), not {prior!r}.")
    return numbers["sigma"]


def contrasts(shares: np.ndarray) -> np.ndarray:
    """An orthonormal zero-sum basis, by column, in which a sample's errors are uncorrelated."""
    basis = helmert(len(shares)).T
    return basis @ np.linalg.eigh(basis.T @ (np.diag(shares) - np.outer(shares, shares)) @ basis)[1]


@cache
def _radial(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard zero-sum normal, as steps in one category's log odds.

    The directions are those of the categories, both ways, and the distances are Gauss-Laguerre's.
    """
    nodes, weights = roots_genlaguerre(3, (size - 3) / 2)
    steps = np.sqrt(nodes * size / (size - 1))
    return np.concatenate([steps, -steps]), np.tile(weights / weights.sum() / 2, 2)


class Rough(NamedTuple):
    """A rough fit: shares by row, a basis of contrasts, and a pilot with a row for each of both."""

    shares: np.ndarray
    basis: np.ndarray
    pilot: Pilot


@dataclass(frozen=True)
class CategoryPredictor(Predictor):
    """A predictor whose variables and results have a last axis of categories."""

    categories: Any = None
    rows: str = "cell"

    @classmethod
    def of(cls, plain: Predictor, categories: pd.Index) -> "CategoryPredictor":
        """The same rows, for these categories."""
        given: dict[str, Any] = {field.name: getattr(plain, field.name) for field in fields(plain)}
        rows = "area" if plain.whole else "cell"
        given["whole"] = None
        return cls(**given, categories=categories, rows=rows)

    def coords(self) -> dict[str, Any]:
        return super().coords() | {"category": coordinate(self.categories)}

    def dims(self) -> dict[str, str]:
        return super().dims() | dict.fromkeys(["intercept", "shift", spread.SHARE], "category")

    def _rows(self) -> str:
        return self.rows

    def regression(self, values: Any) -> Any:
        odds = values["intercept"][..., None, :]
        if self.names:
            matrix = self._held(values, "covariates", self.matrix, "covariate")
            odds = odds + matrix @ values["coefficients"]
        return odds

    def _effects(self, values: Any, group: str) -> Any:
        return values[self.effect(group)][..., self.codes(values, group), :]

    def log_odds(self, values: Any, without: str | None = None) -> Any:
        effects = (self._effects(values, name) for name in self.groups if name != without)
        return sum(effects, self.regression(values))

    def parts(self, values: Any) -> tuple[Any, Any]:
        """Each row's log odds before its cluster's effect, and that effect."""
        own = self._effects(values, "cluster") if "cluster" in self.groups else 0
        return self.log_odds(values, without="cluster"), own

    def averaging(self, values: Any) -> Callable[[Any], Any]:
        """From log odds before the clusters' effects to shares, averaged as in `over_clusters`."""
        if "cluster" not in self.groups:
            return softmax
        own = self._held(values, "share_in_cluster", self.own)[:, None]
        common = self._held(values, "share_in_mean", 1 / self.others)[:, None]
        sd, effect = values["cluster_sd"][..., None, None], self._effects(values, "cluster")
        mean = values["other_clusters"][..., self.codes(values, "area"), :]
        xp, size = library(mean), len(self.categories)
        steps, weights = (v.reshape(-1, *[1] * mean.ndim) for v in _radial(size))
        gain = xp.expm1(steps * sd * xp.sqrt(1 - common))

        def average(odds: Any) -> Any:
            shares = softmax(odds + sd * xp.sqrt(common) * mean)
            each = weights / size / (1 + gain * shares)
            others = shares * (each.sum(axis=-1, keepdims=True) + gain * each).sum(axis=0)
            return own * softmax(odds + effect) + (1 - own) * others

        return average

    def rough(self, answers: np.ndarray) -> Rough:
        """A rough fit to counts by row and category, from each category against the rest."""
        trials, size = answers.sum(axis=1), answers.shape[1]
        each = [self.pilot(column, trials) for column in answers.T]
        logs = np.column_stack([log_expit(pilot.odds) for pilot in each])
        shares = softmax(logs)
        pooled = np.average(shares, axis=0, weights=trials + 1e-9)
        basis = contrasts(pooled)
        precision = trials[:, None] * (shares @ basis**2 - (shares @ basis) ** 2)
        pull = precision * (logs @ basis) + (answers - trials[:, None] * shares) @ basis
        effects = [
            (np.column_stack([each[k].effects[at] for k in range(size)]) * (1 - pooled)) @ basis
            for at in range(len(self.groups))
        ]
        flat = [v.ravel() for v in effects]
        return Rough(
            shares, basis, Pilot((logs @ basis).ravel(), pull.ravel(), precision.ravel(), flat)
        )

    def declare_categories(self, priors: Mapping[str, Prior], rough: Rough) -> None:
        """Declare the variables in the enclosing model. `rough` only guides the coordinates.

        Along each contrast the model is close to a yes/no one, so `anchor` can place stand-ins for
        the variables, whose rows are the rows' contrasts laid end to end.
        """
        model, pilot, width = pm.modelcontext(None), rough.pilot, len(self.categories) - 1
        model.add_coords({dim: v for dim, v in self.coords().items() if dim not in model.coords})
        stand_ins, basis = {}, pytensor.shared(rough.basis)

        def stand_in(name: str, sd: Any) -> Any:
            stand_ins[name] = pm.Normal.dist(0.0, sd, size=(pytensor.shared(np.int64(0)),))
            stand_ins[name].name = name
            return stand_ins[name]

        def zero_sum(name: str, sd: Any, *dims: str) -> Any:
            pm.ZeroSumNormal(name, sd * HALF, dims=(*dims, "category"))
            return stand_in(name, sd * HALF)

        columns = {"intercept": np.ones((len(self.matrix), 1))}
        columns |= {"coefficients": self.matrix} if self.names else {}
        fixed = []
        for name, matrix in columns.items():
            dims = ["covariate"] * (name == "coefficients")
            variable = zero_sum(name, centred_sd(name, priors[name]), *dims)
            fixed.append((variable, np.kron(matrix, np.eye(width))))
        effects = []
        for (group, own), start in zip(self.groups.items(), pilot.effects, strict=True):
            sd = priors[sd_name(group)].variable(sd_name(group))
            codes, size = (own.codes[:, None] * width + np.arange(width)).ravel(), len(start)
            by_row = pilot.pull - pilot.precision * (pilot.odds - start[codes]), pilot.precision
            alone = tuple(np.bincount(codes, values, size) for values in by_row)
            if group == "area":
                sds = pt.sqrt(spread.declare(width + 1) @ basis**2)
                variable = stand_in("area_effect", sds[pytensor.shared(np.arange(size) % width)])
            else:
                variable = zero_sum(self.effect(group), sd, group)
            effects.append(Effect(variable, codes, size, alone))
        if "cluster" in self.groups:
            pm.ZeroSumNormal("other_clusters", HALF, dims=("area", "category"))
        flat = anchor(fixed, effects, pilot)

        def place(copy: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
            values, log_jacobian = flat(copy, {name: z.ravel() for name, z in standard.items()})
            real = {v: (copy[name] @ basis).ravel() for name, v in stand_ins.items()}
            *placed, log_jacobian = graph_replace(
                [*values.values(), pt.as_tensor(log_jacobian)], real, strict=False
            )
            return {
                name: value.reshape(standard[name].shape, ndim=standard[name].ndim) @ basis.T
                for name, value in zip(values, placed, strict=True)
            }, log_jacobian

        attach(place)

    def draw_fixed(self, priors: Mapping[str, Prior], given: Values, size: int, rng: Any) -> Values:
        """The intercept and coefficients: the given values repeated, or draws from their priors."""
        shapes = {"intercept": (), "coefficients": (len(self.names),)}
        drawn = {}
        for name in list(shapes)[: 1 + bool(self.names)]:
            shape = (size, *shapes[name], len(self.categories))
            drawn[name] = draw_zero_sum(centred_sd(name, priors[name]), shape, rng)
            if name in given:
                values = np.broadcast_to(given[name], shape)
                drawn[name] = values - values.mean(axis=-1, keepdims=True)
        return drawn

    def draw(self, values: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        draws, size = len(values["intercept"]), len(self.categories)
        drawn = dict(spread.draw_shares(draws, size, rng))
        for group, own in self.groups.items():
            shape, sd = (draws, len(own.labels)), values[sd_name(group)][:, None, None]
            if group == "area":
                variances = spread.variances({**values, **drawn}, size)[:, None]
                drawn["area_effect"] = spread.centred_normals(variances, rng, shape)
            else:
                drawn[self.effect(group)] = draw_zero_sum(sd, (*shape, size), rng)
        if "cluster" in self.groups:
            drawn["other_clusters"] = draw_zero_sum(1, drawn["area_effect"].shape, rng)
        return drawn
