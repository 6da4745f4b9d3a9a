"""Turn a column of answers, in the user's own codes or labels, into numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.data.columns import MISSING_WORDS, YES_NO, Rows, distinct_words


def not_binary(column: str, values: Sequence[str]) -> str:
    if len(values) <= 2:
        advice = f"Which value is positive? Say so, as in positive={values[0]!r}."
    else:
        advice = "Declare any codes for missing with missing=[...], and name the positive value."
    return f"Column {column!r} is not a yes/no or 1/0 outcome: it holds {listing(values)}. {advice}"


def _canonical(value: object) -> str | float:
    """A value as a number if it is one, so that 9, 9.0 and "9" are the same code."""
    word = str(value).strip().casefold()
    if word in MISSING_WORDS - {"none"}:
        return ""
    try:
        return YES_NO[word] if word in YES_NO else float(word)
    except ValueError:
        return word


def code_outcome(rows: Rows, column: str, positive: object, missing: object) -> np.ndarray:
    """One float for each record, NaN where the outcome is missing."""
    gaps = {"", *map(_canonical, np.ravel(np.array(missing, dtype=object)))}
    values = rows.frame[column]
    if positive is None and pd.api.types.is_numeric_dtype(values):
        numbers = rows.numbers(column)
        return np.where(
            np.isin(numbers, [g for g in gaps if isinstance(g, float)]), np.nan, numbers
        )

    codes, words = distinct_words(values)
    read = [_canonical(word) for word in words]
    # Beside an answer such as "Some", "None" is an answer too.
    if all(isinstance(value, float) or value in (*gaps, "none") for value in read):
        gaps |= {"none"} - {_canonical(positive) if positive is not None else ""}
    found = [None if value in gaps else value for value in read]
    present = {value: word for value, word in zip(found, words, strict=True) if value is not None}
    if positive is not None:
        wanted = _canonical(positive)
        if len(present) > 2:
            raise DataError(not_binary(column, list(present.values())))
        if len(present) == 2 and wanted not in present:
            raise DataError(
                f"Column {column!r} holds {listing(present.values())}, "
                f"so {positive!r} cannot be its positive value."
            )
        found = [None if value is None else float(value == wanted) for value in found]
    text = np.array([isinstance(value, str) for value in found])
    if text.any() and len(present) <= 2:
        raise DataError(not_binary(column, list(present.values())))
    rows.refuse(
        text[codes],
        column,
        "is neither a number nor yes/no. If it stands for no answer, declare it with missing=[...]",
    )
    numbers = np.array(found, dtype=float)[codes]
    rows.refuse(np.isinf(numbers), column, "is not a finite number")
    spelled = words.isin(YES_NO).to_numpy()[codes] & ~np.isnan(numbers)
    other = ~np.isin(numbers, (0, 1)) & ~np.isnan(numbers)
    if spelled.any() and other.any():
        rows.refuse(
            min(other, spelled, key=np.count_nonzero),
            column,
            "mixes yes/no with numbers. If it stands for no answer, declare it with missing=[...]",
        )
    return numbers
