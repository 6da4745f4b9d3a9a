"""Imputation within propensity cells, and prediction by ranks and kernel densities."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nonignorable.data.units import Units
from nonignorable.models.base import Fitting, Values
from nonignorable.models.priors import Prior
from nonignorable.models.records.continuous import notes, propensity
from nonignorable.models.records.continuous.base import UnitModel
from nonignorable.models.records.continuous.regression import PRIORS


@dataclass(frozen=True)
class RobustPropensity(UnitModel):
    """A robust model of response, imputation within its cells, and rank regression by area.

    For unit j of area i, with T the distribution function of Student's t::

        responded[i, j] ~ Bernoulli(T((u[i, j] @ beta + nu[i]) / 1.6, df))
        nu[i] ~ Normal(0, sqrt(response_variance))

    One `df` serves all the data, and is summed out. For each draw, the propensity scores are cut
    into cells; nonrespondents are imputed from a kernel density of their cell's respondents; each
    area gets a rank regression; and a kernel density of its residuals describes the units that
    were not sampled. The default recipe, which is ours, ties the areas' regressions together::

        working_outcome[i, j] ~ Normal(x[i, j] @ (coefficient + effect[i]), sigma)
        effect[i, k] ~ Normal(0, area_sd[k])

    A working outcome is a fitted value plus its residual's rank score. The effects are summed out,
    and drawn afterwards.

    Outcomes are assumed to be missing at random: given its area and covariates, whether a unit
    responds has nothing to do with its outcome.

    Parameters
    ----------
    outcome, response
        Right-hand sides of formulas. ``hinge(age, 8)`` is a linear spline term with a knot at 8.
    transform
        None, ``"log"``, a Box-Cox power, or ``"box-cox"`` to estimate the power.
    varying
        The terms of `outcome` that vary by area, as a formula. By default, all of them.
    weighted
        Whether to use the data's survey weights, if they have any. With ``recipe="paper"``, this
        is the paper's model 5 with weights, and its model 4 without.
    link
        ``"t"`` for the mixture, or ``"logistic"``, as in the paper's model 3.
    df, df_prior
        The degrees of freedom in the mixture, and their prior probabilities. The defaults are the
        paper's; other degrees of freedom are equally likely unless `df_prior` is given.
    cells
        The number of propensity cells.
    regression
        ``"rank"`` or ``"least-squares"``.
    recipe
        ``"hierarchical"`` is ours. It imputes residuals, lets areas borrow coefficients and
        residuals from each other, carries their uncertainty, and allows for clusters. ``"paper"``
        gives the paper's models 3 to 5, which impute the outcomes themselves and take each area's
        own fit as exact, so that their intervals are too narrow.
    flexible
        Whether the hierarchical recipe lets each area's regression bend, and the residuals' centre
        and spread change with the fitted value. Bounded and skewed outcomes need both.
    priors
        `response_variance` has the paper's prior. `residual_sd`, `area_sd` and `curve_sd` (for the
        areas' bends) belong to the hierarchical recipe, and are in residual sds of the pooled fit.

    References
    ----------
    Nandram and Choi (2006), "Robust Bayesian predictive inference for the finite population
    quantile of a small area", section 4. The rank estimator and the use of weights are ours.

    Examples
    --------
    >>> import nonignorable as ni
    >>> children = ni.studies.synthetic_children(areas=8, sampled=800, seed=1)
    >>> model = ni.models.RobustPropensity("hinge(age, 8) + sex", "age", transform="log")
    >>> fit = ni.fit(model, children.data, seed=1)
    >>> print(fit.summary("df_probability")["mean"].sum().round(6))
    1.0
    """

    _: KW_ONLY
    link: str = "t"
    df: tuple[float, ...] = tuple(propensity.PAPER_DF)
    df_prior: tuple[float, ...] | None = None
    cells: int = 5
    regression: str = "rank"
    recipe: str = "hierarchical"
    flexible: bool = True

    name = "robust-propensity"
    assumption = (
        "Outcomes are missing at random: given area and covariates, those who did not respond are "
        "like those who did."
    )
    source = "Nandram and Choi (2006), with recipe='paper'. The default recipe is this library's."
    use = "For percentiles of a continuous outcome of any shape, if covariates explain response."
    _scored_as = "who_responded"

    def __post_init__(self) -> None:
        propensity.check_options(self)
        df, df_prior = propensity.checked_df(self.df, self.df_prior)
        object.__setattr__(self, "df", df)
        object.__setattr__(self, "df_prior", df_prior)
        super().__post_init__()

    def default_priors(self) -> dict[str, Prior]:
        priors = {"response_variance": Prior("UniformShrinkage")}
        if self.recipe == "paper":
            return priors
        return priors | PRIORS | ({"curve_sd": PRIORS["area_sd"]} if self.flexible else {})

    def build(self, data: Any) -> pm.Model:
        setup = self._setup(self.prepare(data))
        with pm.Model(coords=setup.coords) as model:
            variance = self.priors["response_variance"].variable("response_variance")
            beta, nu = setup.pilot.declare(setup.width, pt.sqrt(variance), centred=True)
            df = pm.Deterministic("link_log_prior", setup.link_weights(beta, variance), dims="link")
            setup.links.observe("responded", setup.layout.records, setup.pilot.used, beta, nu, df)

            if self.recipe == "hierarchical":
                regression = setup.recipe.regression
                coefficient, area_sd, residual_sd = regression.declare(self.priors)
                regression.observe("working_outcome", coefficient, area_sd, residual_sd)
        return model

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        found = super().derive(data, posterior, rng)
        return found.assign_coords(df=list(self.df)) if self.link == "t" else found

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        setup = self._setup(data)
        return notes.common(self, data, setup.layout) + notes.of_propensity(self, data, setup)

    def _arrange(self, units: Units) -> propensity.Propensity:
        return propensity.Propensity(units, self._layout(units, "curve_sd" in self.priors), self)

    @property
    def _uses(self) -> tuple[str, ...]:
        return ("weight",) if self.recipe == "paper" else ("weight", "cluster")

    @classmethod
    def _before(cls, options: Values, data: Any) -> Values:
        return {"flexible": False} if options["recipe"] == "hierarchical" else {}

    def _fitting(self, data: Any) -> Fitting:
        return Fitting(sampler=self.default_sampler, nuts={"tune": 500})

    def _scores(self) -> str:
        return "who responded in each area, and not of the outcomes"
