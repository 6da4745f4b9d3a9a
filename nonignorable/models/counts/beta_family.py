"""What the beta-binomial models share: the trinomial likelihood, and draws of the unseen."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import betaln, digamma

from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.models.base import (
    BY_AREA,
    CollapsibleModel,
    Fitting,
    Simulation,
    Values,
    coordinate,
)
from nonignorable.models.counts.table import (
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
from nonignorable.models.priors import Prior
from nonignorable.numerics import marginals, op


def beta_moments(successes: np.ndarray, trials: np.ndarray) -> tuple[float, float]:
    """The mean and concentration of a beta-binomial by the method of moments, kept moderate."""
    successes, trials = successes[trials > 0], trials[trials > 0].astype(float)
    mean = (successes.sum() + 0.5) / (trials.sum() + 1)
    scatter = ((successes - trials * mean) ** 2 / trials).sum() / (mean * (1 - mean))
    room = trials.sum() - (trials**2).sum() / max(trials.sum(), 1) - (len(trials) - 1)
    correlation = (scatter - (len(trials) - 1)) / room if room > 0 else 0.1
    return float(mean), float(1 / np.clip(correlation, 1e-3, 0.5) - 1)


@dataclass(frozen=True)
class CountModel(CollapsibleModel):
    """A hierarchy of beta priors over the trinomial of positive, negative and missing.

    Each name in `_betas` has the hyperparameters ``<name>_mean`` and ``<name>_concentration``.
    """

    _betas: ClassVar[tuple[str, ...]]
    _kernel: ClassVar[str]

    def default_priors(self) -> dict[str, Prior]:
        priors = {}
        for name in self._betas:
            priors[f"{name}_mean"] = Prior("Beta", alpha=1, beta=1)
            priors[f"{name}_concentration"] = Prior("UniformShrinkage")
        return priors

    def prepare(self, data: Any) -> Counts:
        return one_period(super().prepare(data), self)

    def _shapes(self, values: Any) -> list[Any]:
        """The natural parameters of the areas' prior, from numbers, arrays or PyMC variables."""
        shapes = []
        for name in self._betas:
            mean, concentration = values[f"{name}_mean"], values[f"{name}_concentration"]
            shapes += [mean * concentration, (1 - mean) * concentration]
        return shapes

    def _shape_rows(self, values: Any) -> np.ndarray:
        return np.column_stack([np.ravel(shape) for shape in self._shapes(values)])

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

    def _fitting(self, data: Any) -> Fitting:
        start, e_step = self._moment_start(data), partial(self._e_step, data)
        return replace(super()._fitting(data), start=start, e_step=e_step)

    def _kernels(self, table: np.ndarray) -> dict[Any, np.ndarray]:
        """Which kernel gives the collapsed likelihood of which areas."""
        return {getattr(marginals, self._kernel): np.ones(len(table), dtype=bool)}

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        counts = self.prepare(data)
        model, shapes = self._begin(counts)
        kernels = self._kernels(cells(counts))

        def logp(table: Any, shapes: Any) -> Any:
            if len(kernels) == 1:
                return op.differenced(next(iter(kernels)), shapes.ravel(), table, precise)
            total = pt.zeros(table.shape[:1])
            for kernel, which in kernels.items():
                rows = pt.flatnonzero(which)
                total = total[rows].set(
                    op.differenced(kernel, shapes.ravel(), table[rows], precise)
                )
            return total

        def random(sampled: np.ndarray, shapes: np.ndarray, rng: Any) -> Any:
            areas = self._draw_prior(np.ravel(shapes), len(sampled), rng)
            return self._draw_counts(sampled, areas, rng)[0]

        with model:
            observe_marginal([pt.stack(shapes)], "(k)", logp, random)
        return model

    def _marginal(self, shapes: np.ndarray, table: np.ndarray, fine: bool = False) -> np.ndarray:
        result = np.empty((len(shapes), len(table)))
        for kernel, which in self._kernels(table).items():
            result[:, which] = op.evaluate(kernel, shapes, table[which], fine)
        return result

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

    def _draw_prior(self, shapes: np.ndarray, size: int, rng: Any) -> dict[str, np.ndarray]:
        """Draw the parameters of `size` new areas, with NumPy and apart from any density."""
        pairs = np.maximum(shapes, 1e-300).reshape(-1, 2)
        names = [name if name != "response" else "response_rate" for name in self._betas]
        return {name: rng.beta(a, b, size) for name, (a, b) in zip(names, pairs, strict=True)}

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

    def _moment_start(self, data: Any) -> dict[str, float]:
        start = {}
        for name in self._betas:
            tally = (
                (data.positive, data.responded) if name == "p" else (data.responded, data.sampled)
            )
            start[f"{name}_mean"], start[f"{name}_concentration"] = beta_moments(*tally)
        return start

    def _log_partition(self, shapes: np.ndarray) -> np.ndarray:
        """The log normaliser of one area's prior, which is an exponential family in the shapes."""
        return betaln(shapes[:, 0::2], shapes[:, 1::2]).sum(axis=1)

    def _prior_statistics(self, shapes: np.ndarray) -> np.ndarray:
        """The prior means of the sufficient statistics: log x and log(1 - x) for each beta."""
        return digamma(shapes) - np.repeat(digamma(shapes[0::2] + shapes[1::2]), 2)

    def _expected_statistics(self, table: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """The posterior means of the sufficient statistics, summed over the areas.

        By Fisher's identity they exceed the prior means by the marginal log likelihood's slope.
        """
        slope = central_slope(lambda rows: self._marginal(rows, table, True).sum(axis=1), shapes)
        return slope + len(table) * self._prior_statistics(shapes)

    def _e_step(self, data: Any, at: Values) -> Callable[[Values], np.ndarray]:
        table, origin = cells(data)[data.sampled > 0], self._shape_rows(at)
        statistics = self._expected_statistics(table, origin[0])
        partition = self._log_partition(origin)

        def expected(values: Values) -> np.ndarray:
            shapes = self._shape_rows(values)
            growth = self._log_partition(shapes) - partition
            return (shapes - origin) @ statistics - len(table) * growth

        return expected


def central_slope(function: Callable[[np.ndarray], np.ndarray], shapes: np.ndarray) -> np.ndarray:
    """The gradient at `shapes` of a function that takes rows of shapes."""
    steps = np.diag(op.RELATIVE_STEP * shapes)
    above, below = function(np.concatenate([shapes + steps, shapes - steps])).reshape(2, -1)
    return (above - below) / (2 * steps.diagonal())


def shape_rows(model: CountModel, values: Any) -> np.ndarray:
    """The shapes of the areas' prior, with a row for each setting of the hyperparameters."""
    return model._shape_rows(values)


def marginal(model: CountModel, shapes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The precise collapsed log likelihood, by row of shapes and area."""
    return model._marginal(shapes, counts, True)


def prior_rates(model: CountModel, shapes: np.ndarray, size: int, rng: Any) -> tuple[Any, Any]:
    """Draw the response rates of positives and negatives in new areas."""
    return model._rates(model._draw_prior(shapes, size, rng))
