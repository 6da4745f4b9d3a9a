"""Multilevel regression for surveys with weights, clusters, covariates and nonresponse."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from nonignorable.data.neighbours import Neighbours
from nonignorable.data.units import Units
from nonignorable.models.parts import predictor, spatial
from nonignorable.models.parts import shift as shifts
from nonignorable.models.parts.shift_effect import Evidence, declare_shift
from nonignorable.models.parts.terms import split_formula
from nonignorable.models.priors import Prior
from nonignorable.models.records.cells import notes
from nonignorable.models.records.cells.base import MultilevelBase
from nonignorable.models.records.cells.categories import MultilevelForm
from nonignorable.models.records.cells.sample import sample_of
from nonignorable.models.records.cells.table import observe


@dataclass(frozen=True)
class Multilevel(MultilevelBase):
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
