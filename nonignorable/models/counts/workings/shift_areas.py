"""A table's areas as `Shift` sees them, and the model with their log odds integrated out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nonignorable.common.errors import DataError
from nonignorable.data import access
from nonignorable.data.columns import Rows
from nonignorable.data.counts import Counts
from nonignorable.data.neighbours import Neighbours
from nonignorable.models.base import BY_AREA, Values
from nonignorable.models.counts.workings.table import model_of, observe_marginal
from nonignorable.models.parts.known_total import Total
from nonignorable.models.parts.predictor import Predictor, expit
from nonignorable.models.parts.spatial import Field
from nonignorable.models.parts.terms import Covariates, Group
from nonignorable.models.priors import Prior
from nonignorable.numerics import op
from nonignorable.numerics.logit_normal import logit_normal, logit_normal_draws

UNINFORMED = ("shift", "deviation_sd")
"""The hyperparameters of which the respondents' counts say nothing."""


def follow_up(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """The positives found in each area's follow-up, and its size."""
    if counts.followed_up is None or counts.followed_up_positive is None:
        return 0 * counts.sampled, 0 * counts.sampled
    return counts.followed_up_positive, counts.followed_up


def known_total(overall: Any, counts: Counts, known: Any = None) -> Total | None:
    """The overall proportion, with areas weighted by weights, population or sample size.

    With categories, `known` counts those known to be in the one that was measured.
    """
    if not overall:
        return None
    sizes = access.sizes(counts)
    if not sizes.any():
        raise DataError("overall needs population or sample sizes to weight by, and all are zero.")
    known = counts.positive + follow_up(counts)[0] if known is None else known
    reached, n = (
        0 if counts.followed_up is None else counts.followed_up,
        np.maximum(counts.sampled, 1),
    )
    shares = known / n, 1 - (counts.responded + reached) / n
    return Total(overall[0], overall[1], sizes / sizes.sum(), counts.sampled, *shares)


class Areas:
    """The predictors of the respondents' `outcome` and of the `response`, and their marginals."""

    def __init__(self, formula: str, counts: Counts, neighbours: Neighbours | None) -> None:
        self.counts, groups = counts, {"area": Group.each(counts.areas)}
        self.x = x = Covariates(formula, Rows(access.frame(counts), access.options(counts)["area"]))
        field = None if neighbours is None else Field(neighbours, counts.areas)
        self.outcome = Predictor(x.matrix(), x.names, groups, "", field, "respondent_log_odds")
        self.response = Predictor(
            x.matrix()[:, :0], [], groups, "response_", None, "response_log_odds"
        )

    def collapsed(self, priors: Mapping[str, Prior], precise: bool) -> pm.Model:
        """The model of the hyperparameters alone."""
        with model_of(self.counts) as model:
            if self.x.names:
                model.add_coord("covariate", self.x.names)
            for name in sorted(priors, key=lambda name: name != "coefficients"):
                if name in UNINFORMED:
                    pm.Data(name, 0.0)  # A place for a fixed value. The likelihood ignores it.
                else:
                    priors[name].variable(name, self.outcome.dims().get(name))
            slopes = [model["coefficients"]] if self.x.names else []
            odds = pt.exp(pt.concatenate([model["intercept"][None], *slopes]))
            outcome = pt.concatenate([odds, model["area_sd"][None]])
            response = pt.stack([pt.exp(model["response_intercept"]), model["response_sd"]])
            x = pm.Data("design", self.outcome.matrix, dims=("area", "term"))

            def logp(table: Any, x: Any, outcome: Any, response: Any) -> Any:
                responded = (table[:, 0] + table[:, 1])[:, None]
                first = pt.concatenate([x, table[:, :1], responded], axis=1)
                second = pt.concatenate([responded, responded + table[:, 2:]], axis=1)
                answers = op.differenced(logit_normal, outcome.ravel(), first, precise)
                return answers + op.differenced(logit_normal, response.ravel(), second, precise)

            observe_marginal([x, outcome, response], "(j),(k),(l)", logp, _random_cells)
        return model

    def survey(self, truth: Values, rng: np.random.Generator) -> Counts:
        """The table with counts drawn at these log odds."""
        counts = self.counts
        responded = rng.binomial(counts.sampled, truth["response_rate"])
        seen = {"responded": responded}
        seen["positive"] = rng.binomial(responded, expit(truth["respondent_log_odds"]))
        if counts.followed_up is not None:
            reached = seen["followed_up"] = np.minimum(
                counts.followed_up, counts.sampled - responded
            )
            seen["followed_up_positive"] = rng.binomial(
                reached, expit(truth["nonrespondent_log_odds"])
            )
        return access.with_counts(counts, **seen)

    def _binomials(self, draws: Values) -> list[tuple[np.ndarray, np.ndarray]]:
        """The kernels' arguments for the respondents' outcomes, and for responding."""
        counts, means = self.counts, ["intercept", *["coefficients"] * bool(self.x.names)]
        outcome = [*(np.exp(draws[name]) for name in means), draws["area_sd"]]
        response = [np.exp(draws["response_intercept"]), draws["response_sd"]]
        tables = (
            [self.outcome.matrix, counts.positive, counts.responded],
            [counts.responded, counts.sampled],
        )
        return [
            (np.column_stack(a), np.column_stack(b))
            for a, b in zip((outcome, response), tables, strict=True)
        ]

    def log_odds(self, draws: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw both log odds of each area, given each draw of the hyperparameters."""
        drawn = (op.draw(logit_normal_draws, *given, rng) for given in self._binomials(draws))
        return dict(zip(("respondent_log_odds", "response_log_odds"), drawn, strict=True))

    def log_likelihood(self, posterior: xr.Dataset, draws: Values) -> xr.DataArray:
        """Each area's, with its log odds integrated out given the other areas'."""
        total: Any = 0.0
        binomials = self._binomials(draws)
        if self.outcome.field:
            rows, regression = binomials.pop(0)[1][:, -2:], self.outcome.regression(draws)
            effect = draws["respondent_log_odds"] - regression
            mean, sd = self.outcome.given_others(posterior, effect)
            shapes = np.stack([np.exp(regression + mean), sd], axis=-1)
            each = [
                op.evaluate(logit_normal, shapes[:, at], row[None], False)
                for at, row in enumerate(rows)
            ]
            total = np.hstack(each)
        for shapes, table in binomials:
            distinct, back = np.unique(shapes, axis=0, return_inverse=True)
            total = total + op.evaluate(logit_normal, distinct, table, False)[back]
        shape = posterior.sizes["chain"], -1, len(self.counts)
        return xr.DataArray(np.reshape(total, shape), dims=BY_AREA)


def _random_cells(sampled: Any, x: Any, outcome: Any, response: Any, rng: Any) -> np.ndarray:
    """The counts of new areas, from the collapsed model's parameters."""
    logs, response = np.log(np.ravel(outcome)[:-1]), np.ravel(response)
    rate = expit(rng.normal(np.log(response[0]), response[1], len(sampled)))
    responded = rng.binomial(sampled, rate)
    positive = rng.binomial(
        responded, expit(rng.normal(logs[0] + x @ logs[1:], np.ravel(outcome)[-1]))
    )
    return np.column_stack([positive, responded - positive, sampled - responded])
