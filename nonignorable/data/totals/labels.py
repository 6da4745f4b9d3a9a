"""What the labels of rows say about their being totals, and the notes on such rows."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd

from nonignorable.common.errors import listing
from nonignorable.data.cells import is_blank, mentions, spelled
from nonignorable.data.columns import Rows, label_text

type Kept = tuple[pd.DataFrame, tuple[str, ...]]
"""The rows that are left, and notes on the others."""

TOTAL = "(?:sub-?)?totals?"
_SUM_WORD = "all|overall|sum|both|national|(?:ins)?gesamt|summe|ensemble|totaa?le?"
_ONLY_TOTAL = "(?:grand |sub-?)?total:?"
EVERYWHERE = r"all(?: \w+s)?|overall|national|nationwide|statewide|(?:ins)?gesamt"
_SUMMARY = "averages?|mean|median|of which|davon|darunter"
_STATISTIC = r"%|per ?cent(?:age)?|min(?:imum)?|max(?:imum)?|std\.? ?dev\.?|standard deviation"
_KEEP = " If it is an area, pass keep_total=True."


def rows_with(codes: np.ndarray, which: np.ndarray, gaps: bool = False) -> np.ndarray:
    """The rows that have some of the distinct labels, and perhaps those that have none."""
    if which.any() or (gaps and codes.min() < 0):
        return np.append(which, gaps)[codes]
    return np.zeros(len(codes), dtype=bool)


def labelled(rows: Rows, column: str, words: str, alone: bool = False) -> np.ndarray:
    codes, distinct = rows.coded(column)
    return rows_with(codes, mentions(spelled(distinct), words, alone))


def blank_rows(rows: Rows, column: str) -> np.ndarray:
    codes, distinct = rows.coded(column)
    return rows_with(codes, is_blank(spelled(distinct)), gaps=True)


def hinted_rows(rows: Rows, column: str) -> np.ndarray:
    return labelled(rows, column, _SUM_WORD) | blank_rows(rows, column)


def named_totals(rows: Rows) -> np.ndarray:
    """Which rows have the word "total" in their area's label."""
    return reduce(or_, (labelled(rows, key, TOTAL) for key in rows.area))


def _summaries(rows: Rows) -> np.ndarray:
    """Rows labelled as an average or the like, unless all are."""

    def marked(codes: np.ndarray, distinct: pd.Index) -> np.ndarray:
        words = spelled(distinct)
        return rows_with(codes, mentions(words, _SUMMARY) | mentions(words, _STATISTIC, True))

    found = reduce(or_, (marked(*rows.coded(key)) for key in rows.area))
    return ~found if found.all() else found


def flagged_rows(rows: Rows, keys: Sequence[str]) -> np.ndarray:
    """Rows with an empty key that another column calls a total, as CDC WONDER's notes do."""
    flagged = reduce(or_, (blank_rows(rows, key) for key in keys))
    if flagged.any():
        some = rows.part(rows.frame[flagged])
        texts = [name for name, values in some.frame.items() if has_levels(values)]
        flagged[flagged] = np.any([labelled(some, n, _ONLY_TOTAL, True) for n in texts], axis=0)
    return flagged


def has_levels(values: pd.Series) -> bool:
    if values.dtype.kind in "iu":
        return bool(values.nunique() <= 30)
    return pd.api.types.infer_dtype(values) in ("string", "categorical", "mixed-integer")


def loose_numbers(values: pd.Series) -> np.ndarray:
    try:
        return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return np.full(len(values), np.nan)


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


def dropping(
    rows: Rows, keys: Sequence[str], drop: np.ndarray, doubtful: np.ndarray, advice: str = _KEEP
) -> Kept:
    notes = []
    if drop.any():
        first, others = _cited(rows, keys, drop)
        what = "a sum of other rows" if others else "the sum of the other rows"
        more = f" So {'was' if drop.sum() == 2 else 'were'} {others}." * bool(others)
        notes.append(f"{first} is {what}, so it was dropped.{more}{advice}")
    if doubtful.any() and (doubtful := doubtful & ~drop).any():
        first, others = _cited(rows, keys, doubtful)
        notes.append(
            f"{first} may be a total of other rows{f', and so may {others}' * bool(others)}. It "
            f"was kept. If it is a total, remove it.{advice}"
        )
    if (made := _summaries(rows)).any() and (made := made & ~drop & ~doubtful).any():
        first, others = _cited(rows, keys, made)
        notes.append(
            f"{first} may be a summary of other rows, or a part of one"
            f"{f', and so may {others}' * bool(others)}. It was kept. If so, remove it.{advice}"
        )
    return rows.frame[~drop] if drop.any() else rows.frame, tuple(notes)


def refuse_total(rows: Rows, bad: np.ndarray, key: str, why: str = "is not the sum of the") -> None:
    advice = "Remove the row or, if it is an area, pass keep_total=True"
    rows.refuse(bad, key, f"looks like a total, but {why} other rows. {advice}")
