"""`Shift` for several categories."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import gammaln

from nonignorable.data import access
from nonignorable.models.base import Fitting, Simulation, Values
from nonignorable.models.by_category import BY_CATEGORY, Form
from nonignorable.models.counts.workings.shift_areas import Areas, known_total
from nonignorable.models.counts.workings.table import model_of, observe_answers, table_notes
from nonignorable.models.parts.categories.mixture import CategoryMixture, sampling
from nonignorable.models.parts.categories.predictor import CategoryPredictor, softmax
from nonignorable.models.parts.categories.shift import move_of
from nonignorable.models.parts.categories.totals import Totals
from nonignorable.models.parts.draws import flatten, labelled, truth_of
from nonignorable.models.parts.finite import draw_unseen_categories
from nonignorable.models.parts.known_total import draw_given
from nonignorable.models.parts.predictor import expit
from nonignorable.models.parts.shift import describe
from nonignorable.models.priors import checked_values
from nonignorable.numerics import op
from nonignorable.numerics.logit_normal import logit_normal


class ShiftForm(Form):
    """Respondents' answers are a multinomial logit, and the response rate is as for yes/no."""

    def __init__(self, model: Any, data: Any) -> None:
        super().__init__(model, data)
        self.areas, self.move = Areas(model.formula, data, None), move_of(model, self.categories)
        self.outcome = CategoryPredictor.of(self.areas.outcome, self.categories)
        self.mixture, late = CategoryMixture(self.outcome, self.move), data.followed_up_answers
        self.late = 0 * data.answers if late is None else late
        self.totals = None
        if model.overall:
            self.totals = Totals(model.overall, self.categories, self.total)

    def total(self, at: int, *measured: float) -> Any:
        """One category's known share."""
        return known_total(measured, self.data, (self.data.answers + self.late)[:, at])

    def build(self) -> pm.Model:
        counts, priors, response = self.data, self.model.priors, self.areas.response
        if self.totals:
            self.totals.refuse_impossible()
        rough, dims = self.outcome.rough(counts.answers), BY_CATEGORY[2:]
        with model_of(counts) as model:
            self.outcome.declare_categories(priors, rough)
            odds = pm.Deterministic("respondent_log_odds", self.outcome.log_odds(model), dims=dims)
            responding = response.declare(priors, response.pilot(counts.responded, counts.sampled))
            rate = pm.Deterministic("response_rate", expit(responding), dims="area")
            observe_answers(rate[:, None] * softmax(odds), expit(-responding))
            self.mixture.declare_shift(rough, self.late, rate, 1.0, self.totals)
            others = self.mixture.missing_log_odds(model)
            pm.Deterministic(
                "nonrespondent_log_odds", others - others.mean(axis=1)[:, None], dims=dims
            )
            p = pm.Deterministic("p", self.mixture.chances(model, rate), dims=dims)
            if self.late.any():
                size = pm.Data("followed_up", self.late.sum(axis=1), dims="area")
                seen = pm.Data("observed_follow_up", self.late, dims=dims)
                pm.Multinomial(
                    "followed_up_answers", size, softmax(others), observed=seen, dims=dims
                )
            if self.totals:
                self.totals.observe(p)
        return model

    def collapsed(self, *, precise: bool = False) -> pm.Model:
        raise ValueError("The areas cannot be summed out with categories. Use build.")

    def derive(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        p, others = (posterior[name].values for name in ("p", "nonrespondent_log_odds"))
        derived = draw_unseen_categories(self.data, p, softmax(others), rng)
        return derived.assign(self.mixture.slopes(posterior, self.areas.x.scales))

    def following(self, draws: Values) -> Values:
        """The variables that follow from the areas' shifts, worked out afresh."""
        p = self.mixture.chances(draws, draws["response_rate"])
        return {"p": p, "nonrespondent_log_odds": self.mixture.missing_log_odds(draws)}

    def log_likelihood(self, posterior: xr.Dataset) -> xr.DataArray:
        counts, draws = self.data, flatten(posterior)
        response = np.column_stack([np.exp(draws["response_intercept"]), draws["response_sd"]])
        table = np.column_stack([counts.responded, counts.sampled])
        ways = gammaln(counts.responded + 1) - gammaln(counts.answers + 1).sum(axis=1)
        total = self.mixture.log_likelihood(draws, counts.answers) + ways
        total += op.evaluate(logit_normal, response, table, False)
        return labelled({"each": total}, {}, posterior.sizes["chain"])["each"]

    def notes(self, posterior: xr.Dataset) -> list[str]:
        missed = self.totals.notes(posterior) if self.totals else []
        doubts = [*missed, *table_notes(self.data), *self.areas.x.design.notes]
        return [self.move.note(self.data, posterior), *doubts]

    def simulate(self, *, hyperparameters: Values | None = None, seed: Any = None) -> Simulation:
        given = checked_values(self.model.default_priors(), hyperparameters)
        counts, rng = self.data, np.random.default_rng(seed)

        def draw(size: int) -> dict[str, Any]:
            values = dict(self.mixture.draw(self.model.priors, given, size, rng))
            values |= self.areas.response.draw(values, rng)
            rate, others = expit(values["response_log_odds"]), self.mixture.missing_log_odds(values)
            return values | {
                "response_rate": rate,
                "respondent_log_odds": self.outcome.log_odds(values),
                "nonrespondent_log_odds": others - others.mean(axis=-1, keepdims=True),
                "p": self.mixture.chances(values, rate),
            }

        drawn = draw_given(self.totals, draw, counts.answers.size, rng)
        responded = rng.binomial(counts.sampled, drawn["response_rate"])
        seen = {"answers": rng.multinomial(responded, softmax(drawn["respondent_log_odds"]))}
        if counts.followed_up is not None:
            reached = np.minimum(counts.followed_up, counts.sampled - responded)
            others = softmax(drawn["nonrespondent_log_odds"])
            seen["followed_up_answers"] = rng.multinomial(reached, others)
        data = access.with_counts(counts, **seen)
        return Simulation(data, truth_of(self.model, data, drawn, self.outcome, rng=rng))

    def _sources(self) -> list[str]:
        return describe(self.late.sum(), self.model.overall)

    def _fitting(self) -> Fitting:
        return Fitting(nuts=sampling(self.totals))
