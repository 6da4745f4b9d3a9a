"""The Fay-Herriot model: direct estimates are true values plus sampling errors of known size."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from nonignorable.common.errors import DataError, unknown
from nonignorable.data import access
from nonignorable.data.estimates import Estimates
from nonignorable.data.formula import check_formula, formula_terms
from nonignorable.data.neighbours import Neighbours
from nonignorable.models.base import CollapsibleModel, Fitting, Simulation, Values
from nonignorable.models.estimates import marginal, options, simulation
from nonignorable.models.estimates.problem import UNINFORMED, Problem
from nonignorable.models.estimates.scales import SCALES
from nonignorable.models.parts import spatial
from nonignorable.models.parts.shift import Mixture, Shifted, stated
from nonignorable.models.priors import Prior


@dataclass(frozen=True)
class FayHerriot(Shifted, CollapsibleModel):
    """A normal hierarchy for direct estimates of means or proportions, given as `Estimates`.

    In each area, with x its covariates and g the transform::

        transformed ~ Normal(intercept + x @ coefficients, area_sd)
        g(estimate) ~ Normal(transformed, the estimate's standard error on that scale)
        area_mean = g^-1(transformed)

    Within an area, those who did not respond are like those who did, unless the table has
    response rates. Then the estimates describe the respondents alone, and::

        area_shift ~ Normal(shift, deviation_sd)
        area_mean = response_rate * g^-1(transformed)
            + (1 - response_rate) * (g^-1(transformed), moved by area_shift)

    On the logit and arcsine scales, ``area_mean`` is a proportion and is named ``p``. With
    population and sample sizes, ``p_population`` is then the share among the area's actual people.

    Parameters
    ----------
    formula
        Area covariates, as in `Shift`. Begin it with ``"0 +"`` to leave out the intercept.
    transform
        None, ``"log"``, ``"logit"`` or ``"arcsine"``.
    neighbours
        `Neighbours`, to let a share of the variation between areas be spatial.
    smooth
        Whether to smooth the sampling variances, if the table has sample sizes.
    shift
        The mean and sd of the shift's normal prior, or its exact value. It is in log odds for a
        proportion and in logs on the log scale, where the default is ``(0, 1)``. With no
        transform it is in the estimates' units, and its default sd is the spread in `scale`.
    ignorable
        Whether to leave out the shift, even though the table has response rates.
    scale
        A centre and a spread on the transformed scale, which the default priors follow. By
        default they are the estimates' mean and sd. A fit's model records the ones it used.
    priors
        By default the intercept is Normal(centre, 5 spread), ``coefficients`` are Normal(0, 5
        spread), and ``area_sd`` is HalfNormal(spread). Your own are in the transformed units.

    References
    ----------
    Fay and Herriot (1979), "Estimates of income for small places". The shift is this library's.

    Examples
    --------
    >>> import nonignorable as ni
    >>> table = {"area": list("ABCDE"), "estimate": [9, 12, 10, 15, None], "se": [1, 1, 1, 4, None]}
    >>> fit = ni.fit(ni.models.FayHerriot(), ni.Estimates(table), seed=1)
    >>> print(fit.summary().loc["D", "mean"].round())
    11.0
    """

    formula: str = "1"
    transform: str | None = None
    neighbours: Neighbours | None = None
    smooth: bool = True
    shift: tuple[float, float] | float | None = None
    ignorable: bool = False
    scale: tuple[float, float] | None = None

    name = "fay-herriot"
    source = "Fay and Herriot (1979). The shift and the default priors are this library's."
    use = "For a table of direct estimates and their errors, with no records."

    def __post_init__(self) -> None:
        if self.transform == "none":
            object.__setattr__(self, "transform", None)
        if self.transform not in SCALES:
            raise ValueError(unknown("transform", self.transform, ["none", *[*SCALES][1:]]))
        for name, value in options.checked(self).items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "assumption", options.assumption(self.ignorable))
        object.__setattr__(
            self, "_headline", "p" if SCALES[self.transform].proportion else "area_mean"
        )
        super().__post_init__()

    assumption = options.assumption(ignorable=False)

    def default_priors(self) -> dict[str, Prior]:
        centre, spread = self.scale or (0, 1)
        unit = 1 if self.transform else spread
        mean, sd = self.shift if isinstance(self.shift, tuple) else (0, unit)
        level = frozenset("1") in formula_terms(self.formula)
        reach = spread if level else np.hypot(centre, spread)
        priors = {
            "intercept": Prior("Normal", mu=centre, sigma=5 * spread),
            "coefficients": Prior("Normal", mu=0, sigma=5 * reach),
            "area_sd": Prior("HalfNormal", sigma=spread),
            **spatial.default_priors(self.neighbours, spread),
            "shift": Prior("Normal", mu=mean, sigma=sd),
            "deviation_sd": Prior("HalfNormal", sigma=0.3 * unit),
        }
        absent = {
            "intercept": not level,
            "coefficients": not check_formula(self.formula),
            "shift": self.ignorable or sd == 0,
            "deviation_sd": self.ignorable,
        }
        return {name: prior for name, prior in priors.items() if not absent.get(name)}

    def prepare(self, data: Any) -> Estimates:
        if not isinstance(data, Estimates):
            raise DataError(
                f"FayHerriot needs ni.Estimates, not {type(data).__name__}. Wrap a data frame, as "
                "in ni.Estimates(frame, se='se'), or use ni.Estimates(ni.weighted_direct(units))."
            )
        return data

    def build(self, data: Any) -> pm.Model:
        problem = Problem(self, data)
        with problem.begin() as model:
            centre, scale = 0.0, model["area_sd"]
            if problem.field:
                centre, scale = problem.field.declare(scale, model["spatial_share"])
            transformed = pm.Normal(
                "transformed", problem.fitted(model) + centre, scale, dims="area"
            )
            sampled = transformed[pytensor.shared(problem.working.places)]
            pm.Normal("estimate", sampled, model["se"], **problem.observed(model))
            mean = problem.scale.back(transformed)
            if problem.rate is not None:
                shift = model["shift"] if stated(self) is None else stated(self)
                moved = pm.Normal("area_shift", shift, model["deviation_sd"], dims="area")
                mean = problem.scale.mixture(mean, model["response_rate"]).at(moved)
            pm.Deterministic(self._headline, mean, dims="area")
        return model

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        return marginal.declare(Problem(self, data), keep_regression=precise)

    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return marginal.restore(Problem(self, data), posterior, rng)

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        return marginal.log_likelihood(Problem(self, data), posterior)

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return Problem(self, data).derived(posterior, rng)

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        problem = Problem(self, data)
        return [*problem.notes(posterior), *problem.doubts]

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic estimates, and any hyperparameters not given.

        `design` is a list of standard errors on the transformed scale, or a table whose areas,
        errors on that scale and other columns are to be kept.
        """
        return simulation.simulate(self, design, hyperparameters, seed)

    def _given(self, data: Any) -> "FayHerriot":
        return Problem(self, data).model

    def _fitting(self, data: Any) -> Fitting:
        problem = Problem(self, data)
        normal = marginal.summed_out(problem)
        return Fitting(
            sampler="metropolis" if normal.keys() == problem.columns.keys() else "nuts",
            collapses=True,
            uninformed=(*UNINFORMED, *normal),
            start=problem.start(),
        )

    def _sources(self, data: Any) -> list[str] | None:
        return None if Problem(self, data).rate is None else []

    def _mixtures(self, data: Any, draws: Values) -> Iterator[Mixture]:
        return Problem(self, data).mixtures(draws)

    def _scores(self) -> str:
        how = f" on the {self.transform} scale" if self.transform else ""
        return f"each area's estimate{how}{'' if self.smooth else ', with unsmoothed variances'}"

    def _without(self, data: Any, area: int) -> Estimates:
        blanked = np.where(np.arange(len(data)) == area, np.nan, data.estimate)
        return access.with_estimates(data, blanked, data.se)

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> Any:
        table = data.to_frame()[["estimate"]].set_axis(["direct"], axis="columns")
        return table.iloc[:, : int(var in (self._headline, "p_population"))].assign(
            unsampled=~data.sampled
        )
