"""What follows from any fit's draws: regions, exceedances, ranks and differences.

Each is computed draw by draw, so the areas' shared uncertainty is carried through.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from nonignorable.analysis.by_area import (
    AreaDraws,
    check_fit,
    named,
    per_area,
    per_area_numbers,
    positions,
    sample_sizes,
)
from nonignorable.classical.periods import Panel
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import DataError, unknown
from nonignorable.common.threads import pieces
from nonignorable.data import access
from nonignorable.data.categories import Picked
from nonignorable.data.columns import label_list
from nonignorable.data.counts import Counts
from nonignorable.data.effective import EffectiveCounts
from nonignorable.data.estimates import Estimates
from nonignorable.data.units import Units
from nonignorable.inference.result import Fit
from nonignorable.inference.summary import summarise

type ByArea = str | Mapping[Any, Any] | pd.Series

_MOST_PAIRS = 50_000


def aggregate(
    fit: Fit,
    by: ByArea | list[str] | None = None,
    *,
    var: str | None = None,
    weights: ByArea | None = None,
    prob: float = 0.95,
    kind: str = "eti",
    category: Picked = None,
    over: Picked = None,
) -> pd.DataFrame:
    """Proportions and totals for regions made of whole areas.

    Parameters
    ----------
    fit
        The result of `fit` or `load`.
    by
        Each area's region: a column of the data, a list of columns, or a dict or Series by area.
        By default all areas form one region.
    var
        The proportion, or `FayHerriot`'s mean, to combine.
        By default ``"p_population"`` if the fit has it, else ``"p"``.
        A fit to effective counts takes ``"p"``, since it only infers the populations.
    weights
        Each area's size: a column, or a dict or Series by area. By default its population, else
        the sum of its survey weights, else its sample size. ``"p_sample"`` takes sample sizes,
        unless it is a weighted share from effective counts.
    prob, kind
        As in `Fit.summary`.
    category, over
        As in `exceedance`.

    Returns
    -------
    pandas.DataFrame
        By region, and by any period or category: the proportion's ``mean``, ``sd``, ``lower``,
        ``upper`` and ``cv``; the number of positives, as ``total``, ``total_sd``, ``total_lower``
        and ``total_upper`` (left out unless the sizes count people); the number of
        ``areas``, their ``size``, what they were ``weighted_by``, and ``diagnostics_ok``.
        A lead has ``prob_above``, that it is positive, in place of ``cv``.
    """
    check_fit(fit)
    finite = "p_population" in fit.idata["posterior"] and not isinstance(fit.data, EffectiveCounts)
    var = var or ("p_population" if finite else "p")
    whole, draws = AreaDraws.of(fit, var).variable, AreaDraws.of(fit, var, category, over)
    values = draws.values
    if whole.name != "area_mean" and (whole.min() < 0 or whole.max() > 1):
        raise ValueError(f"Only a proportion can be combined over areas, and {var!r} is not one.")
    codes, regions = _regions(fit, by)
    sizes, source = _sizes(fit, var, weights)
    sizes = np.broadcast_to(sizes, values.shape[1:])

    members = [codes == code for code in range(len(regions))]
    totals = np.hstack([(values[:, inside] * sizes[inside]).sum(axis=1) for inside in members])
    size = np.concatenate([sizes[inside].sum(axis=0) for inside in members])
    index = draws.index(regions)
    if not size.all():
        raise DataError(
            f"By {source}, {label_list(index[size == 0])} has a size of zero, so it "
            "has no proportion. Give each area's size with weights=."
        )
    table = summarise(totals / size, index, prob, kind)
    if over is not None:
        table = table.drop(columns="cv").assign(prob_above=(totals > 0).mean(axis=0))
    if source not in ("sample size", "relative weights") or var == "p_sample":
        counted = summarise(totals, index, prob, kind).drop(columns="cv").add_prefix("total_")
        table = pd.concat([table, counted.rename(columns={"total_mean": "total"})], axis=1)
    areas = np.repeat(np.bincount(codes), values.shape[2])
    return draws.checked(table.assign(areas=areas, size=size, weighted_by=source))


def _regions(fit: Fit, by: ByArea | list[str] | None) -> tuple[np.ndarray, pd.Index]:
    """Each area's position among the regions, and those in order of appearance."""
    if by is None:
        return np.zeros(len(fit.data.areas), dtype=int), pd.Index(["all"], name="region")
    keys = [per_area(fit.data, key, "by") for key in (by if isinstance(by, list) else [by])]
    if not keys:
        raise ValueError("by names no column. Leave it out to combine all areas.")
    levels = [pd.Index(list(key), tupleize_cols=False) for key in keys]
    codes, regions = (
        levels[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(levels)
    ).factorize()
    return codes, regions.set_names([key.name or "region" for key in keys])


def _sizes(fit: Fit, var: str, weights: ByArea | None) -> tuple[np.ndarray, str]:
    """Sizes by area, and by period if they vary, and what they are."""
    data = fit.data
    if weights is not None:
        sizes = per_area_numbers(data, weights, "weights")
        if (sizes < 0).any():
            raise DataError(f"For weights: the size of {named(data, sizes < 0)} is negative.")
        return sizes[:, None], "given sizes"
    if isinstance(data, Estimates):
        if data.population is not None:
            return data.population[:, None], "population"
        if data.sample_size is None:
            raise DataError(
                "The areas' sizes are not known. Give them with weights=, or name a column of the "
                "Estimates with population=."
            )
        return np.nan_to_num(data.sample_size)[:, None], "sample size"
    if isinstance(data, EffectiveCounts):
        sizes, records = access.sizes(data), access.plain(data).sampled
        if (sizes != records).any():
            people = (sizes >= records).all()
            return _steady(data, sizes), "survey weights" if people else "relative weights"
        data = access.plain(data)
    if var != "p_sample":
        if isinstance(data, Counts) and data.population is not None:
            return _by_period(data, data.population), "population"
        if isinstance(column := getattr(fit.model, "population", None), str):
            return per_area_numbers(data, column, "population")[:, None], "population"
        if isinstance(data, Units) and data.weight is not None:
            # A weight that counts people is at least 1, and a sample has some above it.
            people = data.weight.min() >= 1 and data.weight.max() > 1
            source = "survey weights" if people else "relative weights"
            return np.bincount(access.codes(data), data.weight)[:, None], source
    elif isinstance(data, Counts) and data.period is not None:
        return _by_period(data, data.sampled, absent=0.0), "sample size"
    return sample_sizes(data)[:, None], "sample size"


def _steady(counts: Counts, sizes: np.ndarray) -> np.ndarray:
    """Sums of weights by area and period. A period with no sample has the area's average."""
    grid = _by_period(counts, sizes, absent=0.0)
    usual = grid.sum(axis=1) / np.maximum((grid > 0).sum(axis=1), 1)
    return np.where(grid > 0, grid, usual[:, None])


def _by_period(counts: Counts, by_row: np.ndarray, absent: float = np.nan) -> np.ndarray:
    """A column of the table, by area and period."""
    if counts.period is None:
        return by_row[:, None]
    sizes = Panel(counts).grid(by_row, absent)
    groups = pd.Series(by_row).groupby(access.codes(counts))
    # A period with no row has the area's size, provided that never changes.
    steady = groups.first().where(groups.nunique() == 1).to_numpy(dtype=float)
    sizes = np.where(np.isnan(sizes), steady[:, None], sizes)
    if (gaps := np.isnan(sizes).any(axis=1)).any():
        raise DataError(
            f"The population of {named(counts, gaps)} changes, and is not given for every period "
            "needed. Give each area's size with weights=."
        )
    return sizes


def exceedance(
    fit: Fit,
    threshold: float | ByArea,
    *,
    var: str = "p",
    category: Picked = None,
    over: Picked = None,
) -> pd.DataFrame:
    """The probability that each area lies above a threshold.

    Parameters
    ----------
    fit
        The result of `fit` or `load`.
    threshold
        One number, or one for each area: a column, or a dict or Series by area.
    var
        Any variable with a value for each area.
    category, over
        With categories: the share of this answer, or of a list of them, less the share of any in
        `over`. Such a difference is a lead, and a threshold of 0 asks who is ahead.

    Returns
    -------
    pandas.DataFrame
        By area: the posterior ``mean``, the ``threshold``, ``prob_above`` and ``prob_below`` (both
        strict), and ``diagnostics_ok``.
    """
    draws, least = AreaDraws.of(fit, var, category, over), 0 if over is None else -1
    if isinstance(threshold, int | float | np.number):
        threshold = dict.fromkeys(fit.data.areas, threshold)
    values = draws.values
    limits = per_area_numbers(fit.data, threshold, "threshold")[:, None]
    if (
        draws.variable.name in ("p", "p_sample", "p_population", "response_rate")
        and ((limits < least) | (limits > 1)).any()
    ):
        raise ValueError(
            f"{var} is a proportion: give a threshold between {least} and 1, such as 0.25."
        )
    columns = {
        "mean": values.mean(axis=0),
        "threshold": np.broadcast_to(limits, values.shape[1:]),
        "prob_above": (values > limits).mean(axis=0),
        "prob_below": (values < limits).mean(axis=0),
    }
    return _by_area(draws, columns)


def ranks(
    fit: Fit,
    *,
    var: str = "p",
    prob: float = 0.95,
    ascending: bool = False,
    among: str = "areas",
    category: Picked = None,
    over: Picked = None,
) -> pd.DataFrame:
    """Each area's rank, with an interval. Rank 1 is the highest, unless `ascending`.

    With ``among="categories"``, the answers are ranked within each area, and ``prob_first`` is the
    probability of leading there. `category` and `over` are as in `exceedance`.

    Returns
    -------
    pandas.DataFrame
        By area in input order, and within any period: the rank's ``mean`` and ``median``, whole
        ranks ``lower`` to ``upper`` that hold at least `prob`, ``prob_first``, ``prob_last``, and
        ``diagnostics_ok``. Tied areas share their places.
    """
    check_prob(prob)
    draws, axis = AreaDraws.of(fit, var, category, over), 1 + (among == "categories")
    if among not in ("areas", "categories"):
        raise ValueError(unknown("choice of among", among, ["areas", "categories"]))
    if among == "categories" and "category" not in draws.variable.dims:
        raise ValueError('among="categories" needs a fit with categories, and no category=.')
    values = draws.values if ascending else -draws.values.astype(float)
    best, worst = (rankdata(values, method, axis=axis) for method in ("min", "max"))
    middle, tied = (best + worst) / 2, worst - best + 1
    columns = {
        "mean": middle.mean(axis=0),
        "median": np.median(middle, axis=0),
        "lower": np.quantile(best, (1 - prob) / 2, axis=0, method="lower").astype(int),
        "upper": np.quantile(worst, (1 + prob) / 2, axis=0, method="higher").astype(int),
        "prob_first": ((best == 1) / tied).mean(axis=0),
        "prob_last": ((worst == values.shape[axis]) / tied).mean(axis=0),
    }
    return _by_area(draws, columns)


def _by_area(draws: AreaDraws, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    data = draws.fit.data
    sampled = sample_sizes(data)[:, None]
    if isinstance(data, Counts) and "period" in draws.variable.dims:
        sampled = _by_period(data, data.sampled, absent=0.0)
    columns["unsampled"] = np.broadcast_to(sampled == 0, draws.values.shape[1:])
    flat = {name: column.ravel() for name, column in columns.items()}
    return draws.checked(pd.DataFrame(flat, index=draws.index(data.areas)))


def differences(
    fit: Fit,
    area: Any = None,
    other: Any = None,
    *,
    var: str = "p",
    prob: float = 0.95,
    kind: str = "eti",
    category: Picked = None,
    over: Picked = None,
) -> pd.DataFrame:
    """The difference between areas, `area` minus `other`, or between answers within each area.

    Parameters
    ----------
    fit
        The result of `fit` or `load`.
    area, other
        An area or a list of them; by default, all. With neither given, each pair appears once.
    var, prob, kind
        As in `Fit.summary`.
    category, over
        As in `exceedance`. Given `over` and no `other`, the result is each area's own lead.

    Returns
    -------
    pandas.DataFrame
        By ``area`` and ``other``, and within any period: ``mean``, ``sd``, ``lower``, ``upper``,
        ``prob_above`` (that the difference is positive), and ``diagnostics_ok``.
    """
    draws, areas = AreaDraws.of(fit, var, category, over), fit.data.areas
    if over is not None and other is None:
        leads = draws.values[:, :, 0]
        table = summarise(leads, areas, prob, kind).drop(columns="cv")
        table = table.assign(prob_above=(leads > 0).mean(axis=0))
        return draws.checked(table.iloc[_chosen(areas, area)])
    sides = [_chosen(areas, side) for side in (area, other)]
    first, second = (side.ravel() for side in np.meshgrid(*sides, indexing="ij"))
    wanted = first < second if area is None and other is None else first != second
    first, second = first[wanted], second[wanted]
    if not len(first):
        raise ValueError("A difference needs two different areas.")
    if len(first) > _MOST_PAIRS:
        raise ValueError(
            f"That is {len(first):,} pairs, and the most is {_MOST_PAIRS:,}. Choose some areas, or "
            "one to set all against, as in differences(fit, other=...)."
        )
    labels = pd.Index(list(areas), tupleize_cols=False)
    pairs = pd.MultiIndex.from_arrays([labels[first], labels[second]], names=["area", "other"])
    values, parts = draws.values, []
    for rows in pieces(len(pairs), values[:, 0].size, 2_000_000):
        gaps = (values[:, first[rows]] - values[:, second[rows]]).reshape(len(values), -1)
        part = summarise(gaps, pd.RangeIndex(gaps.shape[1]), prob, kind).drop(columns="cv")
        parts.append(part.assign(prob_above=(gaps > 0).mean(axis=0)))
    return draws.checked(pd.concat(parts).set_axis(draws.index(pairs)))


def _chosen(areas: pd.Index, given: Any) -> np.ndarray:
    if given is None:
        return np.arange(len(areas))
    one_key = isinstance(given, tuple) and areas.nlevels > 1
    several = pd.api.types.is_list_like(given) and not one_key
    return pd.unique(positions(areas, list(given) if several else [given]))
