"""Searching a table for sums along each of its keys."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from nonignorable.data.columns import Rows
from nonignorable.data.totals.labels import (
    TOTAL,
    flagged_rows,
    hinted_rows,
    labelled,
    rows_with,
)
from nonignorable.data.totals.orders import find_in_other_orders, worth_reordering
from nonignorable.data.totals.sums import Found, find_totals, is_sure

_MOST_GROUPS = 500


def _sums_by(groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column) for column in counts.T])


class TableSearch:
    """The search for totals among rows that are told apart by `keys`.

    `known` marks, for some keys, the rows whose label is certainly not a total's.
    """

    def __init__(
        self, rows: Rows, keys: list[str], counted: list[str], known: Mapping[str, np.ndarray]
    ) -> None:
        self.rows, self.keys, self.counted = rows, keys, counted
        nowhere = np.zeros(len(rows.frame), dtype=bool)
        self.known = {key: known.get(key, nowhere) for key in keys}
        self.called = {key: labelled(rows, key, TOTAL) & ~self.known[key] for key in keys}
        self.hinted = {key: hinted_rows(rows, key) & ~self.known[key] for key in keys}
        for marks in (self.called, self.hinted):
            marks |= {key: nowhere for key in keys if marks[key].all()}
        self.found = Found(flagged_rows(rows, keys), nowhere.copy(), nowhere.copy())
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
            sums = _sums_by(groups, left)[groups]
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

    def _added_up(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's counts, without the totals found so far, and its first row."""
        sums = _sums_by(groups, self.counts * ~self.found.exact[:, None]).astype(np.int64)
        return sums, np.searchsorted(np.maximum.accumulate(groups), np.arange(len(sums)))

    def _mark(self, groups: np.ndarray, found: Found) -> None:
        """Pass what was found of whole groups on to their rows."""
        for marks, new in zip(self.found, found, strict=True):
            marks |= rows_with(groups, new)

    def reordered(self) -> None:
        """Areas that are sums of their neighbours in some order other than the table's."""
        area, groups = self.rows.area, self.groups(self.rows.area)
        if not worth_reordering(int(groups.max()) + 1, ~self.found.exact @ self.counts):
            return
        sums, first = self._added_up(groups)
        known = np.all([self.known[key] for key in area], axis=0)[first]
        frame = self.rows.frame.drop(columns=[n for n in self.counted if n not in area])
        self._mark(groups, find_in_other_orders(frame.iloc[first], area, sums, known))

    def margin(self, keys: Sequence[str], trusting: bool = False) -> None:
        """Labels of these keys whose rows, added up, are the sum of other labels' rows."""
        sums, first = self._added_up(groups := self.groups(keys))
        known = np.all([self.known[key] for key in keys], axis=0)
        found = find_totals(sums, self._named(keys)[first], known[first], 1, trusting)
        self._mark(groups, found)
        if found.doubtful.any() and self._adds_up_everywhere(found.doubtful[groups], keys):
            self.found.exact[:] |= found.doubtful[groups]

    def _adds_up_everywhere(self, which: np.ndarray, keys: Sequence[str]) -> bool:
        """Whether some rows sum the rest under each of the other keys, too often for chance."""
        groups = self.groups([key for key in self.keys if key not in keys])
        left = self.counts * ~self.found.exact[:, None]
        own, rest = (_sums_by(groups, left * side[:, None]).T for side in (which, ~which))
        return np.array_equal(own, rest) and is_sure(np.unique(own[0][own[0] > 0]))

    def large_and_named(self) -> np.ndarray:
        """Rows such as "All areas" that are no exact sum, as when small counts are withheld."""
        sizes = self.counts[:, 0] * ~self.found.exact
        named = self._any(self.hinted, self.keys) & ~self.found.exact
        return named & (sizes > 2 * sizes[~named].max(initial=0)) & (sizes > 0.3 * sizes.sum())
