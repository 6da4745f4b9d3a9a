"""What the beta-binomial models share: the trinomial likelihood, and draws of the unseen."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.models.base import (
    BY_AREA,
    Simulation,
    Values,
    coordinate,
)
from nonignorable.models.counts.workings.beta_hierarchy import BetaHierarchy
from nonignorable.models.counts.workings.table import (
    blank_table,
    cells,
    model_of,
    observe_cells,
    observe_marginal,
    one_period,
    table_notes,
    unused_follow_up,
)
from nonignorable.models.parts.finite import draw_unseen
from nonignorable.numerics import marginals, op


@dataclass(frozen=True)
class CountModel(BetaHierarchy):
    """A hierarchy of beta priors over the trinomial of positive, negative and missing."""

    _kernel: ClassVar[str]

    def prepare(self, data: Any) -> Counts:
        return one_period(super().prepare(data), self)

    def _begin(self, counts: Counts) -> tuple[pm.Model, list[Any]]:
        """A PyMC model holding the data and the hyperpriors, and the shapes that those imply."""
        with model_of(counts) as model:
            hyperparameters = {name: prior.variable(name) for name, prior in self.priors.items()}
        return model, self._shapes(hyperparameters)

    @staticmethod
    def _observe(model: pm.Model, p: Any, positive_rate: Any, negative_rate: Any) -> None:
        """Add the likelihood, in which the nonrespondents' outcomes are already summed out."""
        missing = p * (1 - positive_rate) + (1 - p) * (1 - negative_rate)
        if "response_rate" not in model.named_vars:
            pm.Deterministic("response_rate", 1 - missing, dims="area")
        observe_cells(p * positive_rate, (1 - p) * negative_rate, missing)

    def _kernels(self, table: np.ndarray) -> dict[Any, Any]:
        """The kernels whose sum is the collapsed likelihood, each with a mask for the table."""
        return {getattr(marginals, self._kernel): 1}

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        counts = self.prepare(data)
        model, shapes = self._begin(counts)
        kernels = self._kernels(cells(counts)).items()

        def logp(table: Any, shapes: Any) -> Any:
            return sum(
                op.differenced(kernel, shapes.ravel(), table * mask, precise)
                for kernel, mask in kernels
            )

        def random(sampled: np.ndarray, shapes: np.ndarray, rng: Any) -> Any:
            areas = self._draw_prior(np.ravel(shapes), len(sampled), rng)
            return self._draw_counts(sampled, areas, rng)[0]

        with model:
            observe_marginal([pt.stack(shapes)], "(k)", logp, random)
        return model

    def _marginal(self, shapes: np.ndarray, table: np.ndarray, fine: bool = False) -> np.ndarray:
        kernels = self._kernels(table).items()
        return np.sum([op.evaluate(k, shapes, table * mask, fine) for k, mask in kernels], axis=0)

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        distinct, back = np.unique(self._shape_rows(posterior), axis=0, return_inverse=True)
        values = self._marginal(distinct, cells(data))[back]
        return xr.DataArray(values.reshape(posterior.sizes["chain"], -1, len(data)), dims=BY_AREA)

    @abstractmethod
    def _draw_areas(self, shapes: np.ndarray, table: np.ndarray, rng: Any) -> dict[str, np.ndarray]:
        """Draw the areas' parameters, by setting and area, given their counts."""

    @staticmethod
    def _rates(areas: Any) -> tuple[Any, Any]:
        """The response rates of positives and of negatives."""
        return areas["response_positive"], areas["response_negative"]

    def _with_response_rate(self, areas: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if "response_rate" in areas:
            return areas
        positive_rate, negative_rate = self._rates(areas)
        p = areas["p"]
        return {**areas, "response_rate": p * positive_rate + (1 - p) * negative_rate}

    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        areas = self._with_response_rate(
            self._draw_areas(self._shape_rows(posterior), cells(data), rng)
        )
        shape = (posterior.sizes["chain"], -1, len(data))
        return xr.Dataset({name: (BY_AREA, draws.reshape(shape)) for name, draws in areas.items()})

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        p = posterior["p"].values
        positive_rate, negative_rate = (rate.values for rate in self._rates(posterior))
        hidden = p * (1 - positive_rate)
        missing = hidden + (1 - p) * (1 - negative_rate)
        missing_p = np.divide(hidden, missing, out=p.copy(), where=missing > 0)
        return draw_unseen(data, p, missing_p, rng)

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        return [*table_notes(data), *unused_follow_up(data, self)]

    def _draw_counts(self, sampled: np.ndarray, areas: Any, rng: Any) -> tuple[Any, np.ndarray]:
        """Draw each area's three cells, and the positives among everyone sampled."""
        positive_rate, negative_rate = self._rates(areas)
        in_sample = rng.binomial(sampled, areas["p"])
        positive = rng.binomial(in_sample, positive_rate)
        negative = rng.binomial(sampled - in_sample, negative_rate)
        return np.column_stack([positive, negative, sampled - positive - negative]), in_sample

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic counts, and any hyperparameters not given.

        `design` is a list of sample sizes, or a table whose areas and sizes are to be kept.
        """
        rng = np.random.default_rng(seed)
        counts = self.prepare(blank_table(design))
        values = self._draw_hyperparameters(hyperparameters, rng)
        truth = self._draw_prior(self._shape_rows(values)[0], len(counts), rng)
        table, in_sample = self._draw_counts(counts.sampled, truth, rng)
        plain = access.without_roles(counts, "followed_up", "followed_up_positive")
        data = access.with_counts(plain, responded=table[:, 0] + table[:, 1], positive=table[:, 0])
        # With everyone's outcome known, only those never sampled remain to be drawn.
        p = truth["p"][None, None]
        known = access.with_counts(plain, responded=counts.sampled, positive=in_sample)
        unseen = draw_unseen(known, p, p, rng).squeeze(["chain", "draw"])
        unseen["nonrespondent_positive"] = ("area", in_sample - table[:, 0])
        by_area = {name: ("area", v) for name, v in self._with_response_rate(truth).items()}
        everything = unseen.assign({**values, **by_area})
        return Simulation(data, everything.assign_coords(area=coordinate(counts.areas)))


def shape_rows(model: CountModel, values: Any) -> np.ndarray:
    """The shapes of the areas' prior, with a row for each setting of the hyperparameters."""
    return model._shape_rows(values)


def marginal(model: CountModel, shapes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The precise collapsed log likelihood, by row of shapes and area."""
    return model._marginal(shapes, counts, True)


def prior_rates(model: CountModel, shapes: np.ndarray, size: int, rng: Any) -> tuple[Any, Any]:
    """Draw the response rates of positives and negatives in new areas."""
    return model._rates(model._draw_prior(shapes, size, rng))
