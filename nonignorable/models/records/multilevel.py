"""Multilevel regression for surveys with weights, clusters, covariates and nonresponse."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from nonignorable.data import access
from nonignorable.data.design import usable
from nonignorable.data.neighbours import Neighbours
from nonignorable.data.units import Units
from nonignorable.models.base import Fitting, Model, Simulation, Values
from nonignorable.models.parts import predictor, spatial
from nonignorable.models.parts import shift as shifts
from nonignorable.models.parts.category_options import check_with
from nonignorable.models.parts.draws import draw_hyperparameters, truth_of
from nonignorable.models.parts.known_total import draw_given
from nonignorable.models.parts.shift import Mixture, Shifted
from nonignorable.models.parts.shift_effect import Evidence, declare_shift
from nonignorable.models.parts.terms import split_formula
from nonignorable.models.priors import Prior, checked_values
from nonignorable.models.records.cells import notes
from nonignorable.models.records.cells.categories import MultilevelForm
from nonignorable.models.records.cells.sample import sample_of
from nonignorable.models.records.cells.table import LEFT_OUT, observe


@dataclass(frozen=True)
class Multilevel(Shifted, Model):
    """A logistic regression with group effects, in which nonrespondents' log odds are shifted.

    For a person with covariates x::

        log_odds = intercept + x @ coefficients + area_effect + cluster_effect + ...
        area_effect ~ Normal(0, area_sd), and likewise for each other group
        area_shift ~ Normal(shift, deviation_sd)
        responded ~ Bernoulli(expit(a second predictor of the same form))
        positive ~ Bernoulli(expit(log_odds)) for a respondent
        positive ~ Bernoulli(expit(log_odds + area_shift)) for a nonrespondent

    There is a cluster effect if the records name clusters, and a period effect if they name
    periods. Weights enter as a pseudo-likelihood, scaled to the effective sample size (Pfeffermann
    and others, 1998). ``p`` is the chance of being positive, averaged over an area's sampled people
    with their weights, and over its clusters, sampled or not. `predict_mean` averages it over a
    population. The model is ours, built on multilevel regression and poststratification.

    Parameters
    ----------
    formula
        Covariates of people or of areas, and further groups, as in ``"age + (1|education)"``.
    shift, overall, neighbours, ordered
        As in `Shift`. `overall` measures the mean of p over the areas, by their sums of weights.
    ignorable
        Whether nonrespondents are like respondents with the same covariates, with no shift.
    respondents_only
        Whether the file leaves out those who refused. The shift then applies to everyone. By
        default this is assumed when `overall` is given and every record responded.
    priors
        By default ``intercept`` and ``coefficients`` are Normal(0, 2.5), and each group's sd is
        HalfNormal(1), except ``period_sd`` (0.5). The response's have the prefix ``response_``.

    Examples
    --------
    >>> import nonignorable as ni
    >>> list(ni.models.Multilevel("age + (1|school)", ignorable=True).priors)
    ['intercept', 'coefficients', 'area_sd', 'school_sd', 'cluster_sd', 'period_sd']
    """

    formula: str = "1"
    shift: tuple[float, float] | float | None = None
    overall: tuple[float, float] | None = None
    ignorable: bool = False
    respondents_only: bool | None = None
    neighbours: Neighbours | None = None
    ordered: bool = False

    name = "multilevel"
    source = "This library, after Gelman and Little (1997) and Pfeffermann and others (1998)"
    use = "Use it for records with covariates, weights or clusters, and to poststratify."
    assumption = (
        "Nonrespondents' log odds differ from those of respondents with the same covariates by "
        "about the same amount in every area."
    )

    _reads, _scored_as, _by_category = Units, "outcomes", MultilevelForm

    def __post_init__(self) -> None:
        notes.check_options(self)
        self._settle()
        if self.ignorable:
            like = "Nonrespondents are like the respondents in their area with the same covariates."
            object.__setattr__(self, "assumption", like)
        super().__post_init__()

    def default_priors(self) -> dict[str, Prior]:
        groups = ["area", *split_formula(self.formula)[1], "cluster", "period"]
        priors = predictor.default_priors(2.5, groups) | spatial.default_priors(self.neighbours)
        if self.ignorable:
            return priors
        response = predictor.default_priors(2.5, groups, "response_")
        return priors | response | shifts.default_priors(self.shift)

    def prepare(self, data: Any) -> Units:
        if not isinstance(data, Units):
            return super().prepare(data)
        check_with(self, data.categories)
        strata = ["stratum"] * notes.has_strata(self.formula, data)
        return usable(data, "Multilevel", ["weight", "cluster", "followed_up", *strata])

    def build(self, data: Any) -> pm.Model:
        sample = sample_of(self, self.prepare(data))
        cells, outcomes, follow_up = sample.cells, sample.outcomes(), sample.follow_up()
        pilot = cells.outcome.pilot(*outcomes)
        with cells.model() as model:
            log_odds = cells.outcome.declare(self.priors, pilot)
            observe("positive", "respondents", outcomes, log_odds)
            if sample.shifted == "nonrespondents":
                responses = cells.counts(cells.first)
                response = cells.response.declare(self.priors, cells.response.pilot(*responses))
                observe("responded", "sampled", responses, response)
            mixture = sample.mixture(model)
            if sample.shifted == "nonrespondents":
                pm.Deterministic(
                    "response_rate", 1 - cells.mean(mixture.missed.sum(axis=0)), dims="area"
                )
            if sample.shifted != "nobody":
                rough = cells.area, log_odds, pilot.odds
                evidence = Evidence(*rough, *follow_up, sample.total, cells.share, mixture)
                shift = declare_shift(self, "area_shift", 0, evidence)
                if follow_up[1].any():
                    others = log_odds + shift[model["area_of_cell"]]
                    observe("followed_up_positive", "followed_up", follow_up, others)
            p = pm.Deterministic("p", sample.p(model, mixture), dims="area")
            if sample.total:
                sample.total.observe(p)
        return model

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        stated = shifts.as_drawn(self, posterior) if "area_shift" in posterior else {}
        return sample_of(self, data).derive(posterior, rng).assign(stated)

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        return sample_of(self, data).log_likelihood(posterior)

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        first = [shifts.note(self, data, posterior)] if "area_shift" in posterior else []
        return first + notes.notes(self, data, sample_of(self, data))

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic outcomes for the records in `design`, and any hyperparameters not given.

        Covariates, groups and weights are kept. Who responds is drawn too, if the design has
        nonrespondents and the model a shift, and the same share of them is followed up.
        """
        given = checked_values(self.default_priors(), hyperparameters)
        units, rng = self.prepare(design), np.random.default_rng(seed)
        sample = sample_of(self, units)
        priors = {name: self.priors[name] for name in sample.hyperparameters(self.priors)}

        def draw(size: int) -> dict[str, Any]:
            values = draw_hyperparameters(priors, given, size, len(sample.cells.scales), rng)
            for each in sample.predictors:
                values |= each.draw(values, rng)
            if sample.shifted != "nobody":
                values["area_shift"] = shifts.draw(self, values, np.zeros(len(units.areas)), rng)
            return values | {"p": sample.p(values, sample.mixture(values))}

        drawn = draw_given(sample.total, draw, len(sample.cells), rng)
        data, share = sample.survey(units, drawn, rng)
        truth = truth_of(self, units, drawn, *sample.predictors, rng=rng)
        return Simulation(
            data, truth.assign(p_sample=("area", share)).drop_vars("p_population", errors="ignore")
        )

    def _fitting(self, data: Any) -> Fitting:
        total = sample_of(self, data).total
        target = 0.995 if total and total.near_wall else 0.9
        return Fitting(nuts={"target_accept": target, "tune": 400})

    def _sources(self, data: Any) -> list[str] | None:
        sample = sample_of(self, data)
        followed = sample.cells.late.sum()
        return None if sample.shifted == "nobody" else shifts.describe(followed, self.overall)

    def _mixtures(self, data: Any, draws: Values) -> Iterator[Mixture]:
        return sample_of(self, data).mixtures(draws)

    def _scores(self) -> str:
        return "each respondent's outcome, given the covariates"

    def _without(self, data: Any, area: int) -> Units:
        # The area keeps its records, and so its weight in a known total and its groups' levels.
        frame = access.frame(data).assign(**{LEFT_OUT: access.codes(data) == area})
        return access.noted(access.remade(data, frame), *data.notes)

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        return sample_of(self, data).direct(data.areas, var)
