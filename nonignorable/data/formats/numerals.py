"""Reading text as numbers, whichever of point and comma is the decimal mark."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from nonignorable.data.columns import MISSING_WORDS, Rows
from nonignorable.data.formats.table import Table, Wanted

_OTHER = {".": ",", ",": "."}
_GROUPED = r"[0-9]+|[1-9][0-9]{0,2}(?:(?: [0-9]{3})+|(?:'[0-9]{3})+|(?:[%s][0-9]{3})+)"
_LAKHS = r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_NUMERAL = {
    ".": rf"[+-]?(?:(?:{_GROUPED % ','}|{_LAKHS})(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}",
    ",": rf"[+-]?(?:(?:{_GROUPED % '.'})(?:,[0-9]+)?|,[0-9]+){_EXPONENT}",
}
_EITHER = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_IDENTIFIER = r"0[0-9]+|[0-9]{16,}"
_TO_ASCII = {0x2212: "-", 0x2019: "'"} | {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}
_ADVICE = "Name the decimal mark with decimal='.' or decimal=','"


class Numerals:
    """A column of text, sorted by the decimal marks under which each distinct cell is a number."""

    def __init__(self, cells: pd.Series, exact: np.ndarray | None = None) -> None:
        self.cells = cells
        self.exact = exact if exact is not None and exact.any() else None
        self.codes, distinct = pd.factorize(cells if self.exact is None else cells.mask(exact, "0"))
        words = pd.Series(distinct, dtype="str")
        if (foreign := ~words.str.isascii()).any():
            words = words.mask(foreign, words[foreign].str.translate(_TO_ASCII))
        self.words = words
        self.fits = {mark: self.match(pattern) for mark, pattern in _NUMERAL.items()}
        self.number = self.fits["."] | self.fits[","]
        self.either = self.match(_EITHER)
        self.stray = ~self.number & ~words.str.lower().isin(MISSING_WORDS).to_numpy()
        self.proves = {mark: self.fits[mark] & ~self.fits[_OTHER[mark]] for mark in _OTHER}
        self.marks = {mark for mark in _OTHER if self.proves[mark].any()}
        self.whole_column = bool(self.number.any() and not self.stray.any())

    def match(self, pattern: str) -> np.ndarray:
        return self.words.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool)

    def first(self, which: np.ndarray) -> int:
        """The position of the first row whose cell is among the distinct ones picked."""
        return int(np.argmax(which[self.codes]))

    def values(self, mark: str) -> np.ndarray:
        """Each row's number, or NaN."""
        words = self.words.where(self.fits[mark], "nan").str.removeprefix("+")
        for grouping in (" ", "'", _OTHER[mark]):
            words = words.str.replace(grouping, "", regex=False)
        numbers = _floats(words.str.replace(mark, ".", regex=False))[self.codes]
        if self.exact is not None:
            numbers[self.exact] = _floats(self.cells[self.exact])
        return numbers


def _floats(words: pd.Series) -> np.ndarray:
    # Arrow's parser gives the nearest float, which that of pandas does not always.
    return np.asarray(pa.array(words).cast(pa.float64()))


def read_numbers(
    table: Table, wanted: Wanted, area: Collection[str], decimal: str | None
) -> dict[str, str]:
    """Turn the table's columns of numerals into numbers. Returns each one's decimal mark.

    A column's own cells settle its mark if they can, and otherwise the other columns' do.
    """
    frame = table.frame
    rows = Rows(frame.copy(deep=False), list(area))
    columns = {
        name: Numerals(cells, table.exact.get(name))
        for name, cells in frame.items()
        if name not in wanted.labels and isinstance(cells.dtype, pd.StringDtype)
    }
    shown = {mark for column in columns.values() if column.whole_column for mark in column.marks}
    bare_count = any(
        columns[name].match("[0-9]{1,3}").any() for name in wanted.counts if name in columns
    )
    marks = {}
    for name, column in columns.items():
        numeric = name in (*wanted.counts, *wanted.numbers)
        if not numeric and column.match(_IDENTIFIER).any():
            continue
        if not (numeric or column.whole_column):
            _note_strays(table, rows, name, column)
            continue
        used = name in wanted.names
        mark = decimal or _own_mark(column)
        if mark is None:
            at = column.first(column.either)
            cell = column.words[column.codes[at]]
            mark = _outside_mark(cell[-4], shown, table.separator)
            if mark is None and name in wanted.counts and (bare_count or table.separator == ","):
                mark = _OTHER[cell[-4]]
            readings = f"{cell[:-4]}{cell[-3:]}", f"{cell[:-4]}.{cell[-3:]}"
            if mark is None and used:
                problem = f"could be {' or '.join(readings)}. {_ADVICE}"
                rows.refuse(np.arange(len(frame)) == at, name, problem)
            if mark != cell[-4]:
                mark = mark or ("," if table.separator == ";" else ".")
                table.notes.append(
                    f"In column {name!r}, {cell!r} was read as {readings[mark == cell[-4]]}. "
                    f"If that is wrong, use decimal={_OTHER[mark]!r}."
                )
        misfits = column.number & ~column.fits[mark]
        if misfits.any():
            if used:
                other = rows.name(column.first(column.proves[mark]))
                why = "which was asked for" if decimal else f"as {other} has"
                problem = f"is not a number with the decimal mark {mark!r}, {why}"
                rows.refuse(misfits[column.codes], name, problem)
            table.notes.append(
                f"Column {name!r} was left as text: {column.words[misfits].iloc[0]!r} is not a "
                f"number with the decimal mark {mark!r}."
            )
            continue
        marks[name] = mark
        frame[name] = _converted(column, mark, name in wanted.counts)
    return marks


def _own_mark(column: Numerals) -> str | None:
    """The mark that the column's cells prove, or None if it matters and they do not."""
    if column.marks:
        return min(column.marks, key=lambda mark: column.first(column.proves[mark]))
    return None if column.either.any() else "."


def _outside_mark(written: str, shown: set[str], separator: str | None) -> str | None:
    # Where commas divide the cells, a point is a decimal point unless something says otherwise.
    marks = shown | {"."} if written == "." and separator == "," else shown
    return next(iter(marks)) if len(marks) == 1 else None


def _converted(column: Numerals, mark: str, counts: bool) -> pd.Series:
    numbers = pd.Series(column.values(mark), index=column.cells.index)
    if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all():
        return numbers.astype(np.int64)
    if column.stray.any() or (counts and numbers.isna().any()):
        # Words stay as typed, to be read as answers or quoted in an error.
        return column.cells.mask(numbers.notna(), numbers.astype("str").str.removesuffix(".0"))
    return numbers


def _note_strays(table: Table, rows: Rows, name: str, column: Numerals) -> None:
    """Say so when a few cells keep a column from being numbers, as it would enter as categories."""
    numbers, strays = column.number[column.codes].sum(), column.stray[column.codes].sum()
    if strays and numbers >= 3 * strays:
        at = column.first(column.stray)
        table.notes.append(
            f"Column {name!r} was left as text: {column.cells.iloc[at]!r} on {rows.name(at)} is "
            "not a number."
        )
