"""Rows that total the others, which must never be taken for areas."""

import re
from itertools import combinations

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError
from nonignorable.data.columns import Rows, factorize, label_text

_TOTAL = re.compile(r"\b(sub)?totals?\b", re.IGNORECASE)
_SUM_WORD = re.compile(
    r"\b(all|overall|sum|national|(ins)?gesamt|summe|ensemble|totaa?le?)\b", re.I
)


def _labelled(values: pd.Series, pattern: re.Pattern[str]) -> np.ndarray:
    codes, distinct = factorize(values)
    return np.array([*(bool(pattern.search(str(label))) for label in distinct), False])[codes]


def _dropping(
    rows: Rows, keys: list[str], drop: np.ndarray
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    positions = np.flatnonzero(drop)
    if not positions.size:
        return rows.frame, ()
    first = int(positions[0])
    label = label_text(tuple(rows.frame[key].iloc[first] for key in keys))
    more = f" So were {positions.size - 1} more such rows." * (positions.size > 1)
    note = (
        f"{rows.name(first).capitalize()} ({label!r}) is the sum of the other rows, so it was "
        f"dropped.{more} If it is an area, pass keep_total=True."
    )
    return rows.frame[~drop], (note,)


def _refuse(rows: Rows, bad: np.ndarray, key: str) -> None:
    problem = (
        "looks like a total, but is not the sum of the other rows. Remove the row or, if it is an "
        "area, pass keep_total=True"
    )
    rows.refuse(bad, key, problem)


def counts_without_totals(
    rows: Rows, roles: dict[str, str]
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Drop rows that total the others: overall, or within a period or a part of the area's key."""
    frame = rows.frame
    counted = [roles[role] for role in ("sampled", "responded", "positive") if role in roles]
    numbers = pd.DataFrame({name: rows.counts(name) for name in counted})
    period = (roles["period"],) if "period" in roles else ()
    keys = list(dict.fromkeys([*rows.area, *period]))
    called = {key: _labelled(frame[key], _TOTAL) for key in keys}
    hinted = {key: _labelled(frame[key], _SUM_WORD) for key in keys}
    sampled = numbers.iloc[:, 0]
    drop = np.zeros(len(frame), dtype=bool)
    # Subtotals go first, or the grand total would not match what is left.
    for within in (part for size in range(len(keys))[::-1] for part in combinations(keys, size)):
        free = [key for key in keys if key not in within]
        total, hint = (np.any([kind[key] for key in free], axis=0) for kind in (called, hinted))
        unlabelled_too = within in ((), period)
        if not (unlabelled_too or total.any() or hint.any()):
            continue
        grouping = [factorize(frame[key])[0] for key in within] or [np.zeros(len(frame), int)]
        left = numbers.mul(~drop, axis="index")
        sums = (left.groupby(grouping).transform("sum") == 2 * numbers).all(axis="columns")
        others = (left.iloc[:, 0] > 0).groupby(grouping).transform("sum") - 1
        believed = ((others >= 1) & total) | ((others >= 2) & hint)
        if unlabelled_too:
            # Under any other label, such as a country's, only a match too good for chance counts.
            believed |= (numbers > 0).all(axis="columns") & (sampled >= 100) & (others >= 3)
        drop |= (sums & believed).to_numpy()
    for key in keys:
        if not called[key].all():
            _refuse(rows, called[key] & ~drop, key)
    return _dropping(rows, keys, drop)


def units_without_total(rows: Rows) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Drop a last record that is called a total, and sums or counts a column of the others."""
    frame = rows.frame
    key = next((key for key in rows.area if _TOTAL.search(str(frame[key].iloc[-1]))), None)
    if key is None or len(frame) == 1 or (frame[key] == frame[key].iloc[-1]).sum() > 1:
        return frame, ()
    last = np.arange(len(frame)) == len(frame) - 1
    for name in frame.columns.difference(rows.area):
        try:
            stated = Rows(frame.iloc[-1:], ()).numbers(name)[0]
            if stated == len(frame) - 1 or np.isclose(2 * stated, np.nansum(rows.numbers(name))):
                break
        except (DataError, TypeError):
            continue
    else:
        _refuse(rows, last, key)
    return _dropping(rows, rows.area, last)
