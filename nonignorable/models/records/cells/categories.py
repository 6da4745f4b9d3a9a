"""`Multilevel` for several categories."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from nonignorable.common.errors import DataError
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.categories import crossed, interleaved
from nonignorable.models.base import Fitting, Simulation, Values
from nonignorable.models.by_category import Form
from nonignorable.models.parts.anchored import add_up
from nonignorable.models.parts.categories.mixture import CategoryMixture, sampling
from nonignorable.models.parts.categories.predictor import CategoryPredictor, library, softmax
from nonignorable.models.parts.categories.shift import move_of
from nonignorable.models.parts.categories.totals import Totals
from nonignorable.models.parts.draws import flatten, labelled, some, truth_of
from nonignorable.models.parts.finite import draw_shares
from nonignorable.models.parts.known_total import draw_given
from nonignorable.models.parts.predictor import Predictor, expit
from nonignorable.models.priors import checked_values
from nonignorable.models.records.cells.notes import notes
from nonignorable.models.records.cells.sample import IF_LEFT_OUT, sample_of
from nonignorable.models.records.cells.table import observe

_AT_ONCE = 50_000


class MultilevelForm(Form):
    """The outcome is a multinomial logit, and the response is as for yes/no."""

    def __init__(self, model: Any, data: Any) -> None:
        super().__init__(model, data)
        self.sample = sample_of(model, data)
        self.cells, self.shifted = self.sample.cells, self.sample.shifted
        if "category" in self.cells.columns:
            raise DataError("With categories, a group cannot be called 'category'. Rename it.")
        self.outcome = CategoryPredictor.of(self.cells.outcome, self.categories)
        self.move = None if self.shifted == "nobody" else move_of(model, self.categories)
        self.mixture, self.totals = CategoryMixture(self.outcome, self.move), None
        if model.overall:
            self.totals = Totals(model.overall, self.categories, self.total)
            self.totals.refuse_impossible(IF_LEFT_OUT)

    def total(self, at: int, *measured: float) -> Any:
        """One category's known share."""
        return self.cells.total(measured, self.shifted == "everyone", at)

    def answers(self, among: np.ndarray) -> np.ndarray:
        """Weighted counts by cell and category."""
        cells = self.cells
        return np.column_stack([cells.counts(cells.y == at, among)[0] for at in range(self.size)])

    def rate(self, values: Any, response: Predictor) -> Any:
        """The share of each row who respond."""
        if self.shifted != "nonrespondents":
            return np.full(1, float(self.shifted == "nobody"))
        weights, odds = response.over_clusters(values)
        return (weights * expit(odds)).sum(axis=0)

    def chances(self, values: Any, outcome: Any, response: Predictor) -> Any:
        """The shares in each of the predictors' rows."""
        return replace(self.mixture, outcome=outcome).chances(values, self.rate(values, response))

    def by_area(self, by_cell: Any, weights: Any) -> Any:
        """Weighted sums of shares over each area's cells."""
        weighted = weights[:, None] * by_cell
        if library(weighted) is np:
            return np.add.reduceat(weighted, self.cells.bounds[:-1], axis=-2)
        model = pm.modelcontext(None)
        return add_up(weighted, model["area_of_cell"], model["first_cell"].shape[0])

    def build(self) -> pm.Model:
        cells, priors = self.cells, self.model.priors
        first = self.answers(cells.first | (cells.late & (self.move is None)))
        late, rough = self.answers(cells.late & (self.move is not None)), self.outcome.rough(first)
        with cells.model() as model:
            self.outcome.declare_categories(priors, rough)
            _observe("answers", "respondents", first, self.outcome.log_odds(model))
            if self.shifted == "nonrespondents":
                responses = cells.counts(cells.first)
                response = cells.response.declare(priors, cells.response.pilot(*responses))
                observe("responded", "sampled", responses, response)
            rate = self.rate(model, cells.response)
            if self.shifted == "nonrespondents":
                pm.Deterministic("response_rate", cells.mean(rate), dims="area")
            if self.move:
                self.mixture.declare_shift(rough, late, rate, model["share"], self.totals)
            if late.any():
                others = self.mixture.missing_log_odds(model)
                _observe("followed_up_answers", "followed_up", late, others)
            p = self.by_area(self.mixture.chances(model, rate), model["share"])
            p = pm.Deterministic("p", p, dims=("area", "category"))
            if self.totals:
                self.totals.observe(p)
        return model

    def runs(self, draws: Values) -> Iterator[dict[str, np.ndarray]]:
        """The draws, a few at a time."""
        for part in pieces(len(draws["p"]), len(self.cells) * self.size, _AT_ONCE):
            yield some(draws, part)

    def following(self, draws: Values) -> Values:
        """The variables that follow from the areas' shifts, worked out afresh."""
        cells = self.cells
        each = (self.chances(values, self.outcome, cells.response) for values in self.runs(draws))
        return {"p": np.concatenate([self.by_area(shares, cells.share) for shares in each])}

    def derive(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        cells, draws, ones = self.cells, flatten(posterior), np.ones(len(self.cells))
        unknown = cells.sum(np.isnan(cells.y)).astype(np.int64)
        known = np.column_stack([cells.sum(cells.y == at) for at in range(self.size)])
        outside = [replace(own, own=0 * ones) for own in (self.outcome, cells.response)]
        in_sample, chances = [], []
        for values in self.runs(draws):
            hidden = rng.multinomial(unknown, softmax(self.mixture.missing_log_odds(values)))
            in_sample.append(self.by_area(known + hidden, ones))
            if cells.unsampled is not None:
                chances.append(
                    self.by_area(self.chances(values, *outside), cells.unsampled + 1e-12)
                )
        total = np.concatenate(in_sample)
        derived = {"p_sample": total / total.sum(axis=-1, keepdims=True)}
        if cells.unsampled is not None:
            p, others = np.concatenate(chances), cells.by_area(cells.unsampled)
            parts = total / cells.area_weight[:, None], others / cells.area_weight, others
            derived["p_population"] = draw_shares(*parts, p / p.sum(axis=-1, keepdims=True), rng)
        everything = labelled(derived, {}, posterior.sizes["chain"])
        return everything.assign(self.mixture.slopes(posterior, cells.scales))

    def log_likelihood(self, posterior: xr.Dataset) -> xr.DataArray:
        values = self.mixture.log_likelihood(flatten(posterior), self.answers(self.cells.first))
        return labelled({"each": values}, {}, posterior.sizes["chain"])["each"]

    def notes(self, posterior: xr.Dataset) -> list[str]:
        found = [self.move.note(self.data, posterior)] if self.move else []
        found += self.totals.notes(posterior) if self.totals else []
        return found + notes(self.model, self.data, self.sample)

    def simulate(self, *, hyperparameters: Values | None = None, seed: Any = None) -> Simulation:
        model, cells, rng = self.model, self.cells, np.random.default_rng(seed)
        given = checked_values(model.default_priors(), hyperparameters)
        priors = {name: model.priors[name] for name in self.sample.hyperparameters(model.priors)}
        predictors = [self.outcome, *self.sample.predictors[1:]]

        def draw(size: int) -> dict[str, Any]:
            values = dict(self.mixture.draw(priors, given, size, rng))
            for response in predictors[1:]:
                values |= response.draw(values, rng)
            chances = self.chances(values, self.outcome, cells.response)
            return values | {"p": self.by_area(chances, cells.share)}

        drawn = draw_given(self.totals, draw, len(cells) * self.size, rng)
        first = self.sample.draw_first(drawn, rng)
        kinds = self.outcome.log_odds(drawn), self.mixture.missing_log_odds(drawn)
        odds = np.where(first[:, None], *(each[cells.of_record] for each in kinds))
        y = rng.multinomial(1, softmax(odds))
        data = self.sample.with_answers(self.data, y.argmax(axis=1), first, rng)
        share = pd.DataFrame(y).groupby(access.codes(self.data)).mean().to_numpy()
        truth = truth_of(model, self.data, drawn, *predictors, rng=rng)
        truth = truth.assign(p_sample=(("area", "category"), share))
        return Simulation(data, truth.drop_vars("p_population", errors="ignore"))

    def _fitting(self) -> Fitting:
        return Fitting(nuts=sampling(self.totals))

    def _context(self, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        areas = self.data.areas
        if "category" not in posterior[var].dims:
            return self.sample.direct(areas, var)
        each = pd.concat([self.sample.direct(areas, var, at) for at in range(self.size)])
        return interleaved(each, self.size).set_axis(crossed(areas, self.categories))


def _observe(name: str, among: str, counts: np.ndarray, log_odds: Any) -> None:
    """Declare a multinomial whose counts may be sums of weights, and so need not be whole."""
    trials, dims = pm.Data(among, counts.sum(axis=1), dims="cell"), ("cell", "category")
    seen = pm.Data(f"observed_{name}", counts, dims=dims)
    how = {"random": _scaled_multinomial, "logp": _log_chance, "signature": "(),(k)->(k)"}
    pm.CustomDist(
        name, trials, log_odds, **how, class_name="WeightedMultinomial", observed=seen, dims=dims
    )


def _scaled_multinomial(trials: Any, log_odds: Any, rng: Any, size: Any) -> np.ndarray:
    whole = np.maximum(np.round(trials), 1).astype(np.int64)
    return rng.multinomial(whole, softmax(log_odds), size) * (trials / whole)[..., None]


def _log_chance(counts: Any, trials: Any, log_odds: Any) -> Any:
    ways = pt.gammaln(trials + 1) - pt.gammaln(counts + 1).sum(axis=-1)
    return ways + (counts * log_odds).sum(axis=-1) - trials * pt.log(pt.exp(log_odds).sum(axis=-1))
