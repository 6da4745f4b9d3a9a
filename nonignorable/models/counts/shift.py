"""The pattern-mixture model: nonrespondents' log odds are the respondents' plus a shift."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from nonignorable.data.formula import check_formula
from nonignorable.data.neighbours import Neighbours
from nonignorable.models.counts.workings.shift_areas import follow_up, known_total
from nonignorable.models.counts.workings.shift_base import ShiftBase
from nonignorable.models.counts.workings.shift_categories import ShiftForm
from nonignorable.models.counts.workings.table import model_of, observe_cells
from nonignorable.models.parts import predictor, spatial
from nonignorable.models.parts import shift as shifts
from nonignorable.models.parts.predictor import expit
from nonignorable.models.parts.shift import Mixture
from nonignorable.models.parts.shift_effect import Evidence, declare_shift
from nonignorable.models.priors import Prior


@dataclass(frozen=True)
class Shift(ShiftBase):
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
            evidence = Evidence.by_area(respondents, pilot.odds, found, reached, total, mixture)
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
