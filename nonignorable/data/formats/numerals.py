"""Reading text as numbers, whichever of point and comma is the decimal mark."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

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
_GAPS = pa.array(sorted(MISSING_WORDS), pa.large_string())
_ADVICE = "Name the decimal mark with decimal='.' or decimal=','"


class Numerals:
    """A column of text, sorted by the decimal marks under which each distinct cell is a number.

    This works in Arrow, since the overhead of pandas adds up over thousands of columns.
    """

    def __init__(self, cells: pd.Series, exact: np.ndarray | None = None) -> None:
        self.cells = cells
        self.exact = exact if exact is not None and exact.any() else None
        coded = _arrow(cells if self.exact is None else cells.mask(exact, "0")).dictionary_encode()
        self.codes, self.words = coded.indices.to_numpy(), coded.dictionary
        if not _mask(pc.string_is_ascii(self.words)).all():
            plain = [word.translate(_TO_ASCII) for word in self.words.to_pylist()]
            self.words = pa.array(plain, self.words.type)
        gap = _mask(pc.is_in(pc.ascii_lower(self.words), _GAPS))
        digits = _mask(pc.ascii_is_decimal(self.words))
        if (digits | gap).all():  # Most columns of a survey, and patterns are slow to compile.
            self.fits, self.either = dict.fromkeys(_OTHER, digits), np.zeros_like(digits)
        else:
            self.fits = {mark: self.match(pattern) for mark, pattern in _NUMERAL.items()}
            self.either = self.match(_EITHER)
        self.number = self.fits["."] | self.fits[","]
        self.stray = ~self.number & ~gap
        self.proves = {mark: self.fits[mark] & ~self.fits[_OTHER[mark]] for mark in _OTHER}
        self.marks = {mark for mark in _OTHER if self.proves[mark].any()}
        self.whole_column = bool(self.number.any() and not self.stray.any())

    def match(self, pattern: str) -> np.ndarray:
        return _mask(pc.match_substring_regex(self.words, f"^(?:{pattern})$"))

    def first(self, which: np.ndarray) -> int:
        """The position of the first row whose cell is among the distinct ones picked."""
        return int(np.argmax(which[self.codes]))

    def word(self, which: np.ndarray) -> str:
        """The first of the distinct cells picked."""
        return self.words[int(np.argmax(which))].as_py()

    def own_mark(self) -> str | None:
        """The mark that the cells prove first, or None if it matters and they prove none."""
        if self.marks:
            return min(self.marks, key=lambda mark: self.first(self.proves[mark]))
        return None if self.either.any() else "."

    def values(self, mark: str) -> np.ndarray:
        """Each row's number, or NaN."""
        words = pc.ascii_ltrim(self.words.filter(self.fits[mark]), "+")
        for old, new in ((" ", ""), ("'", ""), (_OTHER[mark], ""), (",", ".")):
            words = pc.replace_substring(words, old, new)
        distinct = np.full(len(self.words), np.nan)
        distinct[self.fits[mark]] = words.cast(pa.float64())
        numbers = distinct[self.codes]
        if self.exact is not None:
            numbers[self.exact] = _arrow(self.cells[self.exact]).cast(pa.float64())
        return numbers


def _arrow(cells: pd.Series) -> pa.Array:
    text = pa.array(cells.array, pa.large_string())
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _mask(truths: pa.Array) -> np.ndarray:
    return truths.to_numpy(zero_copy_only=False)


def read_numbers(
    table: Table, wanted: Wanted, area: Collection[str], decimal: str | None
) -> dict[str, str]:
    """Turn the table's columns of numerals into numbers. Returns each one's decimal mark.

    A column's own cells settle its mark if they can, and otherwise the other columns' do.
    """
    rows = Rows(table.frame, list(area))
    columns = {
        name: Numerals(cells, table.exact.get(name))
        for name, cells in table.frame.items()
        if name not in wanted.labels and isinstance(cells.dtype, pd.StringDtype)
    }
    shown = {mark for column in columns.values() if column.whole_column for mark in column.marks}
    # Beside a count such as 532, or between commas, a count such as 1,234 can only be thousands.
    whole = table.separator == "," or any(
        columns[name].match("[0-9]{1,3}").any() for name in wanted.counts if name in columns
    )
    marks, converted = {}, {}
    assumed: defaultdict[str, list[str]] = defaultdict(list)
    for name, column in columns.items():
        numeric = name in (*wanted.counts, *wanted.numbers)
        if not numeric and column.match(_IDENTIFIER).any():
            continue
        if not (numeric or column.whole_column):
            _note_strays(table, rows, name, column)
            continue
        mark = decimal or column.own_mark()
        if mark is None:
            at = column.first(column.either)
            cell = column.word(column.either)
            written = cell[-4]
            mark = _outside_mark(written, shown, table.separator, whole and name in wanted.counts)
            readings = cell.replace(written, ""), cell.replace(written, ".")
            if mark is None and name in wanted.names:
                problem = f"could be {' or '.join(readings)}. {_ADVICE}"
                rows.refuse(np.arange(len(column.cells)) == at, name, problem)
            if mark != written:
                mark = mark or ("," if table.separator == ";" else ".")
                assumed[mark].append(f"{cell!r} in column {name!r} as {readings[mark == written]}")
        if _all_fit(table, rows, name, column, mark, name in wanted.names):
            marks[name] = mark
            converted[name] = _converted(column, mark, name in wanted.counts)
    table.frame = pd.DataFrame(dict(table.frame.items()) | converted, copy=False)
    for mark, cases in assumed.items():
        advice = f"If that is wrong, use decimal={_OTHER[mark]!r}."
        table.notes.append(
            f"Read {', '.join(cases[:4])}{' and so on' * (len(cases) > 4)}. {advice}"
        )
    return marks


def _outside_mark(written: str, shown: set[str], separator: str | None, whole: bool) -> str | None:
    """The mark for a column whose own cells, such as 1,234, leave it open."""
    # Where commas divide the cells, a point is a decimal point unless something says otherwise.
    marks = shown | {"."} if written == "." and separator == "," else shown
    if len(marks) == 1:
        return next(iter(marks))
    return _OTHER[written] if whole else None


def _all_fit(table: Table, rows: Rows, name: str, column: Numerals, mark: str, used: bool) -> bool:
    """Whether the mark suits every number. If not, a column that is `used` is refused."""
    misfits = column.number & ~column.fits[mark]
    if not misfits.any():
        return True
    problem = f"is not a number with the decimal mark {mark!r}"
    if column.proves[mark].any():
        problem += f", which {rows.name(column.first(column.proves[mark]))} has"
    if used:
        rows.refuse(misfits[column.codes], name, problem)
    cell = column.word(misfits)
    table.asides[name] = f"Column {name!r} was left as text: {cell!r} {problem}."
    return False


def _converted(column: Numerals, mark: str, counts: bool) -> pd.Series:
    values = column.values(mark)
    whole = ((values == np.floor(values)) & (np.abs(values) < 2**53)).all()
    numbers = pd.Series(values.astype(np.int64) if whole else values, column.cells.index)
    if column.stray.any() or (counts and np.isnan(values).any()):
        # Words stay as typed, to be read as answers or quoted in an error.
        return column.cells.mask(numbers.notna(), numbers.astype("str").str.removesuffix(".0"))
    return numbers


def _note_strays(table: Table, rows: Rows, name: str, column: Numerals) -> None:
    """Say so when a few cells keep a column from being numbers, as it would enter as categories."""
    numbers, strays = column.number[column.codes].sum(), column.stray[column.codes].sum()
    if strays and numbers >= 3 * strays:
        at = column.first(column.stray)
        table.asides[name] = (
            f"Column {name!r} was left as text: {column.cells.iloc[at]!r} on {rows.name(at)} is "
            "not a number."
        )
