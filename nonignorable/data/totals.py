"""Rows that total the others, which must never be taken for areas or records."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import combinations
from operator import or_

import numpy as np
import pandas as pd

from nonignorable.common.errors import listing
from nonignorable.data.categories import FIRST
from nonignorable.data.cells import is_blank, mentions, to_cells
from nonignorable.data.columns import Rows, factorize, folded, label_text
from nonignorable.data.repeats import without_repeats
from nonignorable.data.sums import Found, find_totals

type Kept = tuple[pd.DataFrame, tuple[str, ...]]
"""The rows that are left, and notes on the others."""

_TOTAL = "(?:sub-?)?totals?"
_SUM_WORD = "all|overall|sum|both|national|(?:ins)?gesamt|summe|ensemble|totaa?le?"
_ONLY_TOTAL = "(?:grand |sub-?)?total:?"
_EVERYWHERE = r"all(?: \w+s)?|overall|national|nationwide|statewide|(?:ins)?gesamt"
_KEEP = " If it is an area, pass keep_total=True."
_MOST_KEYS = 7
_MOST_GROUPS = 500


def _spread(codes: np.ndarray, which: np.ndarray, gaps: bool = False) -> np.ndarray:
    """The rows that have some of the distinct labels, and perhaps those that have none."""
    if which.any() or (gaps and codes.min() < 0):
        return np.append(which, gaps)[codes]
    return np.zeros(len(codes), dtype=bool)


def _labelled(rows: Rows, column: str, words: str, alone: bool = False) -> np.ndarray:
    codes, distinct = rows.coded(column)
    return _spread(codes, mentions(to_cells(distinct.astype(str)), words, alone))


def _blank(rows: Rows, column: str) -> np.ndarray:
    codes, distinct = rows.coded(column)
    return _spread(codes, is_blank(to_cells(distinct.astype(str))), gaps=True)


def _hinted(rows: Rows, column: str) -> np.ndarray:
    return _labelled(rows, column, _SUM_WORD) | _blank(rows, column)


def named_totals(rows: Rows) -> np.ndarray:
    """Which rows have the word "total" in their area's label."""
    return reduce(or_, (_labelled(rows, key, _TOTAL) for key in rows.area))


def _flagged(rows: Rows, keys: Sequence[str]) -> np.ndarray:
    """Rows with an empty key that another column calls a total, as CDC WONDER's notes do."""
    flagged = reduce(or_, (_blank(rows, key) for key in keys))
    if flagged.any():
        some = rows.part(rows.frame[flagged])
        texts = [name for name, values in some.frame.items() if _has_levels(values)]
        flagged[flagged] = np.any([_labelled(some, n, _ONLY_TOTAL, True) for n in texts], axis=0)
    return flagged


def _cited(rows: Rows, keys: Sequence[str], which: np.ndarray) -> tuple[str, str]:
    """The first of some rows, and the others, for a note."""
    positions = np.flatnonzero(which)
    cells = rows.frame[list(keys)].iloc[positions[:200]].itertuples(index=False)
    labels = [
        label_text(tuple(c for c in row if pd.notna(c) and c != "")) or "Total" for row in cells
    ]
    first = f"{rows.name(int(positions[0])).capitalize()} ({labels[0]!r})"
    rest = len(positions) - 1
    others = f"{rest:,} more such row{'s' * (rest > 1)} ({listing(dict.fromkeys(labels[1:]), 5)})"
    return first, others * bool(rest)


def _dropping(
    rows: Rows, keys: Sequence[str], drop: np.ndarray, doubtful: np.ndarray, advice: str = _KEEP
) -> Kept:
    notes = []
    if drop.any():
        first, others = _cited(rows, keys, drop)
        what = "a sum of other rows" if others else "the sum of the other rows"
        more = f" So {'was' if drop.sum() == 2 else 'were'} {others}." * bool(others)
        notes.append(f"{first} is {what}, so it was dropped.{more}{advice}")
    if (doubtful := doubtful & ~drop).any():
        first, others = _cited(rows, keys, doubtful)
        notes.append(
            f"{first} may be a total of other rows{f', and so may {others}' * bool(others)}. It "
            f"was kept. If it is a total, remove it.{advice}"
        )
    return rows.frame[~drop] if drop.any() else rows.frame, tuple(notes)


def _refuse(rows: Rows, bad: np.ndarray, key: str, why: str = "is not the sum of the") -> None:
    advice = "Remove the row or, if it is an area, pass keep_total=True"
    rows.refuse(bad, key, f"looks like a total, but {why} other rows. {advice}")


class _Table:
    """The search for totals among rows that are told apart by `keys`.

    `known` marks, for some keys, the rows whose label is certainly not a total's.
    """

    def __init__(
        self, rows: Rows, keys: list[str], counted: list[str], known: Mapping[str, np.ndarray]
    ) -> None:
        self.rows, self.keys = rows, keys
        nowhere = np.zeros(len(rows.frame), dtype=bool)
        self.known = {key: known.get(key, nowhere) for key in keys}
        self.called = {key: _labelled(rows, key, _TOTAL) & ~self.known[key] for key in keys}
        self.hinted = {key: _hinted(rows, key) & ~self.known[key] for key in keys}
        for marks in (self.called, self.hinted):
            marks |= {key: nowhere for key in keys if marks[key].all()}
        self.found = Found(_flagged(rows, keys), nowhere.copy(), nowhere.copy())
        rest = rows.part(rows.frame[~self.found.exact]) if self.found.exact.any() else rows
        self.counts = np.zeros((len(nowhere), len(counted)), dtype=np.int64, order="F")
        for column, name in zip(self.counts.T, counted, strict=True):
            column[~self.found.exact] = rest.counts(name)

    def groups(self, keys: Sequence[str]) -> np.ndarray:
        """Number the distinct combinations of some keys, as they appear."""
        if len(keys) == 1 and (codes := self.rows.coded(keys[0])[0]).min() >= 0:
            return codes
        groups = np.zeros(len(self.counts), dtype=np.int64)
        for key in keys:
            codes, distinct = self.rows.coded(key)
            groups = pd.factorize(groups * (len(distinct) + 1) + codes + 1)[0]
        return groups

    def _any(self, marks: Mapping[str, np.ndarray], keys: Sequence[str]) -> np.ndarray:
        return np.any([marks[key] for key in keys], axis=0)

    def _subsets(self) -> Iterator[tuple[str, ...]]:
        # Subtotals go first, or the grand total would not match what is left.
        for size in reversed(range(len(self.keys))):
            yield from combinations(self.keys, size)

    def by_label(self) -> None:
        """Rows that are called totals, and are the sums of the rows that share their other keys."""
        drop = self.found.exact
        for within in self._subsets():
            free = [key for key in self.keys if key not in within]
            called, hinted = self._any(self.called, free), self._any(self.hinted, free)
            if not ((called | hinted) & ~drop).any():
                continue
            groups, left = self.groups(within), self.counts * ~drop[:, None]
            sums = np.column_stack([np.bincount(groups, column) for column in left.T])[groups]
            others = np.bincount(groups, left[:, 0] > 0)[groups] - 1
            believed = ((others >= 1) & called) | ((others >= 2) & hinted)
            drop |= (sums == 2 * self.counts).all(axis=1) & believed

    def _named(self, keys: Sequence[str]) -> np.ndarray:
        return self._any(self.called, keys) | self._any(self.hinted, keys)

    def along(self, keys: Sequence[str], trusting: bool = False) -> None:
        """Sums among the rows that differ only in these keys."""
        groups = self.groups([key for key in self.keys if key not in keys])
        count, named = int(groups.max()) + 1, self._named(keys)
        known = np.all([self.known[key] for key in keys], axis=0)
        if count > _MOST_GROUPS or known.all():
            return
        order = np.flatnonzero(~self.found.exact)
        groups = groups[order].astype(np.int16)  # Short integers are sorted in linear time.
        order = order[np.argsort(groups, kind="stable")]
        for own in np.split(order, np.bincount(groups).cumsum()[:-1]):
            counts = self.counts.T.take(own, axis=1).T
            found = find_totals(counts, named[own], known[own], count, trusting)
            for marks, new in zip(self.found, found, strict=True):
                marks[own[new]] = True

    def margin(self, keys: Sequence[str], trusting: bool = False) -> None:
        """Labels of these keys whose rows, added up, are the sum of other labels' rows."""
        groups, left = self.groups(keys), self.counts * ~self.found.exact[:, None]
        sums = np.column_stack([np.bincount(groups, column) for column in left.T]).astype(np.int64)
        first = np.searchsorted(np.maximum.accumulate(groups), np.arange(len(sums)))
        known = np.all([self.known[key] for key in keys], axis=0)
        found = find_totals(sums, self._named(keys)[first], known[first], 1, trusting)
        for marks, new in zip(self.found, found, strict=True):
            marks |= _spread(groups, new)

    def large_and_named(self) -> np.ndarray:
        """Rows such as "All areas" that are no exact sum, as when small counts are withheld."""
        sizes = self.counts[:, 0] * ~self.found.exact
        named = self._any(self.hinted, self.keys) & ~self.found.exact
        return named & (sizes > 2 * sizes[~named].max(initial=0)) & (sizes > 0.3 * sizes.sum())


def counts_without_totals(rows: Rows, roles: Mapping[str, str]) -> Kept:
    """Drop rows that total others: overall, by period, or nested as regions and districts are."""
    kinds = ("sampled", "responded", "nonresponded", "positive")
    counted = [roles[role] for role in kinds if role in roles]
    counted += [name for role, name in roles.items() if role.startswith(FIRST)]
    return table_without_totals(rows, counted, roles.get("period"))


def table_without_totals(rows: Rows, counted: list[str], period: str | None = None) -> Kept:
    """The same for any columns of counts, the first of which bounds the others."""
    keys = list(dict.fromkeys([*rows.area, *([period] if period else [])]))
    table = _Table(rows, keys, counted, {})
    table.by_label()
    table.along(rows.area, trusting=True)
    if len(keys) > 1:
        for key in keys:
            table.margin([key])
            if [key] != rows.area:
                table.along([key])
        if period:
            table.along(keys, trusting=True)
    exact, rounded, doubtful = table.found
    for key in keys:
        _refuse(rows, table.called[key] & ~exact, key)
    _refuse(rows, rounded & ~exact, keys[0], "is only within rounding of the sum of")
    return _dropping(rows, keys, exact, doubtful | table.large_and_named())


def estimates_without_totals(rows: Rows, roles: Mapping[str, str]) -> Kept:
    """Drop rows whose population or sample size totals others'. Estimates need not add up."""
    given = [roles[role] for role in ("population", "sample_size") if role in roles]
    columns = (np.round(_numbers(rows.frame[name])) for name in given)
    sizes = [column for column in columns if ((column >= 0) & (column < 2**40)).all()]
    called = named_totals(rows)
    exact = called & False
    doubtful = np.all([_labelled(rows, key, _EVERYWHERE, True) for key in rows.area], axis=0)
    if sizes:
        found = find_totals(np.column_stack(sizes).astype(np.int64), called | doubtful, exact)
        exact, doubtful = found.exact, doubtful | found.rounded | found.doubtful
    problem = "looks like a total. Remove the row or, if it is an area, pass keep_total=True"
    rows.refuse(called & ~exact, rows.area[0], problem)
    return _dropping(rows, rows.area, exact, doubtful & ~doubtful.all())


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
    texts = [name for name in frame if name not in (*rows.area, count) and _has_levels(frame[name])]
    texts.sort(key=lambda name: not (_labelled(rows, name, _TOTAL) | _hinted(rows, name)).any())
    keys = [*rows.area, *texts][: max(_MOST_KEYS, len(rows.area))]
    known = {}
    for key in (key for key in keys if folded(key) in own):
        codes, distinct = rows.coded(key)
        sampled = set(map(_written, factorize(sample[own[folded(key)]])[1]))
        known[key] = np.array([*(_written(label) in sampled for label in distinct), False])[codes]
    called = np.any([_labelled(rows, key, _TOTAL) & ~known[key] for key in rows.area], axis=0)
    if count is None:
        return _dropping(rows, rows.area, called & ~called.all(), called & False, "")
    table = _Table(_in_whole_numbers(rows, count), keys, [count], known)
    table.found.exact[:] |= called & ~called.all()
    table.by_label()
    table.margin(rows.area, trusting=True)
    table.along(rows.area)
    for key in keys:
        if [key] != rows.area:
            table.margin([key])
    exact, rounded, doubtful = table.found
    doubtful |= np.any([table.called[key] for key in keys], axis=0) | table.large_and_named()
    shown = [key for key in keys if key in rows.area or (exact | rounded)[~table.known[key]].any()]
    return _dropping(rows, shown[:4], exact | rounded, doubtful, "")


def _has_levels(values: pd.Series) -> bool:
    if values.dtype.kind in "iu":
        return bool(values.nunique() <= 30)
    return pd.api.types.infer_dtype(values) in ("string", "categorical", "mixed-integer")


def _written(label: object) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def units_without_totals(rows: Rows, roles: Mapping[str, str]) -> Kept:
    """Drop the rows of a table of records that stand for nobody."""
    kept, notes = without_repeats(rows, roles)
    rows = rows.part(kept)
    size = len(kept)
    drop, called = _flagged(rows, rows.area), named_totals(rows)
    doubtful = np.zeros(size, dtype=bool)
    if called.all():
        called = doubtful.copy()
    places = np.flatnonzero(called)
    if 0 < len(places) <= _MOST_GROUPS:
        records, edges = ~called & ~drop, [-1, *places.tolist(), size]
        for before, at, after in zip(edges, edges[1:-1], edges[2:], strict=False):
            spans = (slice(None), slice(before + 1, at), slice(at + 1, after))
            drop[at] |= _sums_records(rows, at, records, spans, [*roles.values(), *kept.columns])
        # Several records under one such label make an area, as of a firm called Total.
        alone = np.zeros(size, dtype=bool)
        alone[places] = ~kept[rows.area].iloc[places].duplicated(keep=False).to_numpy()
        if alone[-1] and not drop[-1]:
            key = next(key for key in rows.area if _labelled(rows, key, _TOTAL)[-1])
            _refuse(rows, np.arange(size) == size - 1, key)
        doubtful |= alone
        drop[places] &= alone[places] | drop[places].all()
    for at in (0, size - 1) if size > 5 and not drop.any() else ():
        drop[at] = _unnamed_total(rows, at, [roles[r] for r in ("outcome", "weight") if r in roles])
    kept, more = _dropping(rows, rows.area, drop, doubtful)
    return kept, notes + more


def _numbers(values: pd.Series) -> np.ndarray:
    try:
        return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return np.full(len(values), np.nan)


def _sums_records(
    rows: Rows, at: int, records: np.ndarray, spans: Sequence[slice], names: Sequence[str]
) -> bool:
    """Whether a row sums or counts, in some column, the records of one of the `spans`."""
    for name in (name for name in dict.fromkeys(names) if name not in rows.area):
        values = rows.frame[name]
        if np.isnan(stated := _numbers(values.iloc[at : at + 1])[0]):
            continue
        for span in (span for span in spans[::-1] if records[span].any()):
            parts = _numbers(values.iloc[span])[records[span]]
            if stated == len(parts) or np.isclose(stated, np.nansum(parts)):
                return True
    return False


def _unnamed_total(rows: Rows, at: int, names: Sequence[str]) -> bool:
    """Whether a record alone in its area holds the sum of the others' outcomes or weights."""
    for name in names:
        values = rows.frame[name]
        stated, near = _numbers(values.iloc[at : at + 1])[0], _numbers(values.iloc[1:-1].iloc[:49])
        if not (stated >= 20 and stated > 2 * np.nanmax(near, initial=0)):
            continue
        numbers = _numbers(values)
        if np.isclose(np.nansum(numbers), 2 * stated, rtol=1e-4) and np.nanmin(numbers) >= 0:
            codes = rows.coded(rows.area[-1])[0]
            return bool(np.count_nonzero(codes == codes[at]) == 1)
    return False
