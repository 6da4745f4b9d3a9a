"""From a table of cells to one of labels and numbers, saying whatever had to be assumed."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.common.threads import pieces
from nonignorable.data.answers import Answers, Missing, as_list
from nonignorable.data.cells import as_text, by_column, in_pieces, is_text, spelled, tidy
from nonignorable.data.cleaning import labels
from nonignorable.data.cleaning.headers import skip_footnotes, skip_header_rows
from nonignorable.data.cleaning.numbers import read_numbers
from nonignorable.data.columns import MISSING_WORDS, AreaColumns, Rows, find_column, find_roles
from nonignorable.data.table import Table, Wanted

_LABEL_ROLES = ("period", "stratum", "cluster")
_DIGIT = re.compile(r"\d")


def clean_file(
    table: Table, wanted: Wanted, area: Sequence[str], decimal: str | None, missing: Missing = ()
) -> None:
    """Make a file's labels text and its numerals numbers."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    wanted = wanted.spelled_as(table.frame)
    known = table.origin.value_labels
    table.replace({n: labels.as_labels(table.frame[n], known.get(n, {})) for n in wanted.labels})
    gaps = _Gaps(table, wanted, missing)
    labels.label_covariates(table, skip={*wanted.labels, *wanted.values})
    labels.note_labelled_values(table, (*wanted.counts, *wanted.weights, *wanted.numbers))
    texts = {
        name: in_pieces(values)
        for name, values in table.frame.items()
        if name not in wanted.labels and is_text(values)
    }
    # Coding the labels and converting the numbers are the two slow steps, and are independent.
    steps = [
        partial(labels.refuse_error_cells, Rows(table.frame, area, table.origin), wanted.labels),
        partial(read_numbers, table, texts, wanted, area, decimal),
    ]
    by_column(call, steps, len(table.frame))
    gaps.finish()
    _restore_zeros(table)
    labels.note_lookalikes(table, wanted.labels, skip=wanted.values)
    table.cleaned = True


def clean_frame(
    table: Table,
    area: AreaColumns,
    named: Mapping[str, str | None],
    missing: Missing = (),
    keep: Sequence[str] = (),
) -> None:
    """Do for a user's frame what its reader left undone. Labels, and columns to `keep`, stay."""
    keys = [area] if isinstance(area, str) else list(area or ())
    given = {role: str(name) for role, name in named.items() if name is not None}
    outcome = tuple(name for role, name in given.items() if role == "outcome")
    wanted = Wanted(
        labels=(*map(str, keys), *(given[role] for role in _LABEL_ROLES if role in given)),
        numbers=tuple(given[role] for role in given if role not in (*_LABEL_ROLES, "outcome")),
        outcome=outcome,
    )
    skip_header_rows(table, wanted)
    keys, _ = find_roles(table.frame, area, **named)
    wanted = wanted.spelled_as(table.frame)
    skip_footnotes(table, wanted)
    _restore_zeros(table)
    frame = table.frame
    single = [name for name in wanted.labels if frame[name].dtype == np.float32]
    table.replace({name: frame[name].astype(str).astype(float) for name in single})
    labels.refuse_error_cells(Rows(table.frame, keys, table.origin), wanted.labels)
    gaps = _Gaps(table, wanted, missing)
    texts = {
        name: tidy(spelled(values))
        for name, values in table.frame.items()
        if name not in (*wanted.labels, *wanted.numbers, *keep) and _hides_numbers(values)
    }
    answers = {name: texts.pop(name) for name in wanted.outcome if name in texts}
    read_numbers(table, texts, Wanted(), keys, None, in_file=False)
    if signed := {
        n: v for n, v in answers.items() if as_text(table.frame[n]).str.contains("[%$€£]").any()
    }:
        read_numbers(table, signed, Wanted(outcome=tuple(signed)), keys, ".", in_file=False)
    gaps.finish()
    table.cleaned = True


def _hides_numbers(values: pd.Series) -> bool:
    """Whether a column of text has digits, but would not be taken for numbers as it stands."""
    if not (is_text(values) or values.dtype == object):
        return False
    if not any(_DIGIT.search(str(cell)) for cell in values.iloc[:1000].dropna().iloc[:50]):
        return False
    words = pd.Series(as_text(values).dropna().unique()).str.strip()
    unread = pd.to_numeric(words, errors="coerce").isna()
    return not words[unread].str.lower().isin(MISSING_WORDS).all()


def _is_tiny(values: np.ndarray) -> np.ndarray:
    return (values < 5.4e-79) & (values > 5.39e-79)


def _restore_zeros(table: Table) -> None:
    """`pandas.read_sas` gives 16 ** -65 for each zero of a transport file."""
    mended = {}
    for name, kind in table.frame.dtypes.items():
        if kind == np.float64:
            values = table.frame[name].to_numpy()
            if any(_is_tiny(values[part]).any() for part in pieces(len(values), 1, 1 << 16)):
                mended[name] = np.where(_is_tiny(values), 0, values)
    if mended:
        table.replace(mended)
        table.notes.append(
            f"Read 5.4e-79 as 0 in {listing(mended)}: it is what pandas makes of a zero in a SAS "
            "transport file."
        )


class _Gaps:
    """Empties the cells that the user declared missing, in every column but the outcome.

    Codes are matched once as typed, since they may be all that keeps a column from being numbers,
    and again once it is numbers, since -9999 may have been typed as -9,999.
    """

    def __init__(self, table: Table, wanted: Wanted, missing: Missing) -> None:
        self._table = table
        frame = table.frame
        self._groups: list[tuple[list[str], list[Any]]] = []
        if isinstance(missing, Mapping):
            named = {find_column(frame, str(name), "missing"): v for name, v in missing.items()}
            if labelled := [name for name in named if name in wanted.labels]:
                raise DataError(
                    f"A label cannot be missing. Remove such rows of {listing(labelled)}."
                )
            self._groups = [([n], as_list(v)) for n, v in named.items() if n not in wanted.outcome]
        elif as_list(missing) and not wanted.outcome:
            self._groups = [
                ([n for n in frame if n not in wanted.labels + wanted.counts], as_list(missing))
            ]
        self._unmatched = [self._empty(names, codes) for names, codes in self._groups]

    def _empty(self, names: list[str], codes: list[Any]) -> list[Any]:
        rows = Rows(self._table.frame, (), self._table.origin)
        unmatched, emptied = codes, {}
        for name in names:
            answers = Answers(rows, name, codes)
            unmatched = [code for code in unmatched if code in answers.unmatched]
            if answers.declared.any():
                values = rows.frame[name].mask(answers.declared[answers.codes])
                categories = isinstance(values.dtype, pd.CategoricalDtype)
                emptied[name] = values.cat.remove_unused_categories() if categories else values
        self._table.replace(emptied)
        return unmatched

    def finish(self) -> None:
        for (names, codes), before in zip(self._groups, self._unmatched, strict=True):
            converted = [name for name in names if name in self._table.origin.marks]
            after = self._empty(converted, codes)
            if unmatched := [code for code in before if code in after]:
                where = f"column {names[0]!r}" if len(names) == 1 else "any covariate"
                self._table.notes.append(
                    f"Nothing in {where} matches {listing(unmatched)}, which was declared missing."
                )
