"""`combine_surveys`: improving one period's estimates with the other periods of a survey."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from nonignorable.classical.components import ESTIMATORS
from nonignorable.classical.overall import across_areas
from nonignorable.classical.periods import Panel, by_area_and
from nonignorable.classical.series import LEAST_PERIODS, Options, Row, Series, estimates
from nonignorable.common.arguments import check_prob
from nonignorable.common.errors import (
    DataError,
    DataWarning,
    EstimateWarning,
    listing,
    unknown,
    warn,
)
from nonignorable.data import access, design
from nonignorable.data.columns import Rows, find_column, label_list
from nonignorable.data.counts import Counts
from nonignorable.data.units import Data, Units

_METHODS = pd.Index(list(LEAST_PERIODS), name="method")
_MAIN = ["estimate", "se", "lower", "upper", "se_paper"]


def combine_surveys(
    data: Data,
    *,
    period: Hashable | None = None,
    variance: str = "uss",
    scale: str = "proportion",
    floor: float = 1e-7,
    prob: float = 0.95,
    overall: bool = False,
    weights: str | Mapping[Any, float] | None = None,
    by_area: bool = True,
) -> pd.DataFrame:
    """Estimate each area's proportion in one period from all of that area's periods.

    The four methods are Rao and Shimizu's: the period's ``direct`` estimate; a weighted straight
    line (``trend``); the weighted mean of a one-way random effects model
    (``variance_components``); and the direct estimate shrunk to that mean (``empirical_bayes``).
    Each period's sample must be independent of the others. Within an area and period, those who
    did not respond are assumed to be like those who did.

    Parameters
    ----------
    data
        `Counts` or `Units` with a ``period``. A ``population`` brings finite-population
        corrections and totals.
    period
        The period wanted; by default the latest. One without data is predicted.
    variance
        How to estimate the variance between periods: ``"uss"`` (unweighted sums of squares, the
        paper's), ``"anova"``, ``"minque"`` or ``"reml"``.
    scale
        Combine on the ``"proportion"`` or the ``"logit"`` scale. Estimates are always proportions.
    floor
        The least variance between periods, on that scale. It replaces a negative estimate.
    prob
        The intervals' probability.
    by_area
        ``False`` gives the estimate across areas, weighted by their populations.
    overall
        ``True`` is an older way to write ``by_area=False``.
    weights
        For the estimate across areas, if they are themselves a sample: the reciprocal of each
        one's chance of selection, as a column's name or a mapping from areas.

    Returns
    -------
    pandas.DataFrame
        By area and method, or by method alone if ``by_area=False``:

        - ``estimate``, with ``se`` and the interval ``lower`` to ``upper``. These allow for the
          uncertainty of the mean or line, and of the variance between periods.
        - ``se_paper``, the paper's standard error, which does not and can be far too small.
        - ``total`` and ``total_se``, given a population; and the ``period``.
        - By area only: the number of ``periods`` with respondents, the trend's ``slope`` and
          ``slope_se``, the ``between_variance`` as estimated, whether it was ``floored``, and the
          ``shrinkage``.

    Examples
    --------
    >>> import nonignorable as ni
    >>> table = ni.combine_surveys(ni.datasets.hospitals("ami"))
    >>> table.loc[(1, "trend"), ["estimate", "se_paper"]].astype(float).round(4).tolist()
    [0.0196, 0.0046]
    """
    options = _checked(Options(variance, scale, floor, prob))
    overall = overall or not by_area
    if weights is not None and not overall:
        raise ValueError(
            "weights apply only to the estimate across areas: add by_area=False, or overall=True."
        )
    counts = _as_counts(data)
    panel = Panel(counts)
    time, position = panel.locate(panel.periods[-1] if period is None else period)
    label = period if position is None else panel.periods[position]
    areas = _series(counts, panel, time)
    lengths = np.array([len(series.lags) for series in areas])
    if lengths.max() < 2:
        raise DataError(
            "Combining needs at least 2 periods with respondents in an area, and 3 for a trend, "
            f"but no area has more than {lengths.max()}. The table has {listing(panel.periods)}."
        )
    if position is None:
        warn(f"The table has no period {str(label)!r}, so these are predictions.", DataWarning)
    rows = [estimates(series, options) for series in areas]
    _caution(counts.areas, lengths, rows)
    population = _population(counts, panel, time, position)

    if overall:
        table = _overall(counts, areas, rows, population, weights, prob)
        return table.assign(period=label)
    table = pd.DataFrame(
        [row.get(method, {}) for row in rows for method in _METHODS],
        index=by_area_and(counts.areas, _METHODS),
        columns=[*_MAIN, "slope", "slope_se", "between_variance", "floored", "shrinkage"],
        dtype=float,
    )
    added = {}
    if population is not None:
        size = population.repeat(len(_METHODS))
        added = {"total": size * table["estimate"], "total_se": size * table["se"]}
    added |= {"period": label, "periods": lengths.repeat(len(_METHODS))}
    details = table.drop(columns=_MAIN).assign(floored=table["floored"] == 1)
    return pd.concat([table[_MAIN].assign(**added), details], axis="columns")


def _checked(options: Options) -> Options:
    check_prob(options.prob)
    if options.variance not in ESTIMATORS:
        raise ValueError(unknown("variance estimator", options.variance, ESTIMATORS))
    if options.scale not in ("proportion", "logit"):
        raise ValueError(unknown("scale", options.scale, ("proportion", "logit")))
    if not isinstance(options.floor, Real) or not 0 <= options.floor < np.inf:
        raise ValueError(f"floor is a variance, so it must be 0 or more, not {options.floor!r}.")
    return options


def _as_counts(data: Any) -> Counts:
    if isinstance(data, Counts):
        return access.exact(data)
    if not isinstance(data, Units):
        raise DataError(
            f"combine_surveys needs ni.Counts or ni.Units, not {type(data).__name__}. "
            "Wrap a data frame first, as in ni.Counts(frame, period='year')."
        )
    design.unused(data, "combine_surveys", ("weight", "stratum", "cluster"))
    if any(part is not None for part in (data.weight, data.stratum, data.cluster)):
        warn(
            "The records are counted as a simple random sample in each area and period: their "
            "weights, strata and clusters play no part. To use them, pass "
            "ni.effective_counts(units).",
            DataWarning,
        )
    return data.counts()


def _series(counts: Counts, panel: Panel, time: float) -> list[Series]:
    unseen = np.ones(len(counts))
    if counts.population is not None:
        unseen -= counts.responded / np.maximum(counts.population, 1)
    grids = (panel.grid(v.astype(float)) for v in (counts.positive, counts.responded, unseen))
    return [
        Series(positive[size > 0], size[size > 0], rest[size > 0], panel.times[size > 0] - time)
        for positive, size, rest in zip(*grids, strict=True)
    ]


def _caution(areas: pd.Index, lengths: np.ndarray, rows: list[dict[str, Row]]) -> None:
    for which, what in (
        (lengths < 2, "Combining needs 2 periods with respondents, so only a direct estimate"),
        (lengths == 2, "A trend needs 3 periods with respondents, so no trend"),
    ):
        if which.any():
            warn(f"{what} can be given for {label_list(areas[which])}.", DataWarning)
    trends = [row.get("trend", {}) for row in rows]
    ratios = np.array([abs(trend.get("slope", 0)) / trend.get("slope_se", 1) for trend in trends])
    # At most one table in twenty without any trend gets this warning.
    if (drifting := ratios > stdtrit(np.maximum(lengths - 2, 1), 1 - 0.025 / len(rows))).any():
        warn(
            f"There is a clear trend in {label_list(areas[drifting])}. The variance_components and "
            "empirical_bayes rows assume none, and lag behind it: use the trend row there.",
            EstimateWarning,
        )
    if any(clipped := [bool(trend.get("clipped")) for trend in trends]):
        warn(
            f"The trend leaves the range 0 to 1 in {label_list(areas[clipped])}, and was cut off "
            "there. Use scale='logit'.",
            EstimateWarning,
        )


def _population(
    counts: Counts, panel: Panel, time: float, position: int | None
) -> np.ndarray | None:
    """Each area's population in the period wanted, or else in the nearest one that has a row."""
    if counts.population is None:
        return None
    sizes = panel.grid(counts.population, np.nan)
    nearest = np.where(np.isnan(sizes), np.inf, np.abs(panel.times - time)).argmin(axis=1)
    if (borrowed := nearest != position).any():
        warn(
            f"There is no row in this period for {label_list(counts.areas[borrowed])}, so totals "
            "use the nearest period's population. To give another, add a row with nobody sampled.",
            DataWarning,
        )
    return sizes[np.arange(len(sizes)), nearest]


def _weights(counts: Counts, given: str | Mapping[Any, float] | None) -> np.ndarray:
    """One checked weight for each area."""
    if given is None:
        return np.ones(len(counts.areas))
    if isinstance(given, str):
        rows = Rows(access.frame(counts), access.options(counts)["area"])
        column = find_column(access.frame(counts), given, "weights")
        numbers = rows.numbers(column)
        rows.refuse(np.isnan(numbers), column, "is not a weight")
        weights = numbers[np.unique(access.codes(counts), return_index=True)[1]]
        rows.refuse(
            numbers != weights[access.codes(counts)], column, "differs from the area's first row"
        )
    elif isinstance(given, Mapping | pd.Series):
        if any(absent := [area not in given for area in counts.areas]):
            raise DataError(f"There is no weight for {label_list(counts.areas[absent])}.")
        weights = np.array([given[area] for area in counts.areas], dtype=float)
    else:
        raise ValueError("weights must be a column's name, or a mapping from areas to numbers.")
    if (bad := ~(np.isfinite(weights) & (weights >= 1))).any():
        raise DataError(
            "A weight is the reciprocal of the area's chance of selection, so it must be at "
            f"least 1. It is not for {label_list(counts.areas[bad])}."
        )
    if np.count_nonzero(weights > 1) == 1:
        raise DataError(
            f"Only {label_list(counts.areas[weights > 1])} has a weight above 1, and the error "
            "from choosing areas cannot be estimated from one. Give it a weight of 1, or add areas."
        )
    return weights


def _overall(
    counts: Counts,
    areas: list[Series],
    rows: list[dict[str, Row]],
    population: np.ndarray | None,
    weights: str | Mapping[Any, float] | None,
    prob: float,
) -> pd.DataFrame:
    if population is None or not population.any():
        raise DataError(
            "The estimate across areas needs their population sizes. Name that column, as in "
            "population='N' or --population N."
        )
    if any(empty := [not row for row in rows]):
        raise DataError(
            f"There is no estimate in this period for {label_list(counts.areas[empty])}, so there "
            "is none across areas. Remove those areas, or choose another period."
        )
    found = across_areas(areas, rows, population, _weights(counts, weights), prob)
    if blank := [method for method in _METHODS if method not in found]:
        warn(
            f"Across areas, {listing(blank)} cannot be given: an area lacks that estimate, or too "
            "few periods cover half of the population.",
            DataWarning,
        )
    columns = [*_MAIN, "total", "total_se"]
    return pd.DataFrame([found.get(m, {}) for m in _METHODS], _METHODS, columns, dtype=float)
