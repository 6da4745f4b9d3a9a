"""A survey repeated over time, with strength borrowed across periods and across areas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import expit, logit

from nonignorable.classical.direct import direct
from nonignorable.classical.periods import Panel
from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data import access
from nonignorable.data.counts import Counts
from nonignorable.models.base import Fitting, Model, Simulation, Values
from nonignorable.models.counts.workings.repeated_series import (
    CELL,
    LEAST_PERIODS,
    Series,
    between_areas,
)
from nonignorable.models.counts.workings.table import unused_follow_up
from nonignorable.models.priors import Prior


@dataclass(frozen=True)
class Repeated(Model):
    """Rao and Shimizu's hierarchy of periods, on the logit scale and pooled across areas.

    In area a and period t::

        positive[a, t] ~ Binomial(responded[a, t], p[a, t])
        level[a] ~ Normal(intercept, area_sd)
        logit p[a, t] = level[a] + deviation[a, t]

    where the deviations follow `time`:

    - ``"exchangeable"``: each is Normal(0, period_sd).
    - ``"trend"``: each is Normal(area_slope[a] * t, period_sd), with
      area_slope[a] ~ Normal(slope, slope_sd).
    - ``"random_walk"``: the change over a gap of g steps is Normal(0, period_sd * sqrt(g)), and
      an area's deviations average zero.

    Time counts from the mean of the periods, in steps of the median gap between them. In a table
    of one area, its level and slope are `intercept` and `slope` themselves. Within an area and
    period, those who did not respond are assumed to be like those who did.

    Parameters
    ----------
    time
        How an area's periods are related.
    priors
        By default ``intercept`` is Normal(0, 2.5) and ``slope`` Normal(0, 0.5). ``area_sd``,
        ``period_sd`` and ``slope_sd`` are half-normal with scales 1, 0.5 and 0.25.

    References
    ----------
    Rao and Shimizu, "Combining estimates from surveys", sections 4 to 6.

    Examples
    --------
    >>> import nonignorable as ni
    >>> fit = ni.fit(ni.models.Repeated(), ni.datasets.hospitals("mds"), seed=1)
    >>> print(fit.summary().loc[(1, 1986), "mean"].round(2))
    0.13
    """

    time: str = "exchangeable"

    name = "repeated"
    source = "Rao and Shimizu; the logit scale, pooling of areas and random walk are ours"
    use = "Use it for a survey repeated over several periods, and to forecast the next."
    assumption = "Within an area and period, those who did not respond are like those who did."

    def __post_init__(self) -> None:
        if not isinstance(self.time, str) or self.time not in LEAST_PERIODS:
            raise ValueError(unknown("time structure", self.time, LEAST_PERIODS))
        super().__post_init__()

    def _fitting(self, data: Any) -> Fitting:
        nuts = {"target_accept": 0.95}
        pooled = (data.positive.sum() + 0.5) / (data.responded.sum() + 1)
        start = {"intercept": logit(pooled), "area_sd": 0.5, "period_sd": 0.15, "slope_sd": 0.05}
        return Fitting(sampler=self.default_sampler, nuts=nuts, laplace=True, start=start)

    def default_priors(self) -> dict[str, Prior]:
        priors = {
            "intercept": Prior("Normal", mu=0, sigma=2.5),
            "area_sd": Prior("HalfNormal", sigma=1),
            "period_sd": Prior("HalfNormal", sigma=0.5),
        }
        if self.time == "trend":
            priors["slope"] = Prior("Normal", mu=0, sigma=0.5)
            priors["slope_sd"] = Prior("HalfNormal", sigma=0.25)
        return priors

    def prepare(self, data: Any) -> Counts:
        counts = super().prepare(data)
        periods, least = Panel(counts).periods, LEAST_PERIODS[self.time]
        if len(periods) < least:
            raise DataError(
                f"Repeated(time={self.time!r}) needs at least {least} periods, but the table has "
                f"only {listing(periods)}. "
                + ("Use Ignorable." if len(periods) == 1 else "Use time='exchangeable'.")
            )
        return counts

    def build(self, data: Any) -> pm.Model:
        series = Series(self.prepare(data), self.time)
        positive, responded = series.table
        with pm.Model(coords=series.coords()) as model:
            top = {name: prior.variable(name) for name, prior in self.priors.items()}
            top = between_areas(top, pm.Data("several_areas", float(len(positive) > 1)))
            on_level, on_slope, by_period = series.effects(top)
            level = pm.Deterministic("level", top["intercept"] + on_level, dims="area")
            log_odds = level[:, None] + by_period
            if self.time == "trend":
                slope = pm.Deterministic("area_slope", top["slope"] + on_slope, dims="area")
                log_odds += slope[:, None] * pm.Data("time", series.steps, dims="period")
            pm.Deterministic("p", pt.sigmoid(log_odds), dims=CELL)
            size = pm.Data("responded", responded, dims=CELL)
            seen = pm.Data("observed_positive", positive, dims=CELL)
            pm.Binomial("positive", size, logit_p=log_odds, observed=seen, dims=CELL)
        return model

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return Series(data, self.time).finite_shares(posterior["p"].values, rng)

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        return Series(data, self.time).log_likelihood(posterior, list(self.priors))

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        return Series(data, self.time).notes(posterior) + unused_follow_up(data, self)

    def simulate(
        self, design: Any, *, hyperparameters: Values | None = None, seed: Any = None
    ) -> Simulation:
        """Draw synthetic counts, and any hyperparameters not given.

        `design` holds sample sizes, with a row for each area and a column for each period; or it
        is a table whose areas, periods, sizes and numbers responding are to be kept.
        """
        rng = np.random.default_rng(seed)
        if isinstance(design, list | tuple | np.ndarray):
            if np.ndim(design) != 2:
                raise DataError("Give sample sizes with a row for each area, a column per period.")
            area, period = 1 + np.indices(np.shape(design)).reshape(2, -1)
            table = {"area": area, "period": period, "sampled": np.ravel(design), "positive": 0}
            design = Counts(table, responded=None, period="period", keep_total=True)
        counts = self.prepare(design)
        series, panel = Series(counts, self.time), Panel(counts)
        drawn = self._draw_hyperparameters(hyperparameters, rng)
        top = between_areas(drawn, len(counts.areas) > 1)
        own = {"level": rng.normal(top["intercept"], top["area_sd"], len(counts.areas))}
        shocks = rng.normal(0, top["period_sd"], panel.shape)
        log_odds = own["level"][:, None] + shocks @ series.loadings.T
        if self.time == "trend":
            own["area_slope"] = rng.normal(top["slope"], top["slope_sd"], len(counts.areas))
            log_odds += np.outer(own["area_slope"], series.steps)
        p = expit(log_odds)
        positive = rng.binomial(counts.responded, p[panel.cells])
        plain = access.without_roles(counts, "followed_up", "followed_up_positive")
        data = access.with_counts(plain, positive=positive)
        truth = Series(data, self.time).finite_shares(p[None, None], rng).squeeze(["chain", "draw"])
        truth = truth.assign({**drawn, "p": (CELL, p)} | {k: ("area", v) for k, v in own.items()})
        return Simulation(data, truth.assign_coords(series.coords()))

    def _scores(self) -> str:
        return "each area's series of positive counts, given the numbers who responded"

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        panel = Panel(data)
        unsampled = panel.grid(data.sampled).ravel() == 0
        table = pd.DataFrame({"unsampled": unsampled}, index=Series(data, self.time).index())
        if var in ("p", "p_sample", "p_population"):
            shares = direct(data)["estimate"].to_numpy()
            table["direct"] = panel.grid(shares, np.nan).ravel()
        return table
