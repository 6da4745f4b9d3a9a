"""Columns of labels, and the value labels of SPSS, Stata and SAS."""

import datetime
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.data.cells import (
    TEXT,
    by_column,
    content,
    in_pieces,
    is_text,
    long_parts,
    mentions,
    shared,
    spelled,
    tidy,
    to_cells,
    to_text,
)
from nonignorable.data.columns import ERROR_CELL, MISSING_WORDS, Rows, factorize, folded
from nonignorable.data.doubts import NO_ANSWER
from nonignorable.data.limits import MOST
from nonignorable.data.table import Table

_MOST_LEVELS = 100
_GAPS = MISSING_WORDS - {"", "none"}
_DOUBTFUL = {
    r"\d\.\d+E\+\d\d": "a long code that a spreadsheet has rounded, which can merge several. "
    "Export the codes again as text",
    r'="[^"]*"': "a formula that keeps a code's zeros in a spreadsheet, but was kept as typed. "
    "To match the bare code, remove the sign and the quotes",
    r"\.[a-z]?|-9+|missing|refused|not (?:identified|ascertained|stated)": "a mark for a missing "
    "value, but was kept as a label. If it is one, remove those rows",
}


def as_typed(value: float) -> float:
    """The code 101.01, from the 101.01000213623047 that single precision makes of it."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    long = len(repr(float(value))) > 12 and not float(value).is_integer()
    return float(str(single)) if long and float(single) == float(value) else float(value)


def written(value: Any) -> str:
    """A typed value as a text file would have it."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else str(as_typed(float(value)))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def as_labels(values: pd.Series, names: Mapping[Any, str]) -> pd.Series:
    """A column as text, by its value labels, with "" for a gap. Codes that share one stay apart."""
    if not names and is_text(values):
        return values.fillna("") if in_pieces(values).null_count else values
    codes, distinct = factorize(values)
    words = [names.get(value) or written(value) for value in distinct]
    words = tidy(pa.array(words, TEXT)).fill_null("").to_pylist()
    if names:
        uses = Counter(words)
        words = [
            word if uses[word] == 1 else f"{word} ({written(value)})"
            for word, value in zip(words, distinct, strict=True)
        ]
    cells = pa.array([*words, ""], TEXT).take(np.where(codes < 0, len(words), codes))
    return pd.Series(to_text(cells), values.index)


def label_covariates(table: Table, skip: Collection[str]) -> None:
    """Turn each column whose every value is labelled into categories, in the order of the codes."""
    labelled = {}
    for name, names in table.origin.value_labels.items():
        if name in skip or name not in table.frame:
            continue
        values = table.frame[name]
        found = values.dropna().drop_duplicates().sort_values()
        known = found.isin(list(names))
        if known.all():
            levels = as_labels(found, names)
            labelled[name] = pd.Categorical(as_labels(values, names).replace("", None), levels)
        elif known.any():
            code = found[known].max()
            table.asides[name] = (
                f"In column {name!r}, {written(code)} is labelled {names[code]!r} but is not "
                "declared missing, so it was read as a value. If it is no measurement, declare it "
                f"with missing={{{name!r}: [...]}}."
            )
    table.replace(labelled)


def note_labelled_values(table: Table, names: Collection[str]) -> None:
    """Say where a count, a weight or an estimate has a value label, as 999 for "Missing" has."""
    for name in names:
        known = table.origin.value_labels.get(name, {})
        for code in (code for code, label in known.items() if NO_ANSWER.search(folded(label))):
            if (table.frame[name] == code).any():
                table.notes.append(
                    f"In column {name!r}, {written(code)} is labelled {known[code]!r}, but was "
                    "read as a number. If it is none, correct or remove those rows."
                )


def refuse_error_cells(rows: Rows, labels: Collection[str]) -> None:
    """A failed lookup in a spreadsheet must not become an area, a period or a cluster."""
    for name in labels:
        codes, distinct = rows.coded(name)
        if distinct.dtype.kind != "O":
            continue
        if (failed := mentions(spelled(distinct), ERROR_CELL, alone=True)).any():
            problem = "is a spreadsheet's error, not a label. Correct the formula that gave it"
            rows.refuse(np.append(failed, False)[codes], name, problem)


def note_lookalikes(table: Table, labels: Collection[str], skip: Collection[str]) -> None:
    """Point out values that are kept as typed, but probably should not be."""
    rows = Rows(table.frame, (), table.origin)
    texts = [
        n
        for n, kind in table.frame.dtypes.items()
        if n not in skip and isinstance(kind, pd.StringDtype)
    ]
    for name in (name for name in texts if name in labels):
        distinct = to_cells(rows.coded(name)[1])
        if len(distinct) <= MOST["areas"] and (pair := _spelled_twice(distinct)):
            table.notes.append(f"Column {name!r} {pair}")
        for pattern, what in _DOUBTFUL.items():
            for word in distinct.filter(mentions(distinct, pattern, alone=True))[:1].to_pylist():
                table.notes.append(f"In column {name!r}, {word!r} looks like {what}.")
    others = {name: in_pieces(table.frame[name]) for name in texts if name not in labels}
    levels = by_column(_levels, list(others.values()), len(table.frame))
    for name, distinct in zip(others, levels, strict=True):
        if pair := _spelled_twice(distinct):
            table.asides.setdefault(name, f"Column {name!r} {pair}")
        elif gaps := [word for word in distinct.to_pylist() if _is_gap(word)]:
            table.asides.setdefault(
                name,
                f"In column {name!r}, {gaps[0]!r} was kept as a category. If it stands for a gap, "
                f"declare it with missing={{{name!r}: [...]}}.",
            )


def _is_gap(word: str) -> bool:
    return folded(word) in _GAPS or bool(re.fullmatch(ERROR_CELL, word))


def _levels(cells: pa.ChunkedArray) -> pa.Array:
    """A column's distinct cells, or none if they are many."""
    distinct = cells[: 10 * _MOST_LEVELS].unique().drop_null()
    if len(distinct) <= _MOST_LEVELS:
        found = shared(lambda part: cells[part].unique(), long_parts(len(cells)))
        distinct = pa.concat_arrays(found).unique().drop_null()
    return distinct if len(distinct) <= _MOST_LEVELS else distinct[:0]


def _spelled_twice(words: pa.Array) -> str | None:
    keys = pc.ascii_lower(words)
    if content(words).max(initial=0) > 127:
        keys = pc.replace_substring(pc.utf8_lower(pc.utf8_normalize(keys, "NFKC")), "ß", "ss")
    spaces = (data := content(keys)) == ord(" ")
    if data.min(initial=255) < ord(" ") or (spaces[1:] & spaces[:-1]).any():
        keys = pc.replace_substring_regex(keys, r"\s+", " ")
    if (data == ord(".")).any():
        keys = pc.replace_substring_regex(keys, r"\.+$|^([0-9]+)\.0$", r"\1")
    if keys.equals(words) or len(keys.unique()) == len(words):
        return None
    seen: dict[str, str] = {}
    for key, word in zip(keys.to_pylist(), words.to_pylist(), strict=True):
        if key and seen.setdefault(key, word) != word:
            return (
                f"holds both {seen[key]!r} and {word!r}, which were kept apart. If they are the "
                "same, spell them alike."
            )
    return None
