"""The pattern-mixture model: nonrespondents' log odds are the respondents' plus a shift."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.data.formula import check_formula
from nonignorable.data.neighbours import Neighbours
from nonignorable.models.base import CollapsibleModel, Fitting, Simulation, Values
from nonignorable.models.counts.shift_areas import UNINFORMED, Areas, follow_up, known_total
from nonignorable.models.counts.shift_categories import ShiftForm
from nonignorable.models.counts.table import (
    blank_table,
    model_of,
    observe_cells,
    one_period,
    table_notes,
)
from nonignorable.models.parts import predictor, spatial
from nonignorable.models.parts import shift as shifts
from nonignorable.models.parts.category_options import check_with
from nonignorable.models.parts.draws import draw_hyperparameters, flatten, labelled, truth_of
from nonignorable.models.parts.finite import draw_unseen
from nonignorable.models.parts.known_total import draw_given
from nonignorable.models.parts.predictor import expit
from nonignorable.models.parts.shift import Mixture, Shifted
from nonignorable.models.parts.shift_effect import Evidence, declare_shift
from nonignorable.models.priors import Prior, checked_values

_MOST_METROPOLIS_COVARIATES = 5


@dataclass(frozen=True)
class Shift(Shifted, CollapsibleModel):
    """Nonrespondents' log odds are shifted from the respondents', by a stated or learned amount.

    In each area, with x its covariates::

        respondent_log_odds ~ Normal(intercept + x @ coefficients, area_sd)
        nonrespondent_log_odds ~ Normal(respondent_log_odds + shift, deviation_sd)
        response_log_odds ~ Normal(response_intercept, response_sd)
        responded ~ Binomial(sampled, response_rate)
        positive ~ Binomial(responded, expit(respondent_log_odds))
        followed_up_positive ~ Binomial(followed_up, expit(nonrespondent_log_odds))
        p = response_rate * expit(respondent_log_odds)
            + (1 - response_rate) * expit(nonrespondent_log_odds)

    Nonrespondents' log odds differ from respondents' by about the same amount in every area.
    Only a follow-up or `overall` can inform that amount; ``fit.notes`` says whether one did.
    An area with nobody sampled is predicted from its covariates. This model is ours, not a paper's.

    Parameters
    ----------
    formula
        Area covariates for the respondents' log odds, such as ``"income + region"``. Columns are
        centred and, unless they are 0/1, scaled to sd 1. ``slopes`` undoes the scaling.
    shift
        The mean and sd of the shift's normal prior; ``(0, 1)`` by default. A negative shift says
        that nonrespondents are less often positive. A number, or an sd of 0, states it exactly.
    overall
        A known overall proportion and its sd. It is taken as a measurement of the mean of p,
        weighted by population if the table has one, and otherwise by sample size.
    neighbours
        Which areas are next to which, so that neighbours' respondents may be alike.
    ordered
        With categories: whether one shift moves the whole scale, towards the later ones if it is
        positive. Otherwise each has its own, and `shift` and `overall` may be given by category.
    priors
        By default the intercepts are Normal(0, 2.5), ``coefficients`` Normal(0, 1), ``area_sd``
        and ``response_sd`` HalfNormal(1), and ``deviation_sd`` HalfNormal(0.3).

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit(ni.models.Shift(shift=(0.5, 0.25)), ni.datasets.ncs(), seed=1)
    >>> print(fit.summary().loc["UCL", "mean"].round(2))
    0.23
    """

    formula: str = "1"
    shift: tuple[float, float] | float | None = None
    overall: tuple[float, float] | None = None
    neighbours: Neighbours | None = None
    ordered: bool = False

    name = "shift"
    source = "This library: a pattern-mixture model in the sense of Little (1993)"
    use = "Use it first for counts with nonresponse, above all with a follow-up or a known total."
    assumption = (
        "Nonrespondents' log odds differ from respondents' by about the same amount in every area."
    )

    _by_area, _by_category = "nonrespondent_log_odds", ShiftForm

    def __post_init__(self) -> None:
        self._settle()
        super().__post_init__()

    def default_priors(self) -> dict[str, Prior]:
        return (
            predictor.default_priors(1 if check_formula(self.formula) else None)
            | predictor.default_priors(None, prefix="response_")
            | shifts.default_priors(self.shift)
            | spatial.default_priors(self.neighbours)
        )

    def prepare(self, data: Any) -> Counts:
        counts = one_period(super().prepare(data), self)
        check_with(self, counts.categories)
        return counts

    def build(self, data: Any) -> pm.Model:
        counts = self.prepare(data)
        areas, (found, reached) = self._areas(counts), follow_up(counts)
        if total := known_total(self.overall, counts):
            total.refuse_impossible()
        pilot = areas.outcome.pilot(counts.positive, counts.responded)
        with model_of(counts) as model:
            respondents = areas.outcome.declare(self.priors, pilot)
            response = areas.response.declare(
                self.priors, areas.response.pilot(counts.responded, counts.sampled)
            )
            rate = pm.Deterministic("response_rate", expit(response), dims="area")
            positive, missed = rate * expit(respondents), expit(-response)
            observe_cells(positive, rate * expit(-respondents), missed)

            mixture = Mixture(positive, missed[None], respondents[None])
            evidence = Evidence(
                np.arange(len(counts)),
                respondents,
                pilot.odds,
                found,
                reached,
                total,
                np.ones(len(counts)),
                mixture,
            )
            others = declare_shift(self, "nonrespondent_log_odds", respondents, evidence)
            p = pm.Deterministic("p", positive + missed * expit(others), dims="area")
            if reached.any():
                size = pm.Data("followed_up", reached, dims="area")
                seen = pm.Data("observed_follow_up", found, dims="area")
                pm.Binomial(
                    "followed_up_positive", size, logit_p=others, observed=seen, dims="area"
                )
            if total:
                total.observe(p)
        return model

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
        for part in pieces(len(data), len(draws["p"]), 1_000_000):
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
