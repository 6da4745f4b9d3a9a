"""`sensitivity` and `tipping_points` for an outcome with several categories."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from nonignorable.data import access
from nonignorable.data.categories import Picked, contrast, crossed
from nonignorable.data.units import Units
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.by_category import form_of
from nonignorable.models.parts.categories.predictor import softmax
from nonignorable.models.parts.draws import flatten

# Crossings are interpolated between these shifts. At the last, one category has all the missing.
_STEPS = np.r_[np.arange(0.25, 2, 0.25), np.arange(2, 6, 0.5), 6, 7, 8, 10, 13, 18, 60]
_GRID = np.r_[-_STEPS[::-1], 0, _STEPS]


class Varied:
    """A fit whose shift is moved in favour of `category`, against `over` or else all the rest."""

    def __init__(self, fit: Fit, category: Picked, over: Picked) -> None:
        self.fit, self.form = fit, form_of(fit.model, fit.data)
        self.posterior, self.ordered = all_draws(fit.idata), not self.form.move.dims
        self.signs = None
        if not (self.ordered and category is None and over is None):
            self.signs = contrast(self.form.categories, category, over)

    def step(self) -> Any:
        """The model's shift, for a shift of one."""
        if self.signs is None or self.ordered:
            return 1.0
        return (self.signs - self.signs.mean()) / np.ptp(self.signs)

    def chosen(self, shares: np.ndarray) -> np.ndarray:
        """What was asked for, by area, of shares by area and category."""
        if self.signs is None:
            return shares.reshape(*shares.shape[:-2], -1)
        return shares @ self.signs

    def at(self, shift: float, var: str = "p") -> np.ndarray:
        """Draws of what was asked for."""
        fit, posterior = self.fit, self.posterior
        by_area = posterior["area_shift"] - posterior["shift"]
        moved = posterior.assign(area_shift=by_area + shift * self.step())
        for name, values in self.form.following(flatten(moved)).items():
            moved[name] = moved[name].copy(data=values.reshape(moved[name].shape))
        if var != "p":
            moved = self.form.derive(moved, np.random.default_rng(fit.settings["seed"]))
        return self.chosen(flatten(moved[[var]])[var])

    def plug_in(self, shifts: np.ndarray) -> np.ndarray:
        """The same from each area's own counts alone, by shift."""
        data = self.fit.data
        if isinstance(data, Units):
            first = data.responded & (True if data.followed_up is None else ~data.followed_up)
            weight = np.ones(len(data)) if data.weight is None else data.weight
            kinds = [True, *(first & (data.outcome == at) for at in range(self.form.size))]
            sampled, *columns = (np.bincount(access.codes(data), weight * k) for k in kinds)
            answers = np.column_stack(columns)
        else:
            sampled, answers = access.exact(data).sampled, access.exact(data).answers
        with np.errstate(divide="ignore", invalid="ignore"):
            odds, rate = np.log(answers), (answers.sum(axis=1) / sampled)[:, None]
            rate = rate * ("response_rate" in self.posterior)  # Or the shift moves everyone.
            others = [softmax(self.form.move(odds, shift * self.step())) for shift in shifts]
            return self.chosen(rate * softmax(odds) + (1 - rate) * np.array(others))

    def curves(self, shifts: np.ndarray, var: str, prob: float) -> list[pd.DataFrame]:
        """The table of `sensitivity` at each shift."""
        areas = self.fit.data.areas
        rows = crossed(areas, self.form.categories) if self.signs is None else areas
        tables = [summarise(self.at(shift, var), rows, prob, "eti") for shift in shifts]
        for table, own in zip(tables, self.plug_in(shifts), strict=True):
            table.insert(0, "plug_in", own)
        return tables

    def tipping_points(self, threshold: float, prob: float) -> pd.DataFrame:
        """The table of `tipping_points`."""
        signs = contrast(self.form.categories, None, None) if self.signs is None else self.signs
        steps = np.diff(signs)
        if self.ordered and steps.min() < 0 < steps.max():
            raise ValueError(
                "One ordered shift can raise this and then lower it again, so it has no single "
                "tipping point. Ask about an end of the scale, or fit without ordered=True."
            )
        way = -1 if self.ordered and steps.min() < 0 else 1
        # A quantile's curve has kinks and each draw's has none, so the draws are interpolated.
        before = self.at(way * _GRID[0]) - threshold
        means, crossings = [before.mean(axis=0)], np.where(before >= 0, -np.inf, np.inf)
        slope, earlier = 0 * before, -np.inf
        for low, high in pairwise(_GRID):
            after = self.at(way * high) - threshold
            new = (crossings == np.inf) & (after > 0)
            last, slope = slope, (after - before) / (high - low)
            step, bend = -before[new] / slope[new], (1 - last[new] / slope[new]) / (high - earlier)
            step += bend * step * (high - low - step)  # From a line to a parabola.
            crossings[new], earlier = low + step.clip(0, high - low), low
            means.append((before := after).mean(axis=0))
        tails = [(1 - prob) / 2, (1 + prob) / 2]
        lower, upper = np.quantile(way * crossings, tails, axis=0, method="nearest")
        columns = {
            "estimate": means[len(_STEPS)] + threshold,
            "shift": way * _crossing(np.array(means)),
            "lower": lower,
            "upper": upper,
            "plug_in": way * _crossing(self.plug_in(way * _GRID) - threshold),
        }
        return pd.DataFrame(columns, self.fit.data.areas)


def _crossing(excess: np.ndarray) -> np.ndarray:
    """Where each column, which rises along the grid, passes zero."""
    found = np.select([excess[0] >= 0, excess[-1] <= 0], [-np.inf, np.inf], np.nan)
    for at in np.flatnonzero((excess[0] < 0) & (excess[-1] > 0)):
        found[at] = PchipInterpolator(_GRID, excess[:, at]).roots(extrapolate=False)[0]
    return found
