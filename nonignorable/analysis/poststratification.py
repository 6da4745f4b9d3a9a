"""Averaging `Multilevel`'s chances over a population's units or cells."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis.population_cells import FAR, PopulationCells, warn_if_stuck
from nonignorable.analysis.poststratified_shares import PoststratifiedShares
from nonignorable.common.threads import each, pieces
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.base import Values
from nonignorable.models.parts.draws import some
from nonignorable.models.parts.predictor import expit
from nonignorable.models.parts.shift import Mixture


def poststratify(
    fit: Fit, table: Any, by: Any, count: str | None, draws: Values, prob: float, rng: Any
) -> pd.DataFrame:
    """`predict_mean`, for a fit of `Multilevel`."""
    categories = fit.data.categories
    kind = Poststratified if categories is None else PoststratifiedShares
    cells = kind(fit.model, fit.data, table, by, count)
    codes = np.array([1]) if categories is None else np.arange(len(categories))
    shares = cells.draw(draws, rng)
    summary = summarise(shares, pd.RangeIndex(shares.shape[1]), prob, "eti")
    found = cells.domains.table(
        summary,
        lambda y, weight: np.average(y[:, None] == codes, axis=0, weights=weight),
        {} if categories is None else {"category": categories.to_numpy()},
    )
    warn_if_failed(fit.diagnostics)
    return found.assign(
        unsampled_levels=cells.unsampled_levels().repeat(len(codes)),
        diagnostics_ok=fit.diagnostics.ok,
    )


class Poststratified(PopulationCells):
    """Each domain's share of positives."""

    def draw(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        """Each domain's share of positives, by draw."""
        sample, calibrates, stuck = self.sample, self.calibrates(draws, self.sample.total), []
        counts, known = np.concatenate([self.left, self.missing]), self.seen(1)

        def work(job: tuple[slice, np.random.Generator]) -> np.ndarray:
            values = self.extended(some(draws, job[0]), job[1])
            seen, missed, odds = sample.mixture(values, *self.predictors)
            others = sample.missing_log_odds(values, self.missing_cells)
            if sample.shifted != "nobody":
                odds = odds + values["area_shift"][:, self.domains.row_area]
            move: Any = 0.0
            if calibrates:
                assert sample.total
                weights = np.hstack(
                    [*np.broadcast_to(missed * self.left, odds.shape), self.missing + 0 * others]
                )
                whole = Mixture(
                    known.sum() + seen @ self.left, weights.T, np.hstack([*odds, others]).T
                )
                move = whole.reaching(values["p"] @ sample.total.weights * self.domains.size.sum())
                stuck.extend(np.abs(move) > FAR)
                move = move.clip(-FAR, FAR)[:, None]
            chances = np.hstack([Mixture(seen, missed, odds).at(move), expit(others + move)]).clip(
                0, 1
            )
            positives = (
                job[1].binomial(counts.astype(np.int64), chances)
                if self.finite
                else counts * chances
            )
            return (known + positives @ self.summing) / self.domains.size

        parts = pieces(len(draws["p"]), len(counts), 50_000)
        shares = np.concatenate(each(work, list(zip(parts, rng.spawn(len(parts)), strict=True))))
        warn_if_stuck(stuck)
        return shares
