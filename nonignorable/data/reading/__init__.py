"""Reading users' files: one way in for every function and command.

A file goes from bytes (`source`, `encoding`) to a grid of cells (`delimited`, `workbook`), to a
table (`layout`; or directly, `parquet` and `packages`), to labels and numbers (`data.cleaning`),
and to the data. No step calls back to an earlier one.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, DataWarning, warn
from nonignorable.data.categories import labelled_columns
from nonignorable.data.cleaning import clean_file
from nonignorable.data.cleaning.headers import skip_footnotes, skip_header_rows
from nonignorable.data.columns import find_column, find_roles, folded
from nonignorable.data.counts import Counts
from nonignorable.data.estimates import ERRORS, Estimates
from nonignorable.data.reading.delimited import read_delimited
from nonignorable.data.reading.encoding import check_encoding
from nonignorable.data.reading.source import File, citing, name_of, opened
from nonignorable.data.table import Table, Wanted
from nonignorable.data.units import Units

_WORKBOOKS = ("xlsx", "xlsb", "xls", "ods")


@dataclass(frozen=True)
class Roles:
    """Which keywords of a class name columns of each kind of `Wanted`, set apart by spaces."""

    labels: str = ""
    counts: str = ""
    weights: str = ""
    numbers: str = ""
    outcome: str = ""


_COUNTS = Roles(
    labels="period",
    counts="sampled responded positive nonresponded population followed_up followed_up_positive "
    "categories followed_up_categories",
)
_UNITS = Roles(
    labels="stratum cluster period", weights="weight probability fpc replicates", outcome="outcome"
)
_ESTIMATES = Roles(
    weights="population sample_size",
    numbers="estimate se variance moe lower upper response_rate df",
)


def read_counts(
    path: File,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **columns: Any,
) -> Counts:
    """Read counts by area from a CSV, TSV, Excel, OpenDocument, Parquet, SPSS, Stata or SAS file.

    Titles, extra header rows, totals and footnotes are skipped, and labels are text, as typed.
    What was set aside or assumed is given as a `DataWarning` and kept in the result's ``notes``.
    What is ambiguous raises `DataError`.

    Parameters
    ----------
    path
        The file, which may be packed as ``.gz`` or ``.zip``; an open file; or ``"-"`` for standard
        input.
    sheet
        The name of a workbook's sheet, or of a file in a zip archive. Needed only when several
        have the columns.
    encoding
        The code page of a file that is neither Unicode nor Western European, such as ``"cp1251"``.
    decimal
        ``"."`` or ``","``. Needed only when nothing in the file settles what 1,234 means.
    **columns
        The keywords of `Counts`.
    """
    if columns.get("nonresponded") is not None and columns.get("responded", "") in (
        "",
        "responded",
    ):
        columns["responded"] = None
    how: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    if columns.get("categories") is not None:
        if columns.get("positive", "positive") == "positive":
            columns["positive"] = None
        how["optional"] = ["responded"] * (columns.get("responded", "responded") == "responded")
    return read_as(Counts, path, columns, _COUNTS, **how)


def read_units(
    path: File,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **columns: Any,
) -> Units:
    """Read unit records from a CSV, TSV, Excel, OpenDocument, Parquet, SPSS, Stata or SAS file.

    Values that an SPSS, Stata or SAS file declares missing are missing, and where it has value
    labels, ``positive`` and ``missing`` take either codes or labels. The last of the result's
    ``notes`` says which values counted as positive, negative and missing.

    Parameters
    ----------
    path, sheet, encoding, decimal
        As for `read_counts`.
    **columns
        The keywords of `Units`.
    """
    return read_as(Units, path, columns, _UNITS, sheet=sheet, encoding=encoding, decimal=decimal)


def read_estimates(
    path: File,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **columns: Any,
) -> Estimates:
    """Read direct estimates by area from any kind of file that `read_counts` reads.

    Parameters
    ----------
    path, sheet, encoding, decimal
        As for `read_counts`.
    **columns
        The keywords of `Estimates`.
    """
    usual = [role for way in ERRORS for role in way]
    optional = () if any(map(columns.get, usual)) else usual
    how: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "decimal": decimal}
    return read_as(Estimates, path, columns, _ESTIMATES, optional=optional, **how)


def read_as[T](
    kind: Callable[..., T],
    path: File,
    columns: dict[str, Any],
    roles: Roles,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    optional: Sequence[str] = (),
) -> T:
    """Read a file into a subclass of `AreaTable`, whose keywords are `columns`.

    `optional` names columns of numbers that the class looks for when it is not told of any.
    """
    bound = inspect.signature(kind).bind(None, **columns)
    bound.apply_defaults()
    given = bound.arguments
    if kind is Counts and given["categories"] is not None:
        given["categories"] = labelled_columns(given["categories"])[1]
        given |= dict.fromkeys(optional)
    kinds = {part.name: getattr(roles, part.name).split() for part in fields(roles)}
    single = {r: given[r] for names in kinds.values() for r in names if isinstance(given[r], str)}
    kinds["labels"].insert(0, "area")
    named = {part: _named(given, keywords) for part, keywords in kinds.items()}
    with citing(path):
        table = _table(path, Wanted(**named, others=tuple(optional)), sheet, encoding)
        keys, _ = find_roles(
            table.frame, given["area"], **{r: name for r, name in single.items() if "*" not in name}
        )
        named["numbers"] += tuple(optional)
        clean_file(table, Wanted(**named), keys, decimal, given.get("missing", ()))
        return kind(table, **columns)


def read_frame(
    path: File,
    labels: Sequence[str] = (),
    *,
    expected: Sequence[str] = (),
    counts: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a file as a plain frame, indexed by line so that `Rows` cites lines in errors.

    The columns named in `labels` stay text, and others become numbers if they hold numbers. Those
    in `labels`, `expected` and `counts` take the spelling given there, if the file has them.
    """
    others = tuple(name for name in expected if name not in (*labels, *counts))
    wanted = Wanted(tuple(labels), counts=tuple(counts), others=others)
    with citing(path):
        table = _table(path, wanted, sheet, encoding)
        clean_file(table, wanted, [], decimal)
        for note in table.all_notes():
            warn(f"{name_of(path)}: {note}", DataWarning)
        present = set(map(folded, table.frame.columns))
        found = [name for name in wanted.names if folded(name) in present]
        return table.frame.rename(columns={find_column(table.frame, n, n): n for n in found})


def _named(given: dict[str, Any], keywords: list[str]) -> tuple[str, ...]:
    names = [given[keyword] for keyword in keywords if given[keyword] is not None]
    return tuple(str(name) for entry in names for name in np.ravel(entry))


def _table(path: File, wanted: Wanted, sheet: str | None, encoding: str | None) -> Table:
    """Read a file by what it holds. A format's library is imported only when it is needed."""
    if encoding is not None:
        check_encoding(encoding)
    with opened(path, wanted, None if sheet is None else str(sheet)) as source:
        if source.kind in _WORKBOOKS:
            from nonignorable.data.reading.workbook import read_workbook

            table = read_workbook(source.file, source.kind, wanted, source.sheet)
        elif source.sheet is not None:
            raise DataError(f"This is not a workbook, so it has no sheet {sheet!r}.")
        elif source.kind == "text":
            table = read_delimited(source.file, wanted, encoding)
        elif source.kind == "parquet":
            from nonignorable.data.reading.parquet import read_parquet

            table = read_parquet(source.file, wanted)
        else:
            from nonignorable.data.reading.packages import read_package

            table = read_package(source.file, source.kind, wanted, encoding)
    table.notes[:0] = source.notes
    table.origin.private = True
    skip_header_rows(table, wanted)
    # Text and workbooks have lost their footnotes already, by their layout.
    laid_out = source.kind in ("text", *_WORKBOOKS)
    if not laid_out and (own := wanted.spelled_as(table.frame)).labels and own.values:
        skip_footnotes(table, own)
    return table
