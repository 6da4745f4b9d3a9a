"""Columns of labels, and the value labels of SPSS, Stata and SAS."""

import datetime
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nonignorable.data.columns import MISSING_WORDS, YES_NO, factorize, folded
from nonignorable.data.formats.table import Table, as_text, tidy
from nonignorable.data.limits import MOST

_MOST_LEVELS = 100
_GAPS = MISSING_WORDS - {"", "none"}


def _text(value: Any) -> str:
    """A typed value as a text file would have it."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def as_labels(values: pd.Series, names: Mapping[Any, str]) -> pd.Series:
    """A column as text, by its value labels. Codes that share a label stay apart."""
    if not names and isinstance(values.dtype, pd.StringDtype):
        return values
    codes, distinct = factorize(values)
    words = [names.get(value) or _text(value) for value in distinct]
    words = tidy(pa.array(words, pa.large_string())).to_pylist()
    if names:
        uses = Counter(words)
        words = [
            word if uses[word] == 1 else f"{word} ({_text(value)})"
            for word, value in zip(words, distinct, strict=True)
        ]
    cells = pa.array(words, pa.large_string()).take(pa.array(codes, mask=codes < 0))
    return as_text(cells, values.index)


def label_covariates(table: Table, skip: Sequence[str]) -> None:
    """Turn each column whose every value is labelled into categories, in the order of the codes."""
    for name, names in table.value_labels.items():
        if name in skip or name not in table.frame:
            continue
        values = table.frame[name]
        found = values.dropna().drop_duplicates().sort_values()
        if found.isin(list(names)).all():
            levels = as_labels(found, names)
            table.frame[name] = pd.Categorical(as_labels(values, names).replace("", None), levels)
        else:
            if note := _labelled_number(values, names):
                table.asides[name] = f"{note} If it is no measurement, recode it."


def _labelled_number(values: pd.Series, names: Mapping[Any, str]) -> str | None:
    """Point out a code such as 999 for "Refused" that is among a column's measurements."""
    values = values.dropna()
    labelled = values.isin(list(names))
    if labelled.all() or not labelled.any():
        return None
    code = values[labelled].max()
    return (
        f"In column {values.name!r}, {_text(code)} is labelled {names[code]!r} but is not declared "
        "missing, so it was read as a value."
    )


def label_outcome(table: Table, name: str, positive: Any, missing: Sequence[Any]) -> Any:
    """Apply an outcome's value labels. Returns `positive`, a code or a label, as it then reads."""
    names = table.value_labels[name]
    values = table.frame[name]

    def codes_of(given: Any) -> list[Any]:
        direct = [code for code in names if folded(_text(code)) == folded(_text(given))]
        return direct or [code for code in names if folded(names[code]) == folded(given)]

    values = values.mask(values.isin([code for given in missing for code in codes_of(given)]))
    table.frame[name] = values
    if positive is not None:
        return next(iter(codes_of(positive)), positive)
    found = set(values.dropna().unique()) - {""}
    answers = [folded(names.get(code, "")) in YES_NO for code in found]
    if found <= set(names) and (any(answers) or (len(found) <= 2 and not found <= {0, 1})):
        table.frame[name] = as_labels(values, names)
    elif note := _labelled_number(values, names):
        table.notes.append(f"{note} If it is no answer, declare it with missing=[...].")
    return None


def note_lookalikes(table: Table, labels: Sequence[str], skip: Sequence[str]) -> None:
    """Point out values that are kept as typed, but probably should not be."""
    for name, values in table.frame.items():
        if name in skip or not isinstance(values.dtype, pd.StringDtype):
            continue
        distinct = values.dropna().unique()
        if len(distinct) > (MOST["areas"] if name in labels else _MOST_LEVELS):
            continue
        pair = _spelled_twice(distinct)
        if pair and name in labels:
            table.notes.append(f"Column {name!r} {pair}")
        elif pair:
            table.asides.setdefault(name, f"Column {name!r} {pair}")
        elif name not in labels and (gaps := [word for word in distinct if folded(word) in _GAPS]):
            table.asides.setdefault(
                name,
                f"In column {name!r}, {gaps[0]!r} was kept as a category. If it stands for a gap, "
                "empty those cells.",
            )


def _spelled_twice(words: Iterable[str]) -> str | None:
    seen: dict[str, str] = {}
    for word in words:
        key = folded(unicodedata.normalize("NFKC", word)).rstrip(".")
        if key and seen.setdefault(key, word) != word:
            return (
                f"holds both {seen[key]!r} and {word!r}, which were kept apart. If they are the "
                "same, spell them alike."
            )
    return None
