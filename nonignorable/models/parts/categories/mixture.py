"""Respondents' and nonrespondents' shares together, for `Shift` and `Multilevel`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from nonignorable.common.threads import each, pieces
from nonignorable.models.base import Values
from nonignorable.models.parts.categories import spread
from nonignorable.models.parts.categories.predictor import CategoryPredictor, Rough
from nonignorable.models.parts.categories.shift import Evidence, Move
from nonignorable.models.parts.categories.totals import Totals
from nonignorable.models.parts.draws import draw_hyperparameters, some
from nonignorable.models.priors import Prior
from nonignorable.numerics.multinomial_normal import log_marginal

_BY_CATEGORY = ("intercept", "coefficients", "shift")


@dataclass(frozen=True)
class CategoryMixture:
    """A predictor of respondents' answers, and any shift from them to the nonrespondents'."""

    outcome: CategoryPredictor
    move: Move | None

    def shifts(self, values: Any) -> Any:
        """Each row's shift."""
        assert self.move
        return self.move.of_rows(values, self.outcome.codes(values, "area"))

    def missing_log_odds(self, values: Any) -> Any:
        """The log odds of a nonrespondent in each row, and in its own cluster."""
        odds, cluster = self.outcome.parts(values)
        return (self.move(odds, self.shifts(values)) if self.move else odds) + cluster

    def chances(self, values: Any, rate: Any) -> Any:
        """Each row's shares, if this share of it responds."""
        odds, average = self.outcome.parts(values)[0], self.outcome.averaging(values)
        if not self.move:
            return average(odds)
        missing = average(self.move(odds, self.shifts(values)))
        return missing + rate[..., None] * (average(odds) - missing)

    def declare_shift(
        self, rough: Rough, late: np.ndarray, rate: Any, share: Any, totals: Totals | None
    ) -> None:
        """Declare the areas' shifts. Each row is this `share` of its area."""
        model, outcome, move = pm.modelcontext(None), self.outcome, self.move
        assert move
        (odds, cluster), average = outcome.parts(model), outcome.averaging(model)
        weights = share
        if totals:
            totals.hold()
            weights = share * model["weights"][outcome.codes(model, "area")]
        evidence = Evidence(
            outcome.groups["area"].codes,
            odds + cluster,
            rough,
            late,
            (weights * rate) @ average(odds),
            weights * (1 - rate),
            lambda shift: average(move(odds, shift)),
        )
        move.declare(evidence, totals)

    def draw(self, priors: Mapping[str, Prior], given: Values, size: int, rng: Any) -> Values:
        """Draw these hyperparameters, unless they are given, and the outcome's effects."""
        plain = {name: prior for name, prior in priors.items() if name not in _BY_CATEGORY}
        values = draw_hyperparameters(plain, given, size, len(self.outcome.names), rng)
        values |= self.outcome.draw_fixed(priors, given, size, rng)
        values |= self.outcome.draw(values, rng)
        if self.move:
            values["shift"] = self.move.draw_top(size, rng)
            if "shift" in given:
                values["shift"] = np.broadcast_to(given["shift"], values["shift"].shape)
            areas = len(self.outcome.groups["area"].labels)
            values["area_shift"] = self.move.draw_areas(values, areas, rng)
        return values

    def log_likelihood(self, draws: Values, answers: np.ndarray) -> np.ndarray:
        """Of the answers in turn, by draw and area, with the area's effects integrated out."""
        area, counts = self.outcome.groups["area"], np.array(answers, dtype=float, order="C")
        bounds = np.searchsorted(area.codes, np.arange(len(area.labels) + 1))

        def work(part: slice) -> np.ndarray:
            values = some(draws, part)
            variances = spread.variances(values, counts.shape[1])
            given = self.outcome.log_odds(values), values["area_effect"], variances
            return log_marginal(*(np.array(v, order="C") for v in given), counts, bounds)

        work(slice(0))  # Any compiling happens here, where Ctrl-C can stop it.
        return np.concatenate(each(work, pieces(len(draws["p"]), counts.size, 100_000)))

    def slopes(self, posterior: xr.Dataset, scales: np.ndarray) -> dict[str, Any]:
        """The coefficients on the covariates' own scales, and a stated shift as a variable."""
        derived = self.move.as_drawn(posterior) if self.move else {}
        if self.outcome.names:
            unscaled = posterior["coefficients"] / xr.DataArray(scales, dims="covariate")
            derived["slopes"] = unscaled.variable
        return derived


def sampling(totals: Totals | None) -> dict[str, Any]:
    """The settings of NUTS."""
    return {"target_accept": 0.97 if totals and totals.near_wall else 0.9, "tune": 400}
