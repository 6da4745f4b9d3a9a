"""The Fay-Herriot model: direct estimates are true values plus sampling errors of known size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from nonignorable.common.errors import unknown
from nonignorable.data.formula import check_formula, formula_terms
from nonignorable.data.neighbours import Neighbours
from nonignorable.models.estimates.workings import options
from nonignorable.models.estimates.workings.base import FayHerriotBase
from nonignorable.models.estimates.workings.problem import Problem
from nonignorable.models.estimates.workings.scales import SCALES
from nonignorable.models.parts import spatial
from nonignorable.models.parts.shift import stated
from nonignorable.models.priors import Prior


@dataclass(frozen=True)
class FayHerriot(FayHerriotBase):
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
