"""A sample as `Multilevel` sees it: what the shift applies to, and what follows from the draws."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nonignorable.common.errors import DataError
from nonignorable.common.threads import each, pieces
from nonignorable.data import access
from nonignorable.data.units import Units
from nonignorable.models.base import Values
from nonignorable.models.parts.draws import flatten, labelled, some
from nonignorable.models.parts.known_total import Total
from nonignorable.models.parts.predictor import Predictor, expit, sd_name
from nonignorable.models.parts.shift import Mixture
from nonignorable.models.records.cells.table import Cells, cells_of
from nonignorable.numerics.nested import log_marginal

IF_LEFT_OUT = " If the file leaves out those who refused, say so with respondents_only=True."

_AT_ONCE = 50_000
"""Draws times cells: arrays of this size stay in the processor's cache."""


@dataclass(frozen=True)
class Sample:
    """Cells, and who is shifted: ``"nobody"``, ``"nonrespondents"`` or ``"everyone"``."""

    cells: Cells
    shifted: str
    total: Total | None

    @property
    def predictors(self) -> list[Predictor]:
        """The outcome's predictor, and the response's if there is a model of it."""
        return [self.cells.outcome, self.cells.response][: 1 + (self.shifted == "nonrespondents")]

    def hyperparameters(self, names: Iterable[str]) -> list[str]:
        """Those of the model's that play a part with these records."""
        used = {"spatial_share", *(("shift", "deviation_sd") * (self.shifted != "nobody"))}
        for own in self.predictors:
            used |= {f"{own.prefix}intercept", *(sd_name(name, own.prefix) for name in own.groups)}
            used |= {f"{own.prefix}coefficients"} if own.names else set()
        return [name for name in names if name in used]

    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts that inform the outcome's predictor. With no shift, a follow-up's are too."""
        cells = self.cells
        return cells.counts(cells.y == 1, cells.first | (cells.late & (self.shifted == "nobody")))

    def follow_up(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts that inform the shift."""
        return self.cells.counts(self.cells.y == 1, self.cells.late & (self.shifted != "nobody"))

    def mixture(self, values: Any, *predictors: Predictor) -> Mixture:
        """By row of the predictors, the chance that one of its people is positive."""
        outcome, *response = predictors or self.predictors
        weights, odds = outcome.over_clusters(values)
        rate: Any = float(self.shifted == "nobody")
        if response:
            rate = (weights * expit(response[0].over_clusters(values)[1])).sum(axis=0)
        return Mixture(rate * (weights * expit(odds)).sum(axis=0), (1 - rate) * weights, odds)

    def p(self, values: Any, mixture: Mixture) -> Any:
        """Each area's proportion."""
        return self.cells.mean(self._chances(values, mixture))

    def _chances(self, values: Any, mixture: Mixture) -> Any:
        if self.shifted == "nobody":
            return mixture.seen
        return mixture.at(values["area_shift"][..., self.cells.outcome.codes(values, "area")])

    def _unsampled_positives(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        """By draw and area, among the people whom the weights count but who were not sampled."""
        cells, people, parts = self.cells, self.cells.unsampled, []
        assert people is not None
        outside = [replace(own, own=np.zeros(len(cells))) for own in self.predictors]
        for part in pieces(len(draws["p"]), len(cells), _AT_ONCE):
            values = some(draws, part)
            parts.append(
                cells.by_area(people * self._chances(values, self.mixture(values, *outside)))
            )
        size = cells.by_area(people)
        whole, chance = np.ceil(size), np.concatenate(parts) / np.where(size > 0, size, 1)
        return rng.binomial(whole.astype(np.int64), chance.clip(0, 1)) * size / np.maximum(whole, 1)

    def mixtures(self, draws: Values) -> Iterator[Mixture]:
        """Each area's p in turn, with its cells and clusters along the first axis."""
        cells = self.cells
        for area in range(len(cells.area_weight)):
            rows = slice(*cells.bounds[area : area + 2])
            seen, missed, odds = self.mixture(draws, *(own.take(rows) for own in self.predictors))
            parts = np.broadcast_arrays(
                missed * cells.share[rows], odds + draws["area_shift"][:, area, None]
            )
            missed, odds = (part.transpose(0, 2, 1).reshape(-1, len(seen), 1) for part in parts)
            yield Mixture((seen @ cells.share[rows])[:, None], missed, odds)

    def missing_log_odds(self, draws: Values, rows: Any) -> np.ndarray:
        """By draw, the log odds of a nonrespondent in each of these cells."""
        odds = self.cells.outcome.take(rows).log_odds(draws)
        if self.shifted != "nobody":
            odds = odds + draws["area_shift"][:, self.cells.area[rows]]
        return odds

    def derive(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The shares of positives in the sample and in the population, and the unscaled slopes."""
        cells, draws = self.cells, flatten(posterior)
        unknown = cells.sum(np.isnan(cells.y)).astype(np.int64)
        rows, total = np.flatnonzero(unknown), np.zeros(draws["p"].shape)
        areas, starts = np.unique(cells.area[rows], return_index=True)
        for part in pieces(len(total) if rows.size else 0, len(rows), _AT_ONCE):
            hidden = rng.binomial(
                unknown[rows], expit(self.missing_log_odds(some(draws, part), rows))
            )
            total[part, areas] = np.add.reduceat(hidden, starts, axis=1)
        known, size = (cells.by_area(cells.sum(v)) for v in (cells.y == 1, np.ones(len(cells.y))))
        derived = {"p_sample": (known + total) / size}
        if cells.unsampled is not None:
            others = self._unsampled_positives(draws, rng)
            derived["p_population"] = (known + total + others) / cells.area_weight
        if cells.outcome.names:
            derived["slopes"] = draws["coefficients"] / cells.scales
        return labelled(derived, {"slopes": "covariate"}, posterior.sizes["chain"])

    def log_likelihood(self, posterior: xr.Dataset) -> xr.DataArray:
        """Of the first round's outcomes, with the effects of the area and its clusters summed out.

        Clusters that cross areas stay as drawn, like other groups.
        """
        cells, outcome, draws = self.cells, self.cells.outcome, flatten(posterior)
        counts, piece = cells.counts(cells.y == 1, cells.first), cells.piece[cells.firsts]
        run = np.cumsum(np.diff(piece, prepend=piece[0]) != 0)
        nested = "cluster" in outcome.groups and run[-1] + 1 == len(
            outcome.groups["cluster"].labels
        )
        mean, sd = outcome.given_others(posterior, draws["area_effect"])

        def work(part: slice) -> np.ndarray:
            values = some(draws, part)
            start, values["area_effect"] = values["area_effect"] - mean[part], mean[part]
            odds = outcome.log_odds(values, without="cluster" if nested else None)
            clusters = (run, values["cluster_sd"][:, None]) if nested else None
            return log_marginal(odds, *counts, cells.area, sd[part], start, clusters)

        values = np.concatenate(each(work, pieces(len(mean), len(cells), _AT_ONCE)))
        return labelled({"each": values}, {}, posterior.sizes["chain"])["each"]

    def survey(self, units: Units, truth: Values, rng: np.random.Generator) -> tuple[Units, Any]:
        """The records with responses and outcomes drawn anew, and the true `p_sample`."""
        odds = self.cells.outcome.log_odds(truth)[self.cells.of_record]
        first, area = self.draw_first(truth, rng), access.codes(units)
        if self.shifted != "nobody":
            odds = odds + ~first * truth["area_shift"][area]
        y = rng.random(len(odds)) < expit(odds)
        return self.with_answers(units, y, first, rng), np.bincount(area, y) / np.bincount(area)

    def draw_first(self, truth: Values, rng: np.random.Generator) -> np.ndarray:
        """Who responds at first."""
        cells = self.cells
        if self.shifted != "nonrespondents":
            return cells.first
        return rng.random(len(cells.y)) < expit(cells.response.log_odds(truth))[cells.of_record]

    def with_answers(self, units: Units, y: np.ndarray, first: np.ndarray, rng: Any) -> Units:
        """The records with these outcomes, for those who respond at first or are followed up."""
        cells, options, late = self.cells, access.options(units), self.cells.late
        if self.shifted == "nonrespondents":
            late = ~first & (rng.random(len(y)) < late.sum() / max((~cells.first).sum(), 1))
        columns = {options["outcome"]: np.where(first | late, y, np.nan)}
        if units.followed_up is not None:
            columns[options["followed_up"]] = late
        return access.remade(units, access.frame(units).assign(**columns))

    def direct(self, areas: pd.Index, var: str, answer: int = 1) -> pd.DataFrame:
        """The weighted direct estimates to show beside a variable."""
        cells, table = self.cells, pd.DataFrame({"unsampled": False}, index=areas)
        weight = cells.weight if var != "p_sample" else np.ones(len(cells.y))
        kinds = (
            (cells.first, True)
            if var == "response_rate"
            else (cells.first & (cells.y == answer), cells.first)
        )
        top, bottom = (cells.by_area(cells.sum(weight * kind)) for kind in kinds)
        if var in ("p", "p_sample", "response_rate"):
            table["direct"] = top / np.where(bottom > 0, bottom, np.nan)
        return table


def sample_of(model: Any, units: Units) -> Sample:
    """Prepared records under a `Multilevel` model."""
    cells = cells_of(units, model.formula, model.neighbours)
    complete, only = cells.first.all(), model.respondents_only
    if only and cells.late.any():
        raise DataError(
            "respondents_only=True says that the file leaves out those who refused, but some of "
            "them were followed up. Add a record for each of the others, and drop the option."
        )
    shifted = "nobody" if model.ignorable or complete else "nonrespondents"
    if only or (only is None and complete and model.overall):
        shifted = "everyone"
    if shifted == "nobody" and model.overall:
        raise DataError(f"overall has no shift to inform, since everyone responded.{IF_LEFT_OUT}")
    overall = model.overall if units.categories is None else None
    if total := cells.total(overall, shifted == "everyone"):
        total.refuse_impossible(IF_LEFT_OUT)
    return Sample(cells, shifted, total)
