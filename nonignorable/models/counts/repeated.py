"""A survey repeated over time, with strength borrowed across periods and across areas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import expit, logit, ndtri

from nonignorable.classical.direct import direct
from nonignorable.classical.periods import Panel, by_area_and
from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data import access
from nonignorable.data.columns import label_list
from nonignorable.data.counts import Counts
from nonignorable.models.base import BY_AREA, Fitting, Model, Simulation, Values, coordinate
from nonignorable.models.parts.finite import draw_unseen
from nonignorable.models.priors import Prior
from nonignorable.numerics.series import log_marginal, working_values

_LEAST_PERIODS = {"exchangeable": 2, "trend": 3, "random_walk": 2}
_CELL = ("area", "period")
_ROTATED = ("area", "component")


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
    assumption = "Within an area and period, those who did not respond are like those who did."

    def __post_init__(self) -> None:
        if not isinstance(self.time, str) or self.time not in _LEAST_PERIODS:
            raise ValueError(unknown("time structure", self.time, _LEAST_PERIODS))
        super().__post_init__()

    def _fitting(self, data: Any) -> Fitting:
        # Two areas leave the intercept in a funnel whose width is area_sd.
        two = len(np.unique(Panel(data).cells[0][data.responded > 0])) == 2
        nuts = {"target_accept": 0.99, "thin": 2} if two else {"target_accept": 0.95}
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
        periods, least = Panel(counts).periods, _LEAST_PERIODS[self.time]
        if len(periods) < least:
            raise DataError(
                f"Repeated(time={self.time!r}) needs at least {least} periods, but the table has "
                f"only {listing(periods)}. "
                + ("Use Ignorable." if len(periods) == 1 else "Use time='exchangeable'.")
            )
        return counts

    def _loadings(self, panel: Panel) -> np.ndarray:
        """The matrix that turns independent shocks into an area's deviations."""
        if self.time != "random_walk":
            return np.eye(len(panel.times))
        gaps = np.diff(panel.times, prepend=panel.times[0]) / panel.step
        walks = np.tri(len(gaps)) * np.sqrt(gaps)
        return walks - walks.mean(axis=0)

    def build(self, data: Any) -> pm.Model:
        counts = self.prepare(data)
        panel = Panel(counts)
        positive, size = panel.grid(counts.positive), panel.grid(counts.responded)
        # Rotate each area's shocks so that its data speak about each one separately. The shocks
        # stay independent normals, and the time structure becomes data rather than graph.
        y, precision = working_values(positive, size)
        root, loadings = np.sqrt(precision), self._loadings(panel)
        left, gains, right = np.linalg.svd(root[:, :, None] * loadings)

        def rotated(name: str, values: Any) -> Any:
            return pm.Data(name, np.vecmat(root * values, left), dims=_ROTATED)

        with pm.Model(coords=_coords(counts, panel) | {"component": range(len(loadings))}) as model:
            top = {name: prior.variable(name) for name, prior in self.priors.items()}
            top = _between_areas(top, pm.Data("several_areas", float(len(counts.areas) > 1)))
            gain, ones = pm.Data("gain", gains, dims=_ROTATED), rotated("rotated_ones", 1)
            residual = rotated("rotated_logits", y) - top["intercept"] * ones
            weight = 1 / (1 + (top["period_sd"] * gain) ** 2)

            def inner(first: Any, second: Any) -> Any:
                return (weight * first * second).sum(axis=1)

            line = 0
            if self.time == "trend":
                x = rotated("rotated_time", _steps(panel, panel.times))
                residual -= top["slope"] * x
                variance = top["area_sd"] ** 2
                overlap = inner(ones, x) * variance / (1 + variance * inner(ones, ones))
                own = x - overlap[:, None] * ones
                tilt = _normal("slope_raw", top["slope_sd"], inner(own, x), inner(own, residual))
                residual -= tilt[:, None] * x
                slope = pm.Deterministic("area_slope", top["slope"] + tilt, dims="area")
                line = slope[:, None] * pm.Data("time", _steps(panel, panel.times), dims="period")
            lift = _normal("level_raw", top["area_sd"], inner(ones, ones), inner(ones, residual))
            residual -= lift[:, None] * ones
            level = pm.Deterministic("level", top["intercept"] + lift, dims="area")
            shocks = _normal("shock_raw", top["period_sd"], gain**2, gain * residual)
            basis = pm.Data("basis", loadings @ right.mT, dims=(*_CELL, "component"))
            log_odds = level[:, None] + line + (basis * shocks[:, None, :]).sum(axis=2)

            pm.Deterministic("p", pt.sigmoid(log_odds), dims=_CELL)
            pm.Binomial(
                "positive",
                n=pm.Data("responded", size, dims=_CELL),
                logit_p=log_odds,
                observed=pm.Data("observed_positive", positive, dims=_CELL),
                dims=_CELL,
            )
        return model

    def derive(self, data: Any, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        p = posterior["p"].values
        return _finite_shares(data, p, rng)

    def log_likelihood(self, data: Any, posterior: xr.Dataset) -> xr.DataArray:
        panel = Panel(data)
        draws = np.column_stack([posterior[name].values.ravel() for name in self.priors])
        distinct, back = np.unique(draws, axis=0, return_inverse=True)
        top = dict(zip(self.priors, distinct.T[:, :, None, None], strict=True))
        top = _between_areas(top, len(data.areas) > 1)
        x, loadings = _steps(panel, panel.times), self._loadings(panel)
        means = (top["intercept"] + top.get("slope", 0) * x)[:, 0]
        covariances = top["area_sd"] ** 2 + top["period_sd"] ** 2 * (loadings @ loadings.T)
        covariances += top.get("slope_sd", 0) ** 2 * np.outer(x, x)
        table = panel.grid(data.positive), panel.grid(data.responded)
        values = log_marginal(*table, means, covariances)[back]
        shape = posterior.sizes["chain"], -1, len(data.areas)
        return xr.DataArray(values.reshape(shape), dims=BY_AREA)

    def _scores(self) -> str:
        return "each area's series of positive counts, given the numbers who responded"

    def _ahead(
        self, panel: Panel, posterior: xr.Dataset, time: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws of `p`, by chain, draw and area, at a time after the last period."""
        centre, spread = posterior["level"].values, posterior["period_sd"].values[..., None]
        if self.time == "trend":
            centre = centre + posterior["area_slope"].values * _steps(panel, time)
        elif self.time == "random_walk":
            centre = logit(posterior["p"].values[..., -1])
            spread = spread * np.sqrt((time - panel.times[-1]) / panel.step)
        return expit(centre + spread * rng.standard_normal(centre.shape))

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
            design = Counts(table, responded=None, period="period")
        counts = self.prepare(design)
        panel = Panel(counts)
        drawn = self._draw_hyperparameters(hyperparameters, rng)
        top = _between_areas(drawn, len(counts.areas) > 1)
        own = {"level": rng.normal(top["intercept"], top["area_sd"], len(counts.areas))}
        shocks = rng.normal(0, top["period_sd"], panel.shape)
        log_odds = own["level"][:, None] + shocks @ self._loadings(panel).T
        if self.time == "trend":
            own["area_slope"] = rng.normal(top["slope"], top["slope_sd"], len(counts.areas))
            log_odds += np.outer(own["area_slope"], _steps(panel, panel.times))
        p = expit(log_odds)
        positive = rng.binomial(counts.responded, p[panel.cells])
        plain = access.without_roles(counts, "followed_up", "followed_up_positive")
        data = access.with_counts(plain, positive=positive)
        truth = _finite_shares(data, p[None, None], rng).squeeze(["chain", "draw"])
        truth = truth.assign({**drawn, "p": (_CELL, p)} | {k: ("area", v) for k, v in own.items()})
        return Simulation(data, truth.assign_coords(_coords(counts, panel)))

    def notes(self, data: Any, posterior: xr.Dataset) -> list[str]:
        panel, notes = Panel(data), []
        size = panel.grid(data.responded)
        seen = (size > 0).sum(axis=1)
        if (seen > 0).sum() <= 1:
            notes.append(
                "With respondents in at most one area, nothing can be learned about how areas "
                "differ: the priors decide that."
            )
        if seen.max() < _LEAST_PERIODS[self.time]:
            notes.append(
                f"No area has respondents in {_LEAST_PERIODS[self.time]} periods, so the priors "
                "decide how much an area changes between periods."
            )
        if (gaps := size == 0).any():
            cells = label_list(_index(data, panel)[gaps.ravel()])
            notes.append(f"There are no respondents in {cells}: those estimates are predictions.")
        if data.followed_up is not None and data.followed_up.any():
            notes.append(
                "Repeated does not learn from the follow-up: its answers are only counted as "
                "known in p_sample and p_population."
            )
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

    def _context(self, data: Any, posterior: xr.Dataset, var: str) -> pd.DataFrame:
        panel = Panel(data)
        unsampled = panel.grid(data.sampled).ravel() == 0
        table = pd.DataFrame({"unsampled": unsampled}, index=_index(data, panel))
        if var in ("p", "p_sample", "p_population"):
            shares = direct(data)["estimate"].to_numpy()
            table["direct"] = panel.grid(shares, np.nan).ravel()
        return table


def _normal(name: str, sd: Any, information: Any, score: Any) -> Any:
    """Declare a Normal(0, sd) effect through a variable whose posterior is near Normal(0, 1).

    Centred effects make a funnel in small samples, and non-centred ones in large. Shifting and
    scaling by the data's rough `information` and `score` suits both, and leaves the prior exact.
    """
    narrowing = pt.sqrt(1 + sd**2 * information)
    scale = sd / narrowing
    raw = pm.Normal(name, -scale * score, narrowing, dims=_ROTATED[: score.ndim])
    return scale * (raw + scale * score)


def _between_areas(top: Values, several: Any) -> dict[str, Any]:
    """Switch off the variation between areas if there is only one: it would just make a funnel."""
    return {k: v * several if k in ("area_sd", "slope_sd") else v for k, v in top.items()}


def _steps(panel: Panel, times: Any) -> Any:
    return (times - panel.times.mean()) / panel.step


def _coords(counts: Counts, panel: Panel) -> dict[str, Any]:
    periods = panel.periods
    dated = isinstance(periods, pd.DatetimeIndex)
    return {
        "area": coordinate(counts.areas),
        "period": coordinate(periods.astype(str) if dated else periods),
    }


def _index(counts: Counts, panel: Panel) -> pd.MultiIndex:
    return by_area_and(counts.areas, pd.Index(_coords(counts, panel)["period"], name="period"))


def _finite_shares(counts: Counts, p: np.ndarray, rng: np.random.Generator) -> xr.Dataset:
    """`p_sample` and `p_population`, which are `p` itself where the table has no row."""
    cells = (..., *Panel(counts).cells)
    by_row = draw_unseen(counts, p[cells], p[cells], rng).drop_vars("nonrespondent_positive")
    shares = {name: p.copy() for name in by_row}
    for name, values in shares.items():
        values[cells] = by_row[name].values
    return xr.Dataset({name: (("chain", "draw", *_CELL), v) for name, v in shares.items()})
