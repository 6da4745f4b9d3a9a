"""`Ignorable` and `Stasny` for several categories: Dirichlet hierarchies in place of beta ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from scipy.special import softmax

from nonignorable.data import access
from nonignorable.models.base import BY_AREA, Fitting, Simulation, Values, coordinate
from nonignorable.models.by_category import BY_CATEGORY, Form
from nonignorable.models.coordinates import attach
from nonignorable.models.counts.workings import table
from nonignorable.models.parts.draws import flatten, labelled
from nonignorable.models.parts.finite import draw_unseen_categories
from nonignorable.models.priors import checked_values, draw_prior
from nonignorable.numerics import dirichlet, op

_MOST_METROPOLIS_SIZE = 24
_MOST_SEARCHED = 5
"""With more categories than this, the search for Stasny's modes takes too long."""
_MOST_TERMS = 3e7
"""Stasny's sum takes about this many steps over all areas, at most, if it is to be used."""


def draw_dirichlet(shapes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shares along the last axis. Working in logs keeps tiny shapes from giving 0 / 0."""
    shapes = np.maximum(shapes, 1e-300)
    logs = np.log(rng.gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
    return softmax(logs, axis=-1)


class DirichletForm(Form):
    """``p ~ Dirichlet(p_mean * p_concentration)``, and a beta hierarchy for one response rate."""

    kernel: ClassVar[Any] = staticmethod(dirichlet.ignorable)
    rate: ClassVar[str] = "response_rate"
    stem: ClassVar[str] = "response"
    by: ClassVar[tuple[str, ...]] = ()  # The rates' dimensions beside the area.

    def __init__(self, model: Any, data: Any) -> None:
        super().__init__(model, data)
        self.table, prior = table.cells(data), model.priors["p_mean"]
        self.flatness = prior.parameters.get("alpha")
        if prior.distribution != "Beta" or prior.parameters != dict.fromkeys(
            ("alpha", "beta"), self.flatness
        ):
            raise ValueError(
                "With categories, p_mean takes Beta(alpha=a, beta=a), which stands for "
                f"Dirichlet(a, ..., a), and not {prior!r}."
            )
        self.dims = {"p_mean": ("category",), "p_concentration": ()}
        self.dims |= {f"{self.stem}_{part}": self.by for part in ("mean", "concentration")}

    def begin(self) -> tuple[pm.Model, list[Any]]:
        """A PyMC model holding the data and the hyperpriors, and the shapes that those imply."""
        with table.model_of(self.data) as model:
            pm.Dirichlet("p_mean", np.full(self.size, self.flatness), dims="category")
            for name in list(self.dims)[1:]:
                self.model.priors[name].variable(name, self.dims[name] or None)
        return model, self.shapes(model)

    def shapes(self, values: Any) -> list[Any]:
        """The Dirichlet's shapes and the rates' first and second, each along a last axis."""
        mean, size = (values[f"{self.stem}_{part}"] for part in ("mean", "concentration"))
        rates = [v if self.by else v[..., None] for v in (mean * size, (1 - mean) * size)]
        return [values["p_mean"] * values["p_concentration"][..., None], *rates]

    def rows(self, posterior: xr.Dataset) -> np.ndarray:
        """The shapes, with a row for each draw."""
        return np.hstack(self.shapes(flatten(posterior[list(self.dims)])))

    def build(self) -> pm.Model:
        model, (a, c, d) = self.begin()
        with model:
            p = pm.Dirichlet("p", a, dims=("area", "category"))
            c, d = (v if self.by else v[0] for v in (c, d))
            rate = pm.Beta(self.rate, c, d, dims=("area", *self.by))
            rates = rate if self.by else rate[:, None]
            if self.by:
                pm.Deterministic("response_rate", (p * rates).sum(axis=1), dims="area")
            table.observe_answers(p * rates, (p * (1 - rates)).sum(axis=1))
        return model

    def collapsed(self, *, precise: bool = False) -> pm.Model:
        model, shapes = self.begin()

        def logp(counts: Any, shapes: Any) -> Any:
            as_op = op.twinned if self.by else op.differenced
            return as_op(self.kernel, shapes.ravel(), counts, precise)

        def random(sampled: np.ndarray, shapes: np.ndarray, rng: Any) -> np.ndarray:
            return self.draw_counts(sampled, np.ravel(shapes), rng)[0]

        with model:
            table.observe_marginal([pt.concatenate(shapes)], "(k)", logp, random)
        return model

    def hidden(self, shapes: np.ndarray, rng: Any) -> np.ndarray | None:
        """The nonrespondents by setting, area and category, if their response depends on it."""
        return None

    def draw_areas(self, shapes: np.ndarray, counts: np.ndarray, hidden: Any, rng: Any) -> Values:
        """Draw the areas' parameters, by setting and area, given the counts."""
        a, rest = np.split(shapes[:, None], [self.size], axis=-1)
        (c, d), seen = np.split(np.maximum(rest, 1e-300), 2, axis=-1), counts[:, :-1]
        if not self.by:
            rate = rng.beta(c[..., 0] + seen.sum(axis=1), d[..., 0] + counts[:, -1])
            return {"p": draw_dirichlet(a + seen, rng), self.rate: rate}
        p, rates = draw_dirichlet(a + seen + hidden, rng), rng.beta(c + seen, d + hidden)
        return {"p": p, self.rate: rates, "response_rate": (p * rates).sum(axis=-1)}

    def draw_counts(self, sampled: np.ndarray, shapes: np.ndarray, rng: Any) -> tuple[Any, ...]:
        """Draw new areas: their table, everyone sampled by category, and their parameters."""
        blank = np.zeros((len(sampled), self.size + 1))
        areas = {k: v[0] for k, v in self.draw_areas(shapes[None], blank, 0, rng).items()}
        everyone = rng.multinomial(sampled, areas["p"])
        seen = rng.binomial(everyone, areas[self.rate].reshape(len(sampled), -1))
        return np.column_stack([seen, sampled - seen.sum(axis=1)]), everyone, areas

    def restore(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        shapes = self.rows(posterior)
        drawn = self.draw_areas(shapes, self.table, self.hidden(shapes, rng), rng)
        return labelled(drawn, {}, posterior.sizes["chain"])

    def derive(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        p = missing = posterior["p"].transpose(*BY_CATEGORY).values
        if self.by:
            missing = p * (1 - posterior[self.rate].transpose(*BY_CATEGORY).values) + 1e-300 * p
        return draw_unseen_categories(self.data, p, missing / missing.sum(-1, keepdims=True), rng)

    @property
    def summable(self) -> bool:
        """Whether the areas can be summed out in a reasonable time."""
        return True

    def log_likelihood(self, posterior: xr.Dataset) -> xr.DataArray | None:
        if not self.summable:
            return None
        distinct, back = np.unique(self.rows(posterior), axis=0, return_inverse=True)
        values = op.evaluate(self.kernel, distinct, self.table, False)[back]
        shape = posterior.sizes["chain"], -1, len(self.table)
        return xr.DataArray(values.reshape(shape), dims=BY_AREA)

    def notes(self, posterior: xr.Dataset) -> list[str]:
        return [*table.table_notes(self.data), *table.unused_follow_up(self.data, self.model)]

    def simulate(self, *, hyperparameters: Values | None = None, seed: Any = None) -> Simulation:
        rng, counts = np.random.default_rng(seed), self.data
        given = checked_values(self.model.default_priors(), hyperparameters)
        values = {"p_mean": draw_dirichlet(np.full(self.size, self.flatness), rng)}
        for name, dims in self.dims.items():
            shape = (self.size,) * len(dims)
            if name in given:
                values[name] = np.broadcast_to(given[name], shape)
            elif name != "p_mean":
                values[name] = draw_prior(self.model.priors[name], rng, max(shape or [1]))
            values[name] = values[name].reshape(shape)
        if abs(values["p_mean"].sum() - 1) > 1e-6:
            raise ValueError(f"p_mean must add to one over the categories: {given['p_mean']}.")
        shapes = np.concatenate(self.shapes(values))
        drawn, everyone, areas = self.draw_counts(counts.sampled, shapes, rng)
        plain = access.without_roles(counts, "followed_up")
        p = areas["p"][None, None]
        truth = draw_unseen_categories(access.with_counts(plain, answers=everyone), p, p, rng)
        truth = truth.merge(labelled({name: v[None] for name, v in areas.items()}, {}))
        truth = truth.squeeze(["chain", "draw"]).assign(
            {name: (self.dims[name], value) for name, value in values.items()}
            | {"nonrespondent_positive": (BY_CATEGORY[2:], everyone - drawn[:, :-1])}
        )
        coords = {"area": coordinate(counts.areas), "category": coordinate(self.categories)}
        data = access.with_counts(plain, answers=drawn[:, :-1])
        return Simulation(data, truth.assign_coords(coords))

    def _fitting(self) -> Fitting:
        seen = self.table[:, :-1].sum(axis=0) + 0.5
        rate = seen.sum() / (seen.sum() + self.table[:, -1].sum() + 0.5)
        few = self.size <= _MOST_METROPOLIS_SIZE
        return Fitting(
            sampler="metropolis" if few and self.summable else "nuts",
            collapses=self.summable,
            uninformed=tuple(name for name in self.model.priors if name not in self.dims),
            start={
                "p_mean": seen / seen.sum(),
                f"{self.stem}_mean": np.full((self.size,) * len(self.by), rate),
            },
        )


class StasnyForm(DirichletForm):
    """Each category has its own beta hierarchy of response rates, with the positives' priors."""

    kernel = staticmethod(dirichlet.stasny)
    rate = stem = "response_positive"
    by = ("category",)

    def __init__(self, model: Any, data: Any) -> None:
        super().__init__(model, data)
        for part in ("mean", "concentration"):
            name, same = f"response_negative_{part}", f"response_positive_{part}"
            if model.priors[name] not in (model.default_priors()[name], model.priors[same]):
                raise ValueError(f"With categories, each takes the prior of {same}. Drop {name}.")

    @property
    def summable(self) -> bool:
        missing = self.table[:, -1].astype(float)
        return bool((missing * (20 + (self.size - 2) * missing / 2)).sum() <= _MOST_TERMS)

    def collapsed(self, *, precise: bool = False) -> pm.Model:
        with super().collapsed(precise=precise) as model:
            attach(self.place)
        return model

    def hidden(self, shapes: np.ndarray, rng: Any) -> np.ndarray:
        return op.draw(dirichlet.stasny_hidden, shapes, self.table, rng)

    def place(self, model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
        """The data fix each product of a share and its rate, and leave the missing to be split.

        Those are the coordinates here. In PyMC's, the posterior is a thin and curved sheet.
        """
        if not {"p_mean", "response_positive_mean"} <= set(standard):
            return {}, 0.0
        pooled = self.table.sum(axis=0) + 0.5
        logs = pytensor.shared(np.log(pooled[:-1] / pooled[-1])) + standard[f"{self.stem}_mean"]
        cells = pt.special.log_softmax(pt.concatenate([logs, pt.zeros(1)]), axis=0)
        free = standard["p_mean"]
        split = pt.special.log_softmax(pt.concatenate([free, -free.sum()[None]]), axis=0)
        mean = pt.logaddexp(cells[:-1], cells[-1] + split)
        log_jacobian = (cells[:-1] + cells[-1] + split - mean).sum()
        rates = pt.exp(cells[:-1] - mean)
        return {"p_mean": pt.exp(mean), "response_positive_mean": rates}, log_jacobian

    def notes(self, posterior: xr.Dataset) -> list[str]:
        large = "There are too many nonrespondents to sum out, so this fit has no LOO or WAIC."
        return super().notes(posterior) + [large] * (not self.summable)

    def _fitting(self) -> Fitting:
        nuts = {"tune": 400} if self.summable else {"target_accept": 0.95}
        how = replace(super()._fitting(), multimodal=True, nuts=nuts)
        return how if self.size <= _MOST_SEARCHED else replace(how, sampler="nuts")
