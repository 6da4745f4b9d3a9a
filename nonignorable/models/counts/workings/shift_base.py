"""What follows from `Shift`'s declaration: how it is summed out, fitted, scored and simulated."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from nonignorable.common.errors import DataError, listing
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.columns import folded
from nonignorable.data.counts import Counts
from nonignorable.data.formula import check_formula
from nonignorable.data.neighbours import Neighbours
from nonignorable.data.units import Units
from nonignorable.models.base import CollapsibleModel, Fitting, Simulation, Values
from nonignorable.models.counts.workings.shift_areas import (
    UNINFORMED,
    Areas,
    follow_up,
    known_total,
)
from nonignorable.models.counts.workings.table import (
    blank_table,
    one_period,
    table_notes,
)
from nonignorable.models.parts import shift as shifts
from nonignorable.models.parts.category_options import check_with
from nonignorable.models.parts.draws import draw_hyperparameters, flatten, labelled, truth_of
from nonignorable.models.parts.finite import draw_unseen
from nonignorable.models.parts.known_total import draw_given
from nonignorable.models.parts.predictor import expit
from nonignorable.models.parts.shift import Mixture, Shifted
from nonignorable.models.priors import checked_values

_MOST_METROPOLIS_COVARIATES = 5


class ShiftBase(Shifted, CollapsibleModel):
    """The base of `Shift`, which gives it these options."""

    formula: str
    neighbours: Neighbours | None

    def prepare(self, data: Any) -> Counts:
        counts = one_period(super().prepare(data), self)
        check_with(self, counts.categories)
        if isinstance(data, Units):
            _refuse_covariates_of_people(self.formula, data, counts)
        return counts

    def collapsed(self, data: Any, *, precise: bool = False) -> pm.Model:
        counts = self.prepare(data)
        if ties := self._ties(counts):
            raise ValueError(f"The areas cannot be summed out with {ties[0]}. Use build.")
        return self._areas(counts).collapsed(self.priors, precise)

    def restore(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        draws = flatten(posterior)
        drawn = self._areas(data).log_odds(draws, rng)
        left = {k: v for k, v in self.priors.items() if k in UNINFORMED and k not in draws}
        drawn |= draw_hyperparameters(left, {}, len(draws["intercept"]), 0, rng)
        return labelled(drawn | self._complete(draws | drawn, rng), {}, posterior.sizes["chain"])

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        others = expit(posterior["nonrespondent_log_odds"].values)
        derived = draw_unseen(data, posterior["p"].values, others, rng)
        if "coefficients" in self.priors:
            derived["slopes"] = (posterior["coefficients"] / self._areas(data).x.scales).variable
        return derived.assign(shifts.as_drawn(self, posterior))

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        return self._areas(data).log_likelihood(posterior, flatten(posterior))

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        doubts = self._areas(data).x.design.notes
        return [shifts.note(self, data, posterior), *table_notes(data), *doubts]

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic counts, and any hyperparameters not given.

        `design` is a list of sample sizes, or a table whose areas, sizes and covariates are to be
        kept. Its follow-up is repeated as far as there are nonrespondents. With `overall`, the
        truth is drawn from the prior given that measurement.
        """
        given = checked_values(self.default_priors(), hyperparameters)
        counts, rng = self.prepare(blank_table(design)), np.random.default_rng(seed)
        areas = self._areas(counts)

        def draw(size: int) -> dict[str, Any]:
            values = draw_hyperparameters(self.priors, given, size, len(areas.x.names), rng)
            values |= areas.outcome.draw(values, rng) | areas.response.draw(values, rng)
            return values | self._complete(values, rng)

        drawn = draw_given(known_total(self.overall, counts), draw, len(counts), rng)
        data = areas.survey(drawn, rng)
        return Simulation(data, truth_of(self, data, drawn, areas.outcome, rng=rng))

    def _areas(self, counts: Counts) -> Areas:
        return Areas(self.formula, counts, self.neighbours)

    def _complete(self, values: Values, rng: np.random.Generator) -> dict[str, Any]:
        """Draw the nonrespondents' log odds from their prior, and work out what follows."""
        respondents, rate = values["respondent_log_odds"], expit(values["response_log_odds"])
        others = shifts.draw(self, values, respondents, rng)
        p = rate * expit(respondents) + (1 - rate) * expit(others)
        return {"nonrespondent_log_odds": others, "response_rate": rate, "p": p}

    def _sources(self, data: Any) -> list[str]:
        return shifts.describe(follow_up(data)[1].sum(), self.overall)

    def _ties(self, counts: Counts) -> list[str]:
        """What keeps the areas from being summed out one at a time."""
        return self._sources(counts) + ["neighbours"] * (self.neighbours is not None)

    def _mixtures(self, data: Any, draws: Values) -> Iterator[Mixture]:
        names = ("response_rate", "respondent_log_odds", "nonrespondent_log_odds")
        for part in pieces(len(data), len(draws["p"]), 200_000):
            rate, respondents, others = (draws[name][:, part] for name in names)
            yield Mixture(rate * expit(respondents), 1 - rate[None], others[None])

    def _fitting(self, data: Any) -> Fitting:
        few = len(self._areas(data).x.names) <= _MOST_METROPOLIS_COVARIATES
        n, r, x = (values.sum() for values in (data.sampled, data.responded, data.positive))
        odds = np.log([(x + 0.5) / (r - x + 0.5), (r + 0.5) / (n - r + 0.5)])
        total = known_total(self.overall, data)
        return Fitting(
            sampler="metropolis" if few and not self._ties(data) else "nuts",
            nuts={"target_accept": 0.995 if total and total.near_wall else 0.95},
            collapses=not self._ties(data),
            nuts_collapses=False,
            uninformed=UNINFORMED,
            start={"intercept": odds[0], "response_intercept": odds[1], "area_sd": 0.5},
        )

    def _without(self, data: Any, area: int) -> Counts:
        # The area must keep its weight in the known overall proportion.
        if self.overall and data.population is None:
            data = access.with_counts(data, population=data.sampled)
        return super()._without(data, area)


def _refuse_covariates_of_people(formula: str, units: Units, counts: Counts) -> None:
    given, kept = ({*map(folded, access.frame(each))} for each in (units, counts))
    if lost := [name for name in check_formula(formula) if folded(name) in given - kept]:
        raise DataError(
            f"Shift takes covariates of areas, but the records differ in {listing(lost)} within an "
            "area. For covariates of people, use Multilevel."
        )
