"""Excel and OpenDocument workbooks, whose cells calamine reads."""

import datetime
from collections import defaultdict
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data.cells import TEXT, is_text, tidy
from nonignorable.data.columns import folded
from nonignorable.data.reading.grid import Grid
from nonignorable.data.reading.layout import Heading, find_heading, find_table
from nonignorable.data.reading.sheets import UNCOMPUTED, Details, check_archive, inspect_sheet
from nonignorable.data.reading.source import opening
from nonignorable.data.table import Table, Wanted

_KINDS = {"xls": "an old .xls workbook", "ods": "an OpenDocument spreadsheet"}


def read_workbook(file: Path, kind: str, wanted: Wanted, sheet: str | None) -> Table:
    """Read the named sheet, or else the only one that has the wanted columns."""
    with opening(_KINDS.get(kind, "an Excel workbook")), file.open("rb") as stream:
        if kind != "xls":
            check_archive(file, kind)
        try:
            book = CalamineWorkbook.from_filelike(stream)
        except PasswordError:
            raise DataError("The workbook has a password. Save it again without one.") from None
        with book:
            titles, hidden = _candidates(book, sheet)
            scores: dict[str, int] = {}
            for title in titles:
                own = inspect_sheet(file, kind, title)
                cells = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
                found = find_heading(
                    ((at, [*map(_text, row)]) for at, row in enumerate(cells, 1)), wanted
                )
                if found.score > max(scores.values(), default=-2):
                    chosen: tuple[str, list[list[Any]], Details, Heading] = title, cells, own, found
                scores[title] = found.score
        del cells
        title, rows, details, heading = chosen
        notes = _choice(title, scores, hidden)
        grid = _grid(rows, details)
    table = find_table(grid, heading.line, wanted)
    table.notes[:0] = notes
    if details.uncomputed:
        _settle_formulas(table, wanted)
    if details.doubt:
        table.notes.append(details.doubt)
    if kind in ("xls", "xlsb"):
        _note_unseen(table, wanted, kind)
    return table


def _candidates(book: CalamineWorkbook, name: str | None) -> tuple[list[str], list[str]]:
    """The sheets to choose from, and the hidden ones that are passed over."""
    sheets = {s.name: s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet}
    if name is not None:
        alike = [title for title in sheets if folded(title) == folded(name)]
        if name not in sheets and len(alike) != 1:
            raise DataError(unknown("sheet", name, sheets))
        return [name if name in sheets else alike[0]], []
    if not sheets:
        raise DataError("The workbook has no sheet of cells.")
    shown = [t for t in sheets if sheets[t].visible == SheetVisibleEnum.Visible] or list(sheets)
    return shown, [title for title in sheets if title not in shown]


def _choice(title: str, scores: dict[str, int], hidden: list[str]) -> list[str]:
    best = [other for other in scores if scores[other] == scores[title]]
    if len(best) > 1 and scores[title] >= 0:
        raise DataError(
            f"The table could be on any of the sheets {listing(best)}. "
            f"Choose one, as in sheet={title!r}."
        )
    others = [other for other in scores if other != title and scores[other] >= 0] + hidden
    return [f"Read the sheet {title!r}, not {listing(others)}."] * bool(others)


def _text(value: Any) -> str:
    match value:
        case bool():
            return str(value).upper()
        case float() if value.is_integer():
            return str(int(value))
        case datetime.datetime() if value.time() == datetime.time():
            return value.date().isoformat()
    return str(value)


def _grid(rows: list[list[Any]], details: Details) -> Grid:
    """The sheet's cells as text, corrected where the sheet shows what calamine leaves out."""
    height = max(len(rows), max((row + 1 for row, _ in details.shown), default=0))
    width = max(len(rows[0]) if rows else 0, max((at + 1 for _, at in details.shown), default=0))
    corrections = defaultdict(list)
    for (row, at), text in details.shown.items():
        corrections[at].append((row, text))
    cells = np.full((height, width), "", dtype=object)
    if rows:
        cells[: len(rows), : len(rows[0])] = rows
    rows.clear()
    columns, exact = [], {}
    for at in range(width):
        values = cells[:, at].copy()
        for row, text in corrections[at]:
            values[row] = text
        column, fractions = _column(values)
        columns.append(column)
        if fractions.any():
            exact[at] = fractions
    return Grid(columns, np.full(height, width), np.arange(1, height + 1), exact)


def _column(values: np.ndarray) -> tuple[pa.Array, np.ndarray]:
    """A column as text, and which of its cells are fractions. Arrow writes out the numbers."""
    stored = np.fromiter(map(isinstance, values, repeat(float)), bool, len(values))
    numbers = np.zeros(len(values))
    numbers[stored] = values[stored]
    stored &= np.abs(numbers) < 2**53
    fractions = stored & (numbers % 1 != 0)
    whole = stored & ~fractions
    values[stored] = ""
    try:
        cells = pa.array(values, TEXT)
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        cells = pa.array([*map(_text, values)], TEXT)
    for which, kind in ((whole, np.int64), (fractions, float)):
        if which.any():
            cells = pc.replace_with_mask(
                cells, which, pa.array(numbers[which].astype(kind)).cast(TEXT)
            )
    return tidy(cells), fractions


def _settle_formulas(table: Table, wanted: Wanted) -> None:
    """Refuse a formula that was never worked out, or empty it if its column has no role."""
    used, emptied = wanted.spelled_as(table.frame).names, {}
    complete = wanted.required <= set(map(folded, table.frame.columns))
    for name, values in table.frame.items():
        marked = values.str.startswith(UNCOMPUTED) if is_text(values) else pd.Series([False])
        first = name if name.startswith(UNCOMPUTED) else next(iter(values[marked]), None)
        if first is None:
            continue
        problem = (
            f"Cell {first.removeprefix(UNCOMPUTED)} holds a formula whose result was never saved"
        )
        advice = "Open the workbook in a spreadsheet, recalculate it, and save it again."
        if name in used or not complete:
            raise DataError(f"{problem}. {advice}")
        emptied[name] = values.mask(marked)
        table.asides[name] = f"{problem}, so column {name!r} has gaps. {advice}"
    table.replace(emptied)


def _note_unseen(table: Table, wanted: Wanted, kind: str) -> None:
    """Say where it could matter that errors and number formats are hidden in a binary workbook."""
    found = wanted.spelled_as(table.frame)
    advice = "If it has any, save the workbook as .xlsx."
    for name in (*found.outcome, *found.numbers):
        if table.frame[name].isna().any():
            table.notes.append(
                f"In an .{kind} workbook an error such as #DIV/0! cannot be told from an empty "
                f"cell, so any in column {name!r} counted as missing. {advice}"
            )
    for name in found.labels:
        labels = table.frame[name].dropna()
        digits = labels.str.fullmatch("[1-9][0-9]*").all()
        if digits and labels.str.len().nunique() > 1:
            table.notes.append(
                f"In an .{kind} workbook, leading zeros that come only from a cell's format are "
                f"lost, so column {name!r} has none. If it should, save the workbook as .xlsx."
            )
