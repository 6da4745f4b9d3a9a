"""Totals in a table of counts, of estimates or of a population."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nonignorable.data.categories import FIRST
from nonignorable.data.columns import Rows, factorize, folded
from nonignorable.data.totals.labels import (
    EVERYWHERE,
    TOTAL,
    Kept,
    dropping,
    has_levels,
    hinted_rows,
    labelled,
    loose_numbers,
    named_totals,
    refuse_total,
)
from nonignorable.data.totals.orders import find_in_other_orders, worth_reordering
from nonignorable.data.totals.search import TableSearch
from nonignorable.data.totals.sums import Found, find_totals

_MOST_KEYS = 7


def counts_without_totals(rows: Rows, roles: Mapping[str, str]) -> Kept:
    """Drop rows that total others: overall, by period, or nested as regions and districts are."""
    kinds = ("sampled", "responded", "nonresponded", "positive")
    counted = [roles[role] for role in kinds if role in roles]
    counted += [name for role, name in roles.items() if role.startswith(FIRST)]
    return table_without_totals(rows, counted, roles.get("period"))


def table_without_totals(rows: Rows, counted: list[str], period: str | None = None) -> Kept:
    """The same for any columns of counts, the first of which bounds the others."""
    keys = list(dict.fromkeys([*rows.area, *([period] if period else [])]))
    table = TableSearch(rows, keys, counted, {})
    table.by_label()
    table.along(rows.area, trusting=True)
    if len(keys) > 1:
        for key in keys:
            table.margin([key])
            if [key] != rows.area:
                table.along([key])
        if period:
            table.along(keys, trusting=True)
    table.reordered()
    exact, rounded, doubtful = table.found
    for key in keys:
        refuse_total(rows, table.called[key] & ~exact, key)
    refuse_total(rows, rounded & ~exact, keys[0], "is only within rounding of the sum of")
    # Where some areas are withheld, a total exceeds the sum of those that are left.
    near = np.all([_dominant(column * ~exact, 0.97, 1.15) for column in table.counts.T], axis=0)
    doubtful |= table.large_and_named() | (near & (table.counts[:, 0] >= 100))
    return dropping(rows, keys, exact, doubtful)


def estimates_without_totals(rows: Rows, roles: Mapping[str, str]) -> Kept:
    """Drop rows whose population or sample size totals others'. Estimates need not add up."""
    given = [roles[role] for role in ("population", "sample_size") if role in roles]
    columns = (np.round(loose_numbers(rows.frame[name])) for name in given)
    sizes = [column for column in columns if ((column >= 0) & (column < 2**40)).all()]
    called = named_totals(rows)
    exact = called & False
    doubtful = np.all([labelled(rows, key, EVERYWHERE, True) for key in rows.area], axis=0)
    if sizes:
        counts = np.column_stack(sizes).astype(np.int64)
        found = find_totals(counts, called | doubtful, exact)
        if worth_reordering(len(counts), (counts := counts * ~found.exact[:, None]).sum(axis=0)):
            others = rows.frame.drop(columns=[n for n in roles.values() if n not in rows.area])
            found = Found(
                *np.logical_or(found, find_in_other_orders(others, rows.area, counts, exact))
            )
        exact, doubtful = found.exact, doubtful | found.rounded | found.doubtful
    elif errors := [roles[role] for role in ("se", "moe", "variance") if role in roles]:
        # A total is about as precise as all its parts together, and its estimate is among theirs.
        spread, estimates = (loose_numbers(rows.frame[n]) for n in (errors[0], roles["estimate"]))
        precision = np.where(spread > 0, spread, np.inf) ** (-1 if "variance" in roles else -2)
        amid = (estimates > np.fmin.reduce(estimates)) & (estimates < np.fmax.reduce(estimates))
        doubtful |= _dominant(precision, 0.4, np.inf) & amid
    problem = "looks like a total. Remove the row or, if it is an area, pass keep_total=True"
    rows.refuse(called & ~exact, rows.area[0], problem)
    return dropping(rows, rows.area, exact, doubtful & ~doubtful.all())


def _in_whole_numbers(rows: Rows, count: str) -> Rows:
    """Estimated counts and shares, scaled and rounded so that totals can be found among them."""
    sizes = rows.numbers(count)
    if not ((sizes >= 0).all() and (sizes % 1).any()):
        return rows
    return rows.part(rows.frame.assign(**{count: np.round(sizes * max(1e7 / sizes.max(), 1))}))


def population_without_totals(rows: Rows, count: str | None, sample: pd.DataFrame) -> Kept:
    """Drop totals over areas, or over any other column, from a table of a population.

    An area or a level that the `sample` has is never a total.
    """
    frame, own = rows.frame, {folded(name): name for name in sample.columns}
    texts = [name for name in frame if name not in (*rows.area, count) and has_levels(frame[name])]
    texts.sort(key=lambda name: not (labelled(rows, name, TOTAL) | hinted_rows(rows, name)).any())
    keys = [*rows.area, *texts][: max(_MOST_KEYS, len(rows.area))]
    known = {}
    for key in (key for key in keys if folded(key) in own):
        codes, distinct = rows.coded(key)
        sampled = set(map(_written, factorize(sample[own[folded(key)]])[1]))
        known[key] = np.array([*(_written(label) in sampled for label in distinct), False])[codes]
    called = np.any([labelled(rows, key, TOTAL) & ~known[key] for key in rows.area], axis=0)
    if count is None:
        return dropping(rows, rows.area, called & ~called.all(), called & False, "")
    table = TableSearch(_in_whole_numbers(rows, count), keys, [count], known)
    table.found.exact[:] |= called & ~called.all()
    table.by_label()
    table.margin(rows.area, trusting=True)
    table.along(rows.area)
    for key in keys:
        if [key] != rows.area:
            table.margin([key])
    table.reordered()
    exact, rounded, doubtful = table.found
    doubtful |= np.any([table.called[key] for key in keys], axis=0) | table.large_and_named()
    unsampled = ~np.all([table.known[key] for key in rows.area], axis=0)
    doubtful |= _dominant(table.counts[:, 0] * ~exact, 0.97, 1.15) & unsampled
    cited = exact | rounded | doubtful
    shown = [key for key in keys if key in rows.area or cited[~table.known[key]].any()]
    return dropping(rows, shown[:4], exact | rounded, doubtful, "")


def _written(label: object) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _dominant(sizes: np.ndarray, least: float, most: float) -> np.ndarray:
    """A first or last row that dwarfs the others, and is within these multiples of their sum."""
    found = np.zeros(len(sizes), dtype=bool)
    for at, others in ((0, sizes[1:]), (-1, sizes[:-1])) if len(sizes) > 4 else ():
        near = least * others.sum() <= sizes[at] and sizes[at] / most <= others.sum()
        found[at] = near and sizes[at] > 2.5 * others.max()
    return found
