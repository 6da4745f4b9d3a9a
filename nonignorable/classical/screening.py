"""Whether the outcome is related to the chance of selection: a first look before modelling."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaln, logsumexp, stdtr

from nonignorable.common.arguments import whole_number
from nonignorable.data import access
from nonignorable.data.bins import check_weighted, sort_into_bins
from nonignorable.data.design import usable
from nonignorable.data.units import Units

_MOST_TABLES = 1_000_000
_SIMULATED_TABLES = 20_000
_TIE = 1e-7


def _log_choose(total: Any, chosen: Any) -> np.ndarray:
    return gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1)


def _part_tables(sizes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Every filling of these columns with up to `most` in all: its sum and log multiplicity."""
    sums, logs = np.zeros(1, dtype=np.int64), np.zeros(1)
    for size in sizes:
        taken = np.arange(min(size, most) + 1)
        if len(sums) * len(taken) > _MOST_TABLES:
            return None
        sums = np.add.outer(sums, taken).ravel()
        logs = np.add.outer(logs, _log_choose(size, taken)).ravel()
        sums, logs = sums[sums <= most], logs[sums <= most]
    order = np.lexsort([logs, sums])
    return sums[order], logs[order]


def _fisher(table: np.ndarray, rng: np.random.Generator) -> tuple[float, bool]:
    """The chance, given the margins, of a table no likelier than this; and whether it is exact."""
    sizes, row = table.sum(axis=0), table[table.sum(axis=1).argmin()]
    total, bar = int(row.sum()), _log_choose(sizes, row).sum() + _TIE
    left, right = (_part_tables(half, total) for half in np.array_split(sizes, 2))
    if left is None or right is None:
        drawn = rng.multivariate_hypergeometric(sizes, total, _SIMULATED_TABLES)
        rarer = (_log_choose(sizes, drawn).sum(axis=1) <= bar).sum()
        return float((rarer + 1) / (_SIMULATED_TABLES + 1)), False
    terms = []
    for taken in np.unique(left[0]):
        one = left[1][slice(*np.searchsorted(left[0], [taken, taken + 1]))]
        other = right[1][slice(*np.searchsorted(right[0], [total - taken, total - taken + 1]))]
        running = np.r_[-np.inf, np.logaddexp.accumulate(other)]
        terms.append(one + running[np.searchsorted(other, bar - one, side="right")])
    log_chance = logsumexp(np.concatenate(terms)) - _log_choose(sizes.sum(), total)
    return min(float(np.exp(log_chance)), 1.0), True


def _tests(table: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    table = table[:, table.any(axis=0)]
    row: dict[str, Any] = {"bins": table.shape[1], "fisher_simulated": False}
    if table.shape[1] < 2 or not table.any(axis=1).all():
        return row
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    statistic = ((table - expected) ** 2 / expected).sum()
    fisher, exact = _fisher(table, rng)
    return row | {
        "chi_squared": statistic,
        "chi_squared_p": chdtrc(table.shape[1] - 1, statistic),
        "fisher_p": fisher,
        "fisher_simulated": not exact,
    }


def _association(codes: np.ndarray, y: np.ndarray, chance: np.ndarray, size: int) -> dict[str, Any]:
    """The mean probability by outcome, and its correlation with the outcome."""

    def total(values: Any) -> np.ndarray:
        return np.bincount(codes, values, size)

    ones, zeros, count = total(y), total(1 - y), total(None)
    with np.errstate(all="ignore"):  # Whatever an area lacks is left blank.
        negative, positive = total(chance * (1 - y)) / zeros, total(chance * y) / ones
        mean = total(chance) / count
        sd = np.sqrt(total((chance - mean[codes]) ** 2) / count)
        sd = np.where(sd > 1e-9 * mean, sd, np.nan)
        r = np.clip((positive - negative) * np.sqrt(ones * zeros) / count / sd, -1, 1)
        chance_of_r = 2 * stdtr(count - 2, -np.abs(r) * np.sqrt((count - 2) / (1 - r**2)))
    return {
        "probability_negative": negative,
        "probability_positive": positive,
        "correlation": r,
        "correlation_p": chance_of_r,
    }


def screen_weights(
    units: Units, *, bins: int = 5, by_area: bool = True, seed: Any = 0
) -> pd.DataFrame:
    """Look for selection bias: is the outcome related to the selection probability, 1 / weight?

    These are the checks of Choi, Nandram and Kim, section 4.1. They take the records as
    independent. In a small area they have little power, so passing them shows little.

    Parameters
    ----------
    units
        Records with weights and a binary outcome.
    bins
        The number of quantile bins for the tests. Tied weights may leave fewer.
    by_area
        False takes all the records together, in one row. Differences between areas then count too.
    seed
        For a table too large to enumerate, whose Fisher test draws 20,000 tables.

    Returns
    -------
    pandas.DataFrame
        By area: the numbers who ``responded``, are ``positive`` and are ``missing``; the mean
        ``probability_negative`` and ``probability_positive``; the point-biserial ``correlation``
        and ``correlation_p``; and, for the table of outcome by bin, its number of ``bins``,
        ``chi_squared``, ``chi_squared_p``, ``fisher_p`` and ``fisher_simulated``. A figure is
        blank where the outcome or the weights do not vary.

    Examples
    --------
    >>> import nonignorable as ni
    >>> records = {"area": ["N"] * 8, "outcome": [1] * 4 + [0] * 4, "wt": [10] * 4 + [30] * 4}
    >>> print(ni.screen_weights(ni.Units(records, weight="wt")).loc["N", "fisher_p"].round(4))
    0.0286
    """
    units = usable(check_weighted(units, "screen_weights"), "screen_weights", ("weight",))
    assert units.weight is not None
    counts = sort_into_bins(units, whole_number("bins", bins, 2), common=not by_area).counts
    index, codes = units.areas, access.codes(units)
    if not by_area:
        index, codes, counts = pd.Index(["all"], name="area"), 0 * codes, counts.sum(axis=0)[None]
    seen = units.responded
    negative, positive, missing = counts.sum(axis=2).T
    columns = {"responded": negative + positive, "positive": positive, "missing": missing}
    columns |= _association(codes[seen], units.outcome[seen], 1 / units.weight[seen], len(index))
    # Each area starts from the seed, so that the order of the rows changes nothing.
    tests = [_tests(table[:2], np.random.default_rng(seed)) for table in counts]
    names = ["bins", "chi_squared", "chi_squared_p", "fisher_p", "fisher_simulated"]
    return pd.DataFrame(columns | {n: [row.get(n, np.nan) for row in tests] for n in names}, index)
