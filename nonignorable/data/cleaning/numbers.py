"""Which of a table's columns of text hold numbers, and under which decimal mark."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.data.cells import TEXT, by_column, chunks, joined, to_text
from nonignorable.data.cleaning.numerals import (
    IDENTIFIER,
    OTHER_MARK,
    Numerals,
    Plain,
    has_digits,
    plain_numbers,
)
from nonignorable.data.columns import Rows
from nonignorable.data.doubts import DECORATED, FLAGGED, PLACEHOLDER
from nonignorable.data.table import Table, Wanted

_ADVICE = "Name the decimal mark with decimal='.' or decimal=','"
_MEASURED = r".*[0-9](?:[.,][0-9].*| [a-z]{1,2}[²³]?)"
_MOST_CITED = 5
_SAMPLE, _RUN = 2000, 20


def read_numbers(
    table: Table,
    texts: Mapping[str, pa.Array],
    wanted: Wanted,
    area: Collection[str],
    decimal: str | None,
    in_file: bool = True,
) -> None:
    """Turn those of the `texts` that hold numerals into the table's columns of numbers.

    A column's own cells settle its mark if they can, and otherwise the other columns' do.
    """
    rows = Rows(table.frame, list(area))
    values = set(wanted.values)
    plain, columns = _sorted(table, texts, wanted, decimal)
    marks = table.origin.marks
    marks |= {name: decimal or found.mark or "." for name, found in plain.items()}
    converted = {name: _narrowed(found.values) for name, found in plain.items()}
    shown = _shown(plain, columns)
    # Beside a count such as 532, or between commas, a count such as 1,234 can only be thousands.
    whole = (
        table.separator == ","
        or any(columns[name].match("[0-9]{1,3}").any() for name in wanted.counts if name in columns)
        or any((plain[name].values < 1000).any() for name in wanted.counts if name in plain)
    )
    assumed: defaultdict[str, list[str]] = defaultdict(list)
    for name, column in columns.items():
        if name not in values and not column.whole_column:
            _note_strays(table, rows, name, column)
            continue
        if name not in values and column.match(IDENTIFIER).any():
            continue
        mark, guess = decimal or column.own_mark(), None
        if mark is None:
            written = column.word(column.either)[-4]
            # Dollars and pounds have three decimals now and then, but not after a comma.
            thousands = (whole and name in wanted.counts) or (column.money and written == ",")
            mark = _outside_mark(written, shown, table.separator, thousands)
            if mark is None and name in wanted.names:
                cell = column.word(column.either)
                problem = f"could be {cell.replace(written, '')} or {cell.replace(written, '.')}"
                rows.refuse(column.either[column.codes], name, f"{problem}. {_ADVICE}")
            if mark != written:
                mark, guess = mark or ("," if table.separator == ";" else "."), column.either
        if not _all_fit(table, rows, name, column, mark, name in wanted.names):
            continue
        numbers = column.values(mark)
        marks[name], converted[name] = mark, _converted(column, numbers, name in wanted.counts)
        if guess is not None and in_file:
            advice = f" If that is wrong, use decimal={OTHER_MARK[mark]!r}."
            assumed[advice].append(_example(name, column, guess, numbers))
        elif column.signed.any():
            assumed[""].append(_example(name, column, column.signed, numbers))
        elif not in_file:
            assumed[""].append(_example(name, column, ~column.match(r"[-0-9]*"), numbers))
    for name in () if in_file else (name for name in plain if plain[name].mark == ","):
        column = Numerals(texts[name])
        assumed[""].append(_example(name, column, column.proves[","], plain[name].values))
    table.replace(converted)
    for advice, cases in assumed.items():
        table.notes.append(f"Read {', '.join(cases[:4])}{' and so on' * (len(cases) > 4)}.{advice}")


def _sorted(
    table: Table, texts: Mapping[str, pa.Array], wanted: Wanted, decimal: str | None
) -> tuple[dict[str, Plain], dict[str, Numerals]]:
    """The columns of bare numbers, and those that need a closer look. Words are in neither."""
    values, bare = set(wanted.values), {*wanted.counts, *wanted.weights}

    def closely(name: str) -> Numerals:
        return Numerals(texts[name], table.exact.get(name), signs=name not in bare)

    def tried(name: str) -> Plain | Numerals | None:
        found = plain_numbers(texts[name], table.exact.get(name), codes=name not in values)
        if found and (decimal is None or found.mark in (None, decimal)):
            return found
        return None if _is_words(texts[name], name in values) else closely(name)

    order = sorted(texts, key=lambda name: -texts[name].nbytes)  # So that the cores end together.
    found = dict(zip(order, by_column(tried, order, len(table.frame)), strict=True))
    plain = {name: own for name in texts if isinstance(own := found[name], Plain)}
    columns = {name: own for name in texts if isinstance(own := found[name], Numerals)}
    # A column such as 1.234, 5.678 stands if the file has decimal points, and nothing hangs on it.
    shown = _shown(plain, columns)
    points = "," not in shown and ("." in shown or table.separator == ",")
    doubted = {name for name, own in plain.items() if not own.proved and decimal is None}
    if doubted and not (
        points
        and all(plain[name].mark == "." for name in doubted)
        and not any(column.either.any() for column in columns.values())
    ):
        columns |= {name: closely(name) for name in doubted}
        plain = {name: own for name, own in plain.items() if name not in doubted}
    return plain, {name: columns[name] for name in texts if name in columns}


def _shown(plain: Mapping[str, Plain], columns: Mapping[str, Numerals]) -> set[str]:
    """The decimal marks that some column of numbers proves."""
    shown = {mark for column in columns.values() if column.whole_column for mark in column.marks}
    return shown | {found.mark for found in plain.values() if found.mark and found.proved}


def _is_words(cells: pa.Array, used: bool) -> bool:
    """Whether a long column is so clearly text that nothing in it would be converted or said."""
    if len(cells) < 10 * _SAMPLE:
        return False
    starts = np.linspace(0, len(cells) - _RUN, _SAMPLE // _RUN, dtype=int)
    some = Numerals(pa.concat_arrays([joined(cells[at : at + _RUN]) for at in starts]), signs=True)
    if used:
        return bool(some.stray.any()) and not any(map(has_digits, chunks(cells)))
    uses = np.bincount(some.codes, minlength=len(some.words))
    return bool(uses[_odd(some)].sum() > 100 + uses[some.number].sum())


def _odd(column: Numerals) -> np.ndarray:
    """The cells that are no numbers, nor flagged numbers, nor what is printed in their place."""
    patterns = "|".join(kind.pattern for kind in (FLAGGED, DECORATED, PLACEHOLDER))
    return column.stray & ~column.match(f"(?i:{patterns})")


def _example(name: str, column: Numerals, which: np.ndarray, numbers: np.ndarray) -> str:
    at = column.first(which & column.number)
    return f"{column.cells[at].as_py()!r} in column {name!r} as {numbers[at]:.15g}"


def _outside_mark(written: str, shown: set[str], separator: str | None, whole: bool) -> str | None:
    """The mark for a column whose own cells, such as 1,234, leave it open."""
    # Where commas divide the cells, a point is a decimal point unless something says otherwise.
    marks = shown | {"."} if written == "." and separator == "," else shown
    if len(marks) == 1:
        return next(iter(marks))
    return OTHER_MARK[written] if whole else None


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
    table.asides[name] = f"Column {name!r} was left as text: {column.word(misfits)!r} {problem}."
    return False


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """Integers, if every number is whole."""
    if numbers.dtype.kind == "f":
        for part in (numbers[:100], numbers):
            if not ((part == np.floor(part)) & (np.abs(part) < 2**53)).all():
                return numbers
    return numbers.astype(np.int64, copy=False)


def _converted(column: Numerals, numbers: np.ndarray, counts: bool) -> Any:
    if column.stray.any() or (counts and np.isnan(numbers).any()):
        # Words stay as typed, to be read as answers or quoted in an error.
        codes, distinct = pd.factorize(numbers)
        written = pa.array([repr(x).removesuffix(".0") for x in distinct.tolist()], TEXT)
        return to_text(pc.coalesce(written.take(pa.array(codes, mask=codes < 0)), column.cells))
    return _narrowed(numbers)


def _note_strays(table: Table, rows: Rows, name: str, column: Numerals) -> None:
    """Say so when some cells keep a column from being numbers, as it would enter as categories."""
    if not (column.stray.any() and has_digits(column.words)) or column.match(IDENTIFIER).any():
        return
    uses, odd = np.bincount(column.codes, minlength=len(column.words)), _odd(column)
    decorated = column.match(f"(?i:{DECORATED.pattern})")
    # With no bare number, only a fraction or a unit tells a measurement from "1st" or "2 children".
    measured = column.number.any() or (decorated & column.match(_MEASURED)).any()
    if not measured or uses[column.number | decorated].sum() < 3 * uses[odd].sum():
        return
    places = np.flatnonzero(column.stray[column.codes])
    first, *rest = (
        f"{column.cells[at].as_py()!r} on {rows.name(at)}" for at in places[:_MOST_CITED].tolist()
    )
    more = f" and {len(places) - _MOST_CITED:,} more" * (len(places) > _MOST_CITED)
    others = f" Likewise {', '.join(rest)}{more}." * bool(rest)
    table.asides[name] = (
        f"Column {name!r} was left as text: {first} is not a number.{others} To use it as numbers, "
        f"correct such cells, or declare those that are gaps with missing={{{name!r}: [...]}}."
    )
