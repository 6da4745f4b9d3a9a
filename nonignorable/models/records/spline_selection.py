"""A spline regression by area, with response that depends on the outcome itself."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nonignorable.data.units import Units
from nonignorable.models.base import BY_AREA, Fitting
from nonignorable.models.priors import Prior
from nonignorable.models.records.continuous import notes
from nonignorable.models.records.continuous.base import UnitModel
from nonignorable.models.records.continuous.regression import PRIORS
from nonignorable.models.records.continuous.spline import Spline


@dataclass(frozen=True)
class SplineSelection(UnitModel):
    """A normal regression with area effects, and logistic response that depends on the outcome.

    For unit j of area i, with y the transformed outcome and z the same standardised::

        y[i, j] ~ Normal(x[i, j] @ coefficient + w[i, j] @ effect[i], sigma)
        effect[i, k] ~ Normal(0, area_sd[k])
        responded[i, j] ~ Bernoulli(logistic(u[i, j] @ gamma + a[i] + b[i] * z[i, j]))
        (a[i], b[i]) ~ Normal((0, response_slope), correlated)

    x and u come from the two formulas, and w is the intercept and spline terms of x, made
    uncorrelated. Missing outcomes are integrated out by quadrature, and drawn afterwards.

    The chance of responding may depend on the outcome itself. The data reveal that dependence only
    through the residuals being normal, and through covariates left out of `response`. A fit warns
    if its residuals are skewed, or their spread is uneven.

    Parameters
    ----------
    outcome, response
        Right-hand sides of formulas. ``hinge(age, 8)`` is a linear spline term with a knot at 8.
    transform
        None, ``"log"``, a Box-Cox power, or ``"box-cox"`` to estimate the power.
    varying
        The terms of `outcome` that have area effects, as a formula. By default, the intercept and
        each term that is a single ``hinge`` or ``bs``.
    weighted
        Whether to use the data's survey weights, if they have any. With weights this is the
        paper's model 2, and without them its model 1.
    priors
        `residual_sd` and `area_sd` are in residual sds of the pooled least-squares fit, and slopes
        are log odds for each sd of the respondents' transformed outcomes.

    References
    ----------
    Nandram and Choi (2006), "Robust Bayesian predictive inference for the finite population
    quantile of a small area", section 3. The priors, and the use of weights and clusters, are ours.

    Examples
    --------
    >>> import nonignorable as ni
    >>> children = ni.studies.synthetic_children(areas=8, sampled=800, seed=1)
    >>> model = ni.models.SplineSelection("hinge(age, 8) + hinge(age, 13) + sex", transform="log")
    >>> fit = ni.fit(model, children.data, seed=1)
    >>> len(ni.predict_quantiles(fit, children.population, probs=[0.85, 0.95], count="N"))
    16
    """

    name = "spline-selection"
    assumption = (
        "The log odds of responding are linear in the outcome itself, which is normal about its "
        "regression."
    )
    source = "Nandram and Choi (2006). The priors and the use of a design are this library's."
    use = "For percentiles of an outcome that is normal on some scale, and that may drive response."
    _scored_as = "outcomes_and_who_responded"
    _uses = ("weight", "cluster")

    def default_priors(self) -> dict[str, Prior]:
        return {
            **PRIORS,
            "response_slope": Prior("Normal", mu=0, sigma=1),
            "response_intercept_sd": Prior("HalfNormal", sigma=1),
            "response_slope_sd": Prior("HalfNormal", sigma=0.25),
            "response_correlation": Prior("Uniform", lower=-1, upper=1),
        }

    def build(self, data: Any) -> pm.Model:
        setup = self._setup(self.prepare(data))
        regression = setup.regression
        with pm.Model(coords=setup.coords) as model:
            slope, intercept_sd, slope_sd, rho = (
                self.priors[name].variable(name) for name in self.priors if name not in PRIORS
            )
            # The coefficients' wide priors centre on pooled fits, adjusted for this much selection.
            drift, shift = setup.moves(slope)

            coefficient, area_sd, sd = regression.declare(self.priors, mean=drift)
            effect = regression.declare_effects(coefficient, area_sd, sd)
            y = regression.observe("outcome", coefficient, effect, sd)

            gamma, a = setup.pilot.declare(setup.width, intercept_sd, shift=shift, centred=False)
            mean, spread = slope + rho * slope_sd * a / intercept_sd, slope_sd * pt.sqrt(1 - rho**2)
            b = setup.declare_slopes(mean, spread)
            setup.observe("responded", y, coefficient, effect, sd, gamma, a, b)
        return model

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        setup = self._setup(data)
        return notes.common(self, data, setup.layout) + notes.of_spline(setup, posterior)

    def _arrange(self, units: Units) -> Spline:
        return Spline(units, self._layout(units), self.weighted)

    @staticmethod
    def _varies(term: frozenset[str]) -> bool:
        return len(term) == 1 and next(iter(term)).startswith(("hinge(", "bs("))

    def _fitting(self, data: Any) -> Fitting:
        # The response intercept mixes slowly beside an area with no respondents.
        thin = 5 if notes.silent_areas(data).any() else 2
        nuts = {"tune": 500, "target_accept": 0.95, "thin": thin}
        return Fitting(sampler=self.default_sampler, nuts=nuts)

    def _restated(self, data: Any, posterior: xr.Dataset) -> xr.Dataset:
        if "area_effect" in posterior:
            return posterior
        own = (posterior["area_coefficient"] - posterior["coefficient"]).transpose(*BY_AREA, "term")
        effects = self._setup(data).regression.effects_of(own.values)
        return posterior.assign(area_effect=((*BY_AREA, "varying"), effects))

    def _scores(self) -> str:
        return "each area's observed outcomes and who responded"
