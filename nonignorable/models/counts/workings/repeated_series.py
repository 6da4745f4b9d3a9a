"""A table's series as `Repeated` sees them: their effects, likelihood, forecasts and notes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import expit, logit, ndtri

from nonignorable.classical.periods import Panel, by_area_and
from nonignorable.common.errors import listing
from nonignorable.data.columns import label_list
from nonignorable.data.counts import Counts
from nonignorable.models.base import BY_AREA, Values, coordinate
from nonignorable.models.coordinates import attach
from nonignorable.models.parts.anchored import conditional, free_normal
from nonignorable.models.parts.finite import draw_unseen
from nonignorable.numerics.series import log_marginal, working_values

LEAST_PERIODS = {"exchangeable": 2, "trend": 3, "random_walk": 2}
CELL = ("area", "period")
_ROTATED = ("area", "component")


def between_areas(top: Values, several: Any) -> dict[str, Any]:
    """Switch off the variation between areas if there is only one: it would just make a funnel."""
    return {k: v * several if k in ("area_sd", "slope_sd") else v for k, v in top.items()}


class Series:
    """A table by area and period, under one structure of time.

    Attributes
    ----------
    steps
        Each period's time from their mean, in steps of the median gap.
    loadings
        The matrix that turns independent shocks into an area's deviations.
    """

    def __init__(self, counts: Counts, time: str) -> None:
        self.counts, self.time, self.panel = counts, time, Panel(counts)
        times, self.loadings = self.panel.times, np.eye(len(self.panel.times))
        self.steps = (times - times.mean()) / self.panel.step
        self.table = self.panel.grid(counts.positive), self.panel.grid(counts.responded)
        if time == "random_walk":
            walks = np.tri(len(times)) * np.sqrt(np.diff(self.steps, prepend=self.steps[0]))
            self.loadings = walks - walks.mean(axis=0)

    def coords(self) -> dict[str, Any]:
        """The labels of the areas and periods."""
        periods = self.panel.periods
        periods = periods.astype(str) if isinstance(periods, pd.DatetimeIndex) else periods
        return {"area": coordinate(self.counts.areas), "period": coordinate(periods)}

    def index(self) -> pd.MultiIndex:
        """Every area in every period."""
        return by_area_and(self.counts.areas, pd.Index(self.coords()["period"], name="period"))

    def effects(self, top: Values) -> tuple[Any, Any, Any]:
        """Declare each area's normal effects: on its level, on its slope, and by period.

        Each area's shocks are rotated so that its data speak about each one separately. They stay
        independent normals, and the structure of time becomes data rather than graph.
        """
        y, precision = working_values(*self.table)
        root = np.sqrt(precision)
        left, gains, right = np.linalg.svd(root[:, :, None] * self.loadings)
        pm.modelcontext(None).add_coord("component", range(len(self.steps)))

        def rotated(name: str, values: Any) -> Any:
            return pm.Data(name, np.vecmat(root * values, left), dims=_ROTATED)

        def inner(first: Any, second: Any) -> Any:
            return (first * second / (1 + (top["period_sd"] * gain) ** 2)).sum(axis=1)

        gain, ones = pm.Data("gain", gains, dims=_ROTATED), rotated("rotated_ones", 1)
        logits, tilt = rotated("rotated_logits", y), None
        _anchor(top["intercept"], top["area_sd"], inner(ones, ones), inner(ones, logits))
        residual = logits - top["intercept"] * ones
        if self.time == "trend":
            x, variance = rotated("rotated_time", self.steps), top["area_sd"] ** 2
            own = (
                x - (inner(ones, x) * variance / (1 + variance * inner(ones, ones)))[:, None] * ones
            )
            _anchor(top["slope"], top["slope_sd"], inner(own, x), inner(own, residual))
            residual -= top["slope"] * x
            tilt = _normal("slope_raw", top["slope_sd"], inner(own, x), inner(own, residual))
            residual -= tilt[:, None] * x
        lift = _normal("level_raw", top["area_sd"], inner(ones, ones), inner(ones, residual))
        residual -= lift[:, None] * ones
        shocks = _normal("shock_raw", top["period_sd"], gain**2, gain * residual)
        basis = pm.Data("basis", self.loadings @ right.mT, dims=(*CELL, "component"))
        return lift, tilt, (basis * shocks[:, None, :]).sum(axis=2)

    def log_likelihood(self, posterior: xr.Dataset, names: list[str]) -> xr.DataArray:
        """Each area's, with its effects integrated out."""
        draws = np.column_stack([posterior[name].values.ravel() for name in names])
        distinct, back = np.unique(draws, axis=0, return_inverse=True)
        areas, x, loadings = len(self.counts.areas), self.steps, self.loadings
        top = between_areas(dict(zip(names, distinct.T[:, :, None, None], strict=True)), areas > 1)
        means = (top["intercept"] + top.get("slope", 0) * x)[:, 0]
        covariances = top["area_sd"] ** 2 + top["period_sd"] ** 2 * (loadings @ loadings.T)
        covariances += top.get("slope_sd", 0) ** 2 * np.outer(x, x)
        values = log_marginal(*self.table, means, covariances)[back]
        return xr.DataArray(values.reshape(posterior.sizes["chain"], -1, areas), dims=BY_AREA)

    def ahead(self, posterior: xr.Dataset, time: float, rng: np.random.Generator) -> np.ndarray:
        """Draws of `p`, by chain, draw and area, at a time after the last period."""
        centre, spread = posterior["level"].values, posterior["period_sd"].values[..., None]
        steps = (time - self.panel.times[-1]) / self.panel.step
        if self.time == "trend":
            centre = centre + posterior["area_slope"].values * (self.steps[-1] + steps)
        elif self.time == "random_walk":
            centre, spread = logit(posterior["p"].values[..., -1]), spread * np.sqrt(steps)
        return expit(centre + spread * rng.standard_normal(centre.shape))

    def finite_shares(self, p: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
        """`p_sample` and `p_population`, which are `p` itself where the table has no row."""
        cells = (..., *self.panel.cells)
        by_row = draw_unseen(self.counts, p[cells], p[cells], rng)
        shares = {name: p.copy() for name in by_row.drop_vars("nonrespondent_positive")}
        for name, values in shares.items():
            values[cells] = by_row[name].values
        return xr.Dataset({name: (("chain", "draw", *CELL), v) for name, v in shares.items()})

    def notes(self, posterior: xr.Dataset) -> list[str]:
        """What these data cannot teach, and whether the areas moved together."""
        data, panel, notes = self.counts, self.panel, []
        size = panel.grid(data.responded)
        seen = (size > 0).sum(axis=1)
        if (seen > 0).sum() <= 1:
            notes.append(
                "With respondents in at most one area, nothing can be learned about how areas "
                "differ: the priors decide that."
            )
        if seen.max() < LEAST_PERIODS[self.time]:
            notes.append(
                f"No area has respondents in {LEAST_PERIODS[self.time]} periods, so the priors "
                "decide how much an area changes between periods."
            )
        if (gaps := size == 0).any():
            cells = label_list(self.index()[gaps.ravel()])
            notes.append(f"There are no respondents in {cells}: those estimates are predictions.")
        p = posterior["p"].mean(["chain", "draw"]).values
        excess = np.abs((panel.grid(data.positive) - size * p).sum(axis=0))
        # At most one table in a hundred drawn from the model has a period this far out.
        limit = ndtri(1 - 0.005 / len(excess)) * np.sqrt((size * p * (1 - p)).sum(axis=0))
        if (together := excess > limit + 0.5).any():
            notes.append(
                f"The areas moved together in {listing(panel.periods[together])}, but the model "
                "takes their changes to be independent. It smooths part of that shift away, so "
                "estimates there err in one direction."
            )
        return notes


def _normal(name: str, sd: Any, information: Any, score: Any) -> Any:
    """Declare a Normal(0, sd) effect through a variable whose posterior is near Normal(0, 1).

    Centred effects make a funnel in small samples, and non-centred ones in large. Shifting and
    scaling by the data's rough `information` and `score` suits both, and leaves the prior exact.
    """
    narrowing = pt.sqrt(1 + sd**2 * information)
    scale = sd / narrowing
    raw = pm.Normal(name, -scale * score, narrowing, dims=_ROTATED[: score.ndim])
    return scale * (raw + scale * score)


def _anchor(mean: Any, sd: Any, information: Any, score: Any) -> None:
    """Anchor the areas' common `mean`, which few areas leave in a funnel whose width is `sd`."""

    def place(model: pm.Model, standard: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
        if not (prior := free_normal(mean, standard)):
            return {}, 0.0
        kept = 1 / (1 + sd**2 * information)
        centre, scale = conditional(*prior, (score * kept).sum(), (information * kept).sum())
        return {mean.name: centre + scale * standard[mean.name]}, pt.log(scale)

    attach(place)
