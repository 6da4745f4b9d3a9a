"""The workings of `SplineSelection`: its arrays for one sample."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from nonignorable.data.units import Units
from nonignorable.models.base import Values
from nonignorable.models.coordinates import attach
from nonignorable.models.parts.anchored import Anchored
from nonignorable.models.records.continuous import marginal, regression, selection, weights
from nonignorable.models.records.continuous.observed import held, observe
from nonignorable.models.records.continuous.records import Draws, Layout, Records, area_sums
from nonignorable.models.records.continuous.response import Pilot
from nonignorable.models.records.continuous.setup import Setup, design_effects
from nonignorable.numerics import mixed, op

_RESPONSE_SD = 2.5


def _response_root(values: Any) -> np.ndarray:
    """The Cholesky factor of the covariance of an area's response intercept and slope."""
    rho, slope_sd = values["response_correlation"], values["response_slope_sd"]
    root = np.zeros((*np.shape(rho), 2, 2))
    root[..., 0, 0] = values["response_intercept_sd"]
    root[..., 1, 0], root[..., 1, 1] = slope_sd * rho, slope_sd * np.sqrt(1 - rho**2)
    return root


class Spline(Setup):
    """The response model reads the outcome standardised by the respondents' mean and sd."""

    def __init__(self, units: Units, layout: Layout, weighted: bool) -> None:
        if units.cluster is not None:
            # Outcomes and response must count alike, or the correction for selection is biased.
            layout.discount(np.maximum(*design_effects(units, layout)))
        super().__init__(units, layout, weighted)
        records, seen = layout.records, layout.records.responded
        self.pilot = Pilot(records, records.worth)
        self.width = _RESPONSE_SD / self.pilot.root.diagonal()
        self.regression = regression.Regression(layout, records.y)
        self.centre, spread = records.y[seen].mean(), records.y[seen].std()
        self.spread = spread if spread > layout.tolerance else 1.0
        self.ratio = self.regression.unit / self.spread
        self.base = self.regression.pooled / self.spread
        self.base[0] -= self.centre / self.spread

        y, u = self.standard(records.y[seen]), records.u[seen]
        overlap = np.linalg.lstsq(u, y)[0]
        bend = np.eye(u.shape[1])[0] * np.var(y - u @ overlap) / 2
        self._moves = -self.ratio * records.x[~seen].sum(axis=0) / len(seen), bend, overlap

    def standard(self, y: Any) -> Any:
        """Outcomes as the response model reads them."""
        return (y - self.centre) / self.spread

    def moves(self, slope: Any) -> tuple[Any, Any]:
        """Roughly how far the slope moves the outcome's and the response's pooled coefficients."""
        drift, bend, overlap = self._moves if np.isscalar(slope) else held(self._moves)
        saturated = slope / (1 + 0.15 * slope**2) ** 0.5  # Selection can move the mean only so far.
        return saturated * drift, slope * (saturated * bend - overlap)

    def declare_slopes(self, mean: Any, sd: Any) -> Any:
        """Declare the areas' normal slopes. The data say little of each, so none is centred."""
        name, nothing = "standard_slope", np.zeros((2, self.layout.records.areas))
        attach(lambda _, z: ({name: mean + sd * z[name]}, z[name].size * pt.log(sd)))
        return pm.Normal(name, mean, sd, dims="area", default_transform=Anchored(*nothing))

    def observe(self, name: str, *parameters: Any) -> Any:
        """Declare who responded, given the outcomes seen, and with the others integrated out.

        The `parameters` are those outcomes; the regression's coefficients, effects and residual sd;
        and the response's coefficients, area intercepts and area slopes.
        """
        records, size = self.layout.records, self.layout.varying
        seen = records.responded
        cells = selection.cells(records, records.y, self.pilot.used)
        arrays, order = held(cells), np.argsort(records.area[seen], kind="stable")
        numbers = [self.base, self.ratio, self.centre, self.spread, order, seen.astype(np.int64)]
        base, ratio, centre, spread, order, recorded = held(numbers)

        def draw(y: Any, shared: Any, effects: Any, sd: Any, gamma: Any, a: Any, b: Any) -> Any:
            mean = records.x @ shared + (effects[records.area] * records.x[:, :size]).sum(axis=1)
            z = records.x @ self.base + self.ratio * pm.Normal.dist(mean, sd)
            z = z[np.flatnonzero(seen)].set(self.standard(y))
            odds = records.u @ gamma + a[records.area] + b[records.area] * z
            return pm.Bernoulli.dist(logit_p=odds)

        def logp(value: Any, y: Any, shared: Any, effects: Any, sd: Any, *response: Any) -> Any:
            outcome = [base + ratio * shared, ratio * effects, ratio * sd[None]]
            data = selection.Cells(*arrays)._replace(seen_y=(y[order] - centre) / spread)
            # Any other pattern of response would need other outcomes to have been recorded.
            possible = pt.switch(pt.eq(value, recorded).all(), 0.0, np.nan)
            return op.total(selection.response_terms, [*outcome, *response], data) + possible

        return observe(name, "LogisticSelection", parameters, draw, logp, seen * 1, "unit")

    def draw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        records, fitting = self.layout.records, self.regression
        seen, area, sigma = records.responded, records.area, fitting.unit * draws["residual_sd"]
        part = fitting.coefficients(draws["basis_coefficient"], draws["area_effect"], draws, rng)
        fitted = records.fitted(part["area_coefficient"])
        gamma, slopes = draws["response_basis_coefficient"], draws["standard_slope"][:, area]
        offset = gamma @ records.u.T + draws["response_effect"][:, area]
        centre = offset[:, ~seen] + slopes[:, ~seen] * self.standard(fitted[:, ~seen])
        spread = slopes[:, ~seen] * sigma[:, None] / self.spread
        imputed = fitted[:, ~seen] + sigma[:, None] * selection.draw_missing(centre, spread, rng)
        chance = expit(offset + slopes * self.standard(records.completed(imputed)))
        if self.weight is not None:
            part |= weights.Shifts(records, self.weight).draw((records.y - fitted)[:, seen], rng)
        return part | {
            "sigma": sigma,
            "imputed": imputed,
            "response_coefficient": gamma,
            "slope": draws["standard_slope"] / self.spread,
            "response_rate": records.area_means(np.where(seen.all(), 1.0, chance)),
        }

    def area_likelihoods(self, records: Records, draws: Draws) -> np.ndarray | None:
        fitting, seen, size = self.regression, records.responded, self.layout.varying
        if not fitting.unit:
            return None
        records = replace(records, worth=1.0)
        statistics = regression.statistics(records, fitting.standardised(records, records.y))
        rows, root = fitting.rows(draws["basis_coefficient"], draws), _response_root(draws)
        used = np.full(len(seen), self.pilot.used.any())
        cells = selection.cells(records, self.standard(records.y), used)
        outcomes = np.array([mixed.collapsed(*row, *statistics)[0] for row in rows])
        # On the outcome's own scale, so that transformations can be compared.
        stretch = self.layout.log_stretch(records.y[seen]) - np.log(fitting.unit)
        outcomes += area_sums(stretch, records.area[seen], records.areas)

        def terms(which: slice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = np.empty(points.shape[:2]), np.empty(points.shape)
            normals = np.ascontiguousarray(points[..., :size])
            own = np.ascontiguousarray(root[which] @ points[..., size:].swapaxes(1, 2))
            own[:, 1] += draws["response_slope"][which, None]
            for at, draw in enumerate(range(which.start, which.stop)):
                inputs = (*rows[draw], normals[at], *statistics[:2])
                values[at], _, by_effect, _, _, *by_own = selection.response_terms(
                    self.base + self.ratio * inputs[0],
                    self.ratio * mixed.effects(*inputs),
                    self.ratio * inputs[2],
                    draws["response_basis_coefficient"][draw],
                    *own[at],
                    *cells,
                )
                slopes[at, :, :size] = mixed.effects_backward(by_effect, *inputs)[3]
                slopes[at, :, size], slopes[at, :, size + 1] = by_own
            slopes[..., :size] *= self.ratio
            slopes[..., size:] = slopes[..., size:] @ root[which]
            return values, slopes

        guide = np.column_stack([np.ones(len(seen)), records.x @ self.base])
        known = self.pilot.rough_information(records, guide)

        def information(which: slice) -> np.ndarray:
            whole = np.zeros((which.stop - which.start, records.areas, size + 2, size + 2))
            whole[..., size:, size:] = root[which, None].swapaxes(2, 3) @ known @ root[which, None]
            return whole

        return outcomes + marginal.integrate(terms, information, outcomes.shape, size + 2)

    def simulate(self, values: Values, rng: np.random.Generator) -> tuple[Any, Any, Draws]:
        records, slope = self.layout.records, float(values["response_slope"])
        y, truth = self.regression.simulate(values, rng)
        intercepts, slopes = _response_root(values) @ rng.standard_normal((2, records.areas))
        own = intercepts[records.area] + (slope + slopes[records.area]) * self.standard(y)
        truth |= {
            "sigma": np.array([self.regression.unit * values["residual_sd"]]),
            "slope": (slope + slopes[None]) / self.spread,
        }
        return y, expit(records.u @ (self.pilot.estimate + self.moves(slope)[1]) + own), truth
