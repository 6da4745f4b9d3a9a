"""Percentiles, means and shares of a continuous outcome in a finite population."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.analysis import _finite
from nonignorable.analysis.by_area import check_fit
from nonignorable.analysis.population import Area, Population
from nonignorable.analysis.poststratification import poststratify
from nonignorable.common.arguments import check_prob, finite_numbers, whole_number
from nonignorable.common.threads import each, pieces, using_cores
from nonignorable.data.units import Units
from nonignorable.inference.diagnostics import warn_if_failed
from nonignorable.inference.idata import all_draws
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise
from nonignorable.models.parts.draws import some
from nonignorable.models.records.continuous import transform
from nonignorable.models.records.continuous.base import UnitModel, setup_of
from nonignorable.models.records.continuous.kernel_density import Errors
from nonignorable.models.records.continuous.setup import flatten
from nonignorable.models.records.multilevel import Multilevel

type Cells = tuple[np.ndarray, np.ndarray]
type Statistic = Callable[[Area, np.ndarray, Cells, Errors, np.random.Generator], np.ndarray]
"""From an area, and by draw its sampled values, its cells' means and spreads, and its errors'
distribution, to the statistic by draw, domain and target."""


def predict_quantiles(
    fit: Fit,
    population: Any,
    probs: float | Sequence[float] = 0.5,
    *,
    by: str | Sequence[str] | None = None,
    count: str | None = None,
    prob: float = 0.95,
    draws: int | None = None,
    seed: int | None = None,
    cores: int | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict percentiles of the outcome in each area, or in each domain within it.

    Among N units, the percentile at probability p is the value whose rank is the whole number
    nearest to p * N. Respondents keep their values, and everyone else is predicted.

    Parameters
    ----------
    fit
        A fit of `SplineSelection` or `RobustPropensity`.
    population
        A frame of units, or of cells with a `count`, that includes the sampled units. It has the
        sample's area columns, the covariates of the outcome's formula, and the `by` columns.
    probs
        Probabilities from 0 to 1, such as ``[0.85, 0.95]``.
    by
        Columns, of both the sample and the population, that divide each area into domains.
    count
        The population's column of counts, if its rows are cells.
    prob
        The probability of the equal-tailed intervals. The percentiles are chosen by `probs`.
    draws
        The most posterior draws to use, evenly spaced. By default, all.
    seed
        By default the fit's, so that a fit always gives the same predictions.
    cores
        The most cores to use. It does not affect the result.
    level
        An older name for `prob`.

    Returns
    -------
    pandas.DataFrame
        A row for each domain with anyone in it and each probability: the area, the `by` columns,
        ``prob``, the posterior ``mean`` and ``sd``, the interval ``lower`` to ``upper``, ``cv``,
        ``direct`` (the weighted quantile of the domain's own respondents), how many ``responded``,
        were ``sampled`` and are in the ``population``, ``unsampled`` (nobody in the domain was
        sampled), and ``diagnostics_ok``.
    """
    wanted = check_probs(probs)
    job = _Prediction(fit, population, by, count, interval_prob(prob, level), draws, seed, cores)
    rising, size = np.unique(wanted), job.population.size[:, None]
    # The nudge lets a product such as 0.35 * 10 round as the half that it is.
    ranks = np.clip(np.floor(rising * size * (1 + 1e-15) + 0.5), 1, size).astype(np.int64)

    def statistic(
        area: Area, known: np.ndarray, cells: Cells, errors: Errors, rng: np.random.Generator
    ) -> np.ndarray:
        for first, last in pairwise(area.unit_bounds):
            known[:, first:last].sort(axis=1)
        others = (*cells, area.counts, area.cell_bounds)
        drawn = _finite.order_statistics(
            known, area.unit_bounds, *others, errors, ranks[area.domains], rng
        )
        return job.on_own_scale(drawn, area)[..., np.searchsorted(rising, wanted)]

    def direct(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        order = np.argsort(values)
        below = np.cumsum(weight[order])
        return values[order][np.searchsorted(below, wanted * below[-1] * (1 - 1e-12))]

    return job.table(statistic, direct, {"prob": wanted})


def predict_mean(
    fit: Fit,
    population: Any,
    *,
    by: str | Sequence[str] | None = None,
    count: str | None = None,
    prob: float = 0.95,
    draws: int | None = None,
    seed: int | None = None,
    cores: int | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict the outcome's mean, on its own scale, in each area or domain.

    The arguments and the result are those of `predict_quantiles`, without the probabilities.

    For a fit of `Multilevel` this is poststratification, and the mean is the share of positives,
    or of each category in turn.
    The population has the formula's columns, any period, and the clusters if they are known. Counts
    that are not all whole are taken for weights. The column ``unsampled_levels`` marks domains with
    people in a level of a ``(1|group)`` that was not sampled. If the model has `overall`, the
    shift is moved in each draw so that this population matches it.
    """
    check_fit(fit)
    if isinstance(fit.model, Multilevel):
        kept, rng = _draws(fit, draws, seed, cores)
        prob = interval_prob(prob, level)
        with using_cores(cores):
            return poststratify(fit, population, () if by is None else by, count, kept, prob, rng)
    job = _Prediction(fit, population, by, count, interval_prob(prob, level), draws, seed, cores)
    power = job.layout.power

    def statistic(
        area: Area, known: np.ndarray, cells: Cells, errors: Errors, rng: np.random.Generator
    ) -> np.ndarray:
        others = (*cells, area.counts, area.cell_bounds)
        total = _finite.totals(*others, errors, np.nan if power is None else power, rng)
        total += _domain_sums(transform.backward(known, power), area.unit_bounds)
        return (total / job.population.size[area.domains])[..., None]

    return job.table(statistic, lambda values, weight: np.average(values, weights=weight), {})


def predict_share(
    fit: Fit,
    population: Any,
    threshold: float | Sequence[float],
    *,
    by: str | Sequence[str] | None = None,
    count: str | None = None,
    prob: float = 0.95,
    draws: int | None = None,
    seed: int | None = None,
    cores: int | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict the share of each area or domain whose outcome is strictly above a threshold.

    `threshold` is one number or several, on the outcome's own scale. The other arguments and the
    result are those of `predict_quantiles`, with ``threshold`` in place of ``prob``.
    """
    wanted = finite_numbers("threshold", threshold)
    job = _Prediction(fit, population, by, count, interval_prob(prob, level), draws, seed, cores)
    rising, layout = np.unique(wanted), job.layout
    cuts = layout.forward(rising) + layout.tolerance
    if layout.power is not None:
        cuts[rising <= 0] = -np.inf

    def statistic(
        area: Area, known: np.ndarray, cells: Cells, errors: Errors, rng: np.random.Generator
    ) -> np.ndarray:
        totals, above, before = [], area.counts, np.ones(cells[0].shape)
        for cut in cuts:
            chance = _finite.chances_above(*cells, errors, cut)
            above = rng.binomial(above, np.minimum(chance / np.maximum(before, 1e-300), 1))
            sampled = _domain_sums(known > cut, area.unit_bounds)
            totals.append(sampled + _domain_sums(above, area.cell_bounds))
            before = chance
        shares = np.stack(totals, axis=-1) / job.population.size[area.domains, None]
        return shares[..., np.searchsorted(rising, wanted)]

    def direct(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return (values > wanted[:, None]) @ weight / weight.sum()

    return job.table(statistic, direct, {"threshold": wanted})


def check_probs(probs: Any) -> np.ndarray:
    """Refuse what are not probabilities."""
    wanted = finite_numbers("probs", probs)
    if ((wanted < 0) | (wanted > 1)).any():
        raise ValueError(f"probs must lie from 0 to 1, as 0.85 for the 85th percentile: {probs!r}.")
    return wanted


def interval_prob(prob: float, level: float) -> float:
    """The intervals' probability, under whichever of its two names it was given."""
    check_prob(prob)
    check_prob(level, "level")
    if len({prob, level, 0.95}) == 3:
        raise ValueError(f"level is an older name for prob. Give one, not {level} and {prob}.")
    return prob if level == 0.95 else level


def _draws(
    fit: Fit, most: int | None, seed: int | None, cores: int | None
) -> tuple[dict[str, np.ndarray], np.random.Generator]:
    """Evenly spaced draws, and a stream apart from those that made them."""
    for name, value, least in (("draws", most, 2), ("seed", seed, 0), ("cores", cores, 1)):
        if value is not None:
            whole_number(name, value, least)
    posterior = all_draws(fit.idata)
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    size = min(most or total, total)
    rng = np.random.default_rng([fit.settings["seed"] if seed is None else seed, 1])
    return some(flatten(posterior), np.arange(size) * total // size), rng


def _domain_sums(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.column_stack([part.sum(axis=1) for part in np.split(values, bounds[1:-1], axis=1)])


class _Prediction:
    """A fit's draws beside a population, worked through one area at a time."""

    def __init__(
        self,
        fit: Fit,
        population: Any,
        by: str | Sequence[str] | None,
        count: str | None,
        prob: float,
        draws: int | None,
        seed: int | None,
        cores: int | None,
    ) -> None:
        check_fit(fit)
        if not (isinstance(fit.model, UnitModel) and isinstance(fit.data, Units)):
            raise ValueError(
                f"{type(fit.model).__name__} does not model a continuous outcome of each person. "
                "Fit SplineSelection or RobustPropensity to unit records. To poststratify a yes/no "
                "outcome, fit Multilevel and use predict_mean."
            )
        self.draws, self.rng = _draws(fit, draws, seed, cores)
        self.fit, self.units, self.setup = fit, fit.data, setup_of(fit.model, fit.data)
        self.prob, self.cores, self.layout = prob, cores, self.setup.layout
        by = () if by is None else by
        self.population = Population(population, self.units, self.layout.outcome, by, count)
        self.count = len(self.draws["coefficient"])

    def on_own_scale(self, values: np.ndarray, area: Area) -> np.ndarray:
        """Undo the transformation, giving back exactly any value that was observed."""
        own = transform.backward(values, self.layout.power)
        seen = area.units[self.units.responded[area.units]]
        if not seen.size:
            return own
        seen, reach = seen[np.argsort(self.layout.records.y[seen])], self.layout.tolerance
        y = self.layout.records.y[seen]
        nearest = np.searchsorted(y, values - reach).clip(max=len(y) - 1)
        return np.where(
            np.abs(y[nearest] - values) <= reach, self.units.outcome[seen[nearest]], own
        )

    def table(
        self,
        statistic: Statistic,
        direct: Callable[[np.ndarray, np.ndarray], Any],
        targets: dict[str, np.ndarray],
    ) -> pd.DataFrame:
        """Draw the statistic everywhere, and summarise it beside the direct estimate."""
        population, areas = self.population, self.population.areas()

        def work(job: tuple[Area, np.random.Generator]) -> pd.DataFrame:
            (area, rng), parts = job, []
            for rows in pieces(self.count, len(area.units) + len(area.x) + 300, 500_000):
                known = self.layout.sampled_values(area.units, self.draws, rows)
                cells = unsampled.cells(area.position, rows, area.x)
                errors = unsampled.errors(area.position, rows, rng)
                parts.append(statistic(area, known, cells, errors, rng))
            drawn = np.concatenate(parts).reshape(self.count, -1)
            if not np.isfinite(drawn).all():
                raise ValueError(
                    "Some predictions are infinite once the transformation is undone, as a "
                    "negative Box-Cox power allows. Use transform='log', or ask for percentiles "
                    "that are less extreme."
                )
            return summarise(drawn, pd.RangeIndex(drawn.shape[1]), self.prob, "eti")

        with using_cores(self.cores):
            unsampled = self.setup.unsampled(self.draws)
            streams = self.rng.spawn(len(areas))
            summary = pd.concat(
                each(work, list(zip(areas, streams, strict=True))), ignore_index=True
            )

        warn_if_failed(self.fit.diagnostics)
        table = population.table(summary, direct, targets)
        return table.assign(diagnostics_ok=self.fit.diagnostics.ok)
