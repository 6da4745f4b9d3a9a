"""A spline regression by area, with response that depends on the outcome itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import expit

from nonignorable.data.units import Units
from nonignorable.models.base import Fitting, Simulation, Values
from nonignorable.models.priors import Prior
from nonignorable.models.records.continuous import marginal, ops, regression, selection, weights
from nonignorable.models.records.continuous.kernel_density import normal_errors
from nonignorable.models.records.continuous.records import Layout, Records, area_sums
from nonignorable.models.records.continuous.response import Pilot
from nonignorable.models.records.unit_model import Draws, ErrorSource, UnitModel
from nonignorable.numerics import op

_RESPONSE_SD = 2.5
_SKEWED, _STEEP = 0.3, 3.0


class _Setup:
    """The response model reads the outcome standardised by the respondents' mean and sd."""

    def __init__(self, layout: Layout) -> None:
        records, seen = layout.records, layout.records.responded
        self.layout, self.pilot = layout, Pilot(records)
        self.regression = regression.Regression(records, records.y, layout.tolerance)
        self.centre, spread = records.y[seen].mean(), records.y[seen].std()
        self.spread = spread if spread > layout.tolerance else 1.0
        self.ratio = self.regression.unit / self.spread
        self.base = self.regression.pooled / self.spread
        self.base[0] -= self.centre / self.spread
        self.cells = self.cells_of(records)

        # What the other parameters must do, roughly, as the mean slope moves away from zero.
        y, u = self.standard(records.y[seen]), records.u[seen]
        self.overlap = np.linalg.lstsq(u, y)[0]
        self.bend = np.eye(u.shape[1])[0] * np.var(y - u @ self.overlap) / 2
        self.drift = -self.ratio * records.x[~seen].sum(axis=0) / len(seen)

    def standard(self, y: np.ndarray) -> np.ndarray:
        return (y - self.centre) / self.spread

    def cells_of(self, records: Records) -> selection.Cells:
        used = np.full(len(records.y), self.pilot.used.any())
        return selection.cells(records, self.standard(records.y), used)


def _saturating(slope: Any) -> Any:
    """How far selection moves the respondents: like the slope at first, but within a limit."""
    return slope / (1 + 0.15 * slope**2) ** 0.5


def _regression_rows(draws: Draws) -> list[tuple[np.ndarray, ...]]:
    """For each draw, the parameters that the regression's kernels take."""
    sd = draws["residual_sd"][:, None]
    return list(zip(draws["basis_coefficient"], draws["area_sd"] / sd, sd, strict=True))


def _response_root(values: Any) -> np.ndarray:
    """The Cholesky factor of the covariance of an area's response intercept and slope."""
    rho, slope_sd = values["response_correlation"], values["response_slope_sd"]
    root = np.zeros((*np.shape(rho), 2, 2))
    root[..., 0, 0] = values["response_intercept_sd"]
    root[..., 1, 0], root[..., 1, 1] = slope_sd * rho, slope_sd * np.sqrt(1 - rho**2)
    return root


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
    through the residuals being normal, and through covariates left out of `response`.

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
    quantile of a small area", section 3. The priors and the use of weights are ours.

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

    @staticmethod
    def _varies(term: frozenset[str]) -> bool:
        return len(term) == 1 and next(iter(term)).startswith(("hinge(", "bs("))

    def _fitting(self, data: Any) -> Fitting:
        # The response intercept mixes slowly beside an area with no respondents.
        thin = 5 if self._silent_areas(data).any() else 2
        nuts = {"tune": 500, "target_accept": 0.95, "thin": thin}
        return Fitting(sampler=self.default_sampler, nuts=nuts)

    def default_priors(self) -> dict[str, Prior]:
        return {
            **regression.PRIORS,
            "response_slope": Prior("Normal", mu=0, sigma=1),
            "response_intercept_sd": Prior("HalfNormal", sigma=1),
            "response_slope_sd": Prior("HalfNormal", sigma=0.25),
            "response_correlation": Prior("Uniform", lower=-1, upper=1),
        }

    def _arrange(self, layout: Layout) -> _Setup:
        return _Setup(layout)

    def build(self, data: Any) -> pm.Model:
        units = self.prepare(data)
        setup = self._setup(units)
        with self._begin(units) as model:
            slope, intercept_sd, slope_sd, rho = (
                self.priors[name].variable(name)
                for name in self.priors
                if name not in regression.PRIORS
            )
            drift = _saturating(slope) * pm.Data("drift", setup.drift, dims="basis")
            parameters, (gram, score, *_) = setup.regression.declare(self.priors, drift)
            normals = pm.Normal("effect_raw", dims=("area", "varying"))
            effects = op.reversible(regression.effects, [*parameters, normals], [gram, score], 2)

            width = _RESPONSE_SD / setup.pilot.root.diagonal()
            _, gamma, intercepts = setup.pilot.declare(width, intercept_sd, centred=False)
            gamma += slope * _saturating(slope) * pm.Data("bend", setup.bend, dims="response_basis")
            gamma -= slope * pm.Data("overlap", setup.overlap, dims="response_basis")
            own = pm.Normal("slope_raw", dims="area")
            slopes = slope + slope_sd * (
                rho * intercepts / intercept_sd + pt.sqrt(1 - rho**2) * own
            )
            response = [
                pm.Deterministic("response_basis_coefficient", gamma, dims="response_basis"),
                pm.Deterministic("response_effect", intercepts, dims="area"),
                pm.Deterministic("standard_slope", slopes, dims="area"),
            ]

            ratio, base = pm.Data("ratio", setup.ratio), pm.Data("base", setup.base, dims="basis")
            outcome = [base + ratio * parameters[0], ratio * effects, ratio * parameters[2]]
            cells = ops.held("cells", setup.cells)
            pm.Potential("responses", op.total(selection.response_terms, outcome + response, cells))
        return model

    def _draw(
        self, setup: _Setup, weight: np.ndarray | None, draws: Draws, rng: np.random.Generator
    ) -> Draws:
        records, fitting = setup.layout.records, setup.regression
        seen, area = records.responded, records.area
        effects = [
            regression.effects(*row, normals, *fitting.statistics[:2])
            for row, normals in zip(_regression_rows(draws), draws["effect_raw"], strict=True)
        ]
        part = fitting.coefficients(draws["basis_coefficient"], np.array(effects), draws, rng)
        sigma, fitted = (
            fitting.unit * draws["residual_sd"],
            records.fitted(part["area_coefficient"]),
        )
        gamma, slopes = draws["response_basis_coefficient"], draws["standard_slope"][:, area]
        offset = gamma @ records.u.T + draws["response_effect"][:, area]
        centre = offset[:, ~seen] + slopes[:, ~seen] * setup.standard(fitted[:, ~seen])
        spread = slopes[:, ~seen] * sigma[:, None] / setup.spread
        imputed = fitted[:, ~seen] + sigma[:, None] * selection.draw_missing(centre, spread, rng)
        chance = expit(offset + slopes * setup.standard(records.completed(imputed)))
        if weight is not None:
            part |= weights.Shifts(records, weight).draw((records.y - fitted)[:, seen], rng)
        return part | {
            "sigma": sigma,
            "imputed": imputed,
            "response_coefficient": gamma,
            "slope": draws["standard_slope"] / setup.spread,
            "response_rate": records.area_means(np.where(seen.all(), 1.0, chance)),
        }

    def _errors(self, units: Units, draws: Draws) -> ErrorSource:
        sd = draws["sigma"] * draws.get("weight_sd_ratio", 1.0)
        sd = np.maximum(sd, self._setup(units).layout.tolerance / 100)
        return lambda area, rows, rng: normal_errors(sd[rows])

    def _scores(self) -> str:
        return "each area's observed outcomes and who responded"

    def _area_likelihoods(self, setup: _Setup, records: Records, draws: Draws) -> np.ndarray | None:
        fitting, seen, size = setup.regression, records.responded, setup.layout.varying
        if not fitting.unit:
            return None
        statistics = regression.statistics(records, fitting.standardised(records, records.y))
        rows, root, cells = _regression_rows(draws), _response_root(draws), setup.cells_of(records)
        outcomes = np.array([regression.collapsed(*row, *statistics)[0] for row in rows])
        # On the outcome's own scale, so that transformations can be compared.
        stretch = setup.layout.log_stretch(records.y[seen]) - np.log(fitting.unit)
        outcomes += area_sums(stretch, records.area[seen], records.areas)

        def terms(which: slice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = np.empty(points.shape[:2]), np.empty(points.shape)
            normals = np.ascontiguousarray(points[..., :size])
            own = np.ascontiguousarray(root[which] @ points[..., size:].swapaxes(1, 2))
            own[:, 1] += draws["response_slope"][which, None]
            for at, draw in enumerate(range(which.start, which.stop)):
                inputs = (*rows[draw], normals[at], *statistics[:2])
                values[at], _, by_effect, _, _, *by_own = selection.response_terms(
                    setup.base + setup.ratio * inputs[0],
                    setup.ratio * regression.effects(*inputs),
                    setup.ratio * inputs[2],
                    draws["response_basis_coefficient"][draw],
                    *own[at],
                    *cells,
                )
                slopes[at, :, :size] = regression.effects_backward(by_effect, *inputs)[3]
                slopes[at, :, size], slopes[at, :, size + 1] = by_own
            slopes[..., :size] *= setup.ratio
            slopes[..., size:] = slopes[..., size:] @ root[which]
            return values, slopes

        guide = np.column_stack([np.ones(len(seen)), records.x @ setup.base])
        known = setup.pilot.rough_information(records, guide)

        def information(which: slice) -> np.ndarray:
            whole = np.zeros((which.stop - which.start, records.areas, size + 2, size + 2))
            whole[..., size:, size:] = root[which, None].swapaxes(2, 3) @ known @ root[which, None]
            return whole

        return outcomes + marginal.integrate(terms, information, outcomes.shape, size + 2)

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        setup, notes = self._setup(data), super().notes(data, posterior)
        records = setup.layout.records
        if not setup.regression.unit:
            return [*notes, regression.PERFECT_FIT]
        if not data.responded.all() and set(setup.layout.outcome.columns) <= set(
            setup.layout.response.columns
        ):
            notes.append(
                "No covariate predicts the outcome without also predicting response, so only the "
                "normal shape of the residuals, and the prior, decide response_slope."
            )
        if abs(slope := float(posterior["response_slope"].median())) > _STEEP:
            notes.append(
                f"At {slope:.1f}, response_slope all but cuts off one tail of the outcome. Skewed "
                "residuals or unequal variances look like that too: try transform='box-cox'."
            )
        # The completed residuals, since selection itself skews those of the respondents.
        typical = posterior["area_coefficient"].mean(("chain", "draw")).values
        y = records.y.copy()
        if "imputed" in posterior:
            y[~data.responded] = setup.layout.forward(posterior["imputed"].values[0, -1])
        left = y - np.sum(setup.layout.outcome.matrix * typical[records.area], axis=1)
        skewness = np.mean((left - left.mean()) ** 3) / left.std() ** 3
        if abs(skewness) > max(_SKEWED, 3 * np.sqrt(6 / len(left))):
            notes.append(
                f"The residuals are not normal (skewness {skewness:.2f}), which biases percentiles "
                "and can pass for selection. Try another transform, or RobustPropensity."
            )
        return notes

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic outcomes and responses, and any hyperparameters not given.

        `design` is a table of units. It keeps its areas and covariates, and lends the scales and
        the coefficients of its pooled regressions.
        """
        rng, units = np.random.default_rng(seed), self.prepare(design)
        setup, values = self._setup(units), self._draw_hyperparameters(hyperparameters, rng)
        records, slope = setup.layout.records, values["response_slope"]
        y, truth = setup.regression.simulate(setup.layout, values, rng)
        intercepts, slopes = _response_root(values) @ rng.standard_normal((2, records.areas))
        gamma = setup.pilot.estimate + slope * (_saturating(slope) * setup.bend - setup.overlap)
        own = intercepts[records.area] + (slope + slopes[records.area]) * setup.standard(y)
        truth |= {
            "sigma": np.array([setup.regression.unit * values["residual_sd"]]),
            "slope": (slope + slopes[None]) / setup.spread,
        }
        return self._simulation(units, y, expit(records.u @ gamma + own), truth, rng)
