"""Rows of a table of unit records that stand for nobody."""

from collections.abc import Mapping, Sequence

import numpy as np

from nonignorable.data.columns import Rows
from nonignorable.data.repeats import without_repeats
from nonignorable.data.totals.labels import (
    TOTAL,
    Kept,
    dropping,
    flagged_rows,
    labelled,
    loose_numbers,
    named_totals,
    refuse_total,
)

_MOST_TOTALS = 500


def units_without_totals(rows: Rows, roles: Mapping[str, str]) -> Kept:
    """Drop the rows of a table of records that stand for nobody."""
    kept, notes = without_repeats(rows, roles)
    rows = rows.part(kept)
    size = len(kept)
    drop, called = flagged_rows(rows, rows.area), named_totals(rows)
    doubtful = np.zeros(size, dtype=bool)
    if called.all():
        called = doubtful.copy()
    places = np.flatnonzero(called)
    if 0 < len(places) <= _MOST_TOTALS:
        records, edges = ~called & ~drop, [-1, *places.tolist(), size]
        for before, at, after in zip(edges, edges[1:-1], edges[2:], strict=False):
            spans = (slice(None), slice(before + 1, at), slice(at + 1, after))
            drop[at] |= _sums_records(rows, at, records, spans, [*roles.values(), *kept.columns])
        # Several records under one such label make an area, as of a firm called Total.
        alone = np.zeros(size, dtype=bool)
        alone[places] = ~kept[rows.area].iloc[places].duplicated(keep=False).to_numpy()
        if alone[-1] and not drop[-1]:
            key = next(key for key in rows.area if labelled(rows, key, TOTAL)[-1])
            refuse_total(rows, np.arange(size) == size - 1, key)
        doubtful |= alone
        drop[places] &= alone[places] | drop[places].all()
    for at in (0, size - 1) if size > 5 and not drop.any() else ():
        drop[at] = _unnamed_total(rows, at, [roles[r] for r in ("outcome", "weight") if r in roles])
    kept, more = dropping(rows, rows.area, drop, doubtful)
    return kept, notes + more


def _sums_records(
    rows: Rows, at: int, records: np.ndarray, spans: Sequence[slice], names: Sequence[str]
) -> bool:
    """Whether a row sums or counts, in some column, the records of one of the `spans`."""
    for name in (name for name in dict.fromkeys(names) if name not in rows.area):
        values = rows.frame[name]
        if np.isnan(stated := loose_numbers(values.iloc[at : at + 1])[0]):
            continue
        for span in (span for span in spans[::-1] if records[span].any()):
            parts = loose_numbers(values.iloc[span])[records[span]]
            if stated == len(parts) or np.isclose(stated, np.nansum(parts)):
                return True
    return False


def _unnamed_total(rows: Rows, at: int, names: Sequence[str]) -> bool:
    """Whether a record alone in its area holds the sum of the others' outcomes or weights."""
    for name in names:
        values = rows.frame[name]
        stated, near = (
            loose_numbers(values.iloc[at : at + 1])[0],
            loose_numbers(values.iloc[1:-1].iloc[:49]),
        )
        if not (stated >= 20 and stated > 2 * np.nanmax(near, initial=0)):
            continue
        numbers = loose_numbers(values)
        if np.isclose(np.nansum(numbers), 2 * stated, rtol=1e-4) and np.nanmin(numbers) >= 0:
            codes = rows.coded(rows.area[-1])[0]
            return bool(np.count_nonzero(codes == codes[at]) == 1)
    return False
