"""Poststratification of an outcome with several categories."""

from dataclasses import replace
from typing import Any

import numpy as np

from nonignorable.analysis.population_cells import FAR, PopulationCells, warn_if_stuck
from nonignorable.common.threads import each, pieces
from nonignorable.models.base import Values
from nonignorable.models.by_category import form_of
from nonignorable.models.parts.categories.predictor import CategoryPredictor, softmax
from nonignorable.models.parts.draws import some

_MOST_STEPS, _CLOSE = 40, 1e-5


class PoststratifiedShares(PopulationCells):
    """Each domain's share of each category."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self.form = form = form_of(self.model, self.units)
        outcome = CategoryPredictor.of(self.predictors[0], form.categories)
        self.mixture = replace(form.mixture, outcome=outcome)
        self.counts = np.concatenate([self.left, self.missing])
        self.known = np.column_stack([self.seen(at) for at in range(form.size)])

    def _chances(self, values: Values) -> tuple[np.ndarray, ...]:
        """The shares of the rows and then of the sample's nonrespondents; and the shifted part."""
        rate = self.form.rate(values, self.predictors[-1])
        sampled = softmax(self.form.mixture.missing_log_odds(values)[:, self.missing_cells])
        rows = self.mixture.chances(values, rate)
        rate = np.broadcast_to(rate, rows.shape[:2])
        moving = np.hstack([self.left * (1 - rate), self.missing + 0 * sampled[..., 0]])
        others = softmax(self.mixture.missing_log_odds(values))
        return np.hstack([rows, sampled]), np.hstack([others, sampled]), moving

    def _calibrated(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The chances with the shift moved to match the known totals, and where that failed."""
        form, people = self.form, self.domains.size.sum()
        places, wanted = form.totals.places, form.totals.weights @ values["p"]
        basis = np.eye(form.size)[:, places] if form.move.dims else np.ones((1, 1))
        move = np.zeros((len(wanted), basis.shape[1]))
        for _ in range(_MOST_STEPS):
            more = (move @ basis.T)[:, None] if form.move.dims else move
            chances, others, moving = self._chances(
                {**values, "area_shift": values["area_shift"] + more}
            )
            miss = (wanted - (self.known.sum(axis=0) + self.counts @ chances) / people)[:, places]
            weighted = moving[..., None] * others / people
            slopes = np.einsum("drk,drkj->dkj", weighted, form.move.scores(others, basis))
            step = (np.linalg.pinv(slopes[:, places], rcond=1e-9) @ miss[..., None])[..., 0]
            before = move
            move = (move + step / np.abs(step).max(axis=1, initial=1)[:, None]).clip(-FAR, FAR)
            if np.abs(move - before).max() < _CLOSE:
                break
        return chances, np.abs(move).max(axis=1) >= FAR

    def draw(self, draws: Values, rng: np.random.Generator) -> np.ndarray:
        """By draw, the shares of each domain in turn."""
        calibrates = self.calibrates(draws, self.form.totals)
        stuck: list[bool] = []

        def work(job: tuple[slice, np.random.Generator]) -> np.ndarray:
            values = self.extended(some(draws, job[0]), job[1])
            if calibrates:
                chances, failed = self._calibrated(values)
                stuck.extend(failed)
            else:
                chances = self._chances(values)[0]
            chances = chances / chances.sum(axis=-1, keepdims=True)
            people = self.counts[:, None] * chances
            if self.finite:
                people = job[1].multinomial(self.counts.astype(np.int64), chances)
            totals = np.stack([part @ self.summing for part in np.moveaxis(people, -1, 0)], -1)
            return ((self.known + totals) / self.domains.size[:, None]).reshape(len(totals), -1)

        parts = pieces(len(draws["p"]), len(self.counts) * self.form.size, 50_000)
        shares = np.concatenate(each(work, list(zip(parts, rng.spawn(len(parts)), strict=True))))
        warn_if_stuck(stuck)
        return shares
