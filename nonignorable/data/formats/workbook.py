"""Excel workbooks."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import numpy as np
from openpyxl import load_workbook
from openpyxl.utils.escape import unescape

from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data.columns import folded
from nonignorable.data.formats.grid import MARGIN, Grid, Line, find_table
from nonignorable.data.formats.table import Table, Wanted, opening
from nonignorable.data.limits import check_limit

_LAST_ROW = 1_048_576
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


def read_workbook(file: Path, wanted: Wanted, sheet: str | None) -> Table:
    """Read the named sheet, or else the only one that has the wanted columns."""
    with opening("an Excel workbook"), file.open("rb") as stream, warnings.catch_warnings():
        # openpyxl warns of the styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        has_formulas = _inspect(stream)
        with closing(_load(stream, values=True)) as book:
            chosen, notes = _choose(book, wanted, sheet)
            formulas = _load(stream, values=False)[chosen.title] if has_formulas else None
            exact = bytearray()
            grid = Grid.gather(_lines(chosen, formulas, exact, _LAST_ROW + 1))
    table = find_table(grid, wanted, exact=np.frombuffer(exact, dtype=bool))
    table.notes[:0] = notes
    return table


def _load(stream: Any, *, values: bool) -> Any:
    return load_workbook(stream, read_only=True, data_only=values, keep_links=False)


def _inspect(stream: Any) -> bool:
    """Refuse an archive that is no workbook or unpacks too large. Says if it may hold formulas."""
    with zipfile.ZipFile(stream) as archive:
        parts = archive.infolist()
        if not any(re.fullmatch(r"xl/workbook\d*\.xml", part.filename) for part in parts):
            raise DataError(
                "This is a zip archive, but not an .xlsx workbook. Unpack it or, if it is an "
                ".ods, .xlsb or Numbers file, save it as .xlsx or CSV."
            )
        size = sum(part.file_size for part in parts)
        check_limit(size, "bytes in an unpacked workbook", "Save the sheet as CSV.")
        found = False
        for part in parts:
            if part.filename.endswith((".xml", ".rels")):
                with archive.open(part) as content:
                    piece = b""
                    while more := content.read(1 << 20):
                        piece = piece[-32:] + more
                        if b"<!ENTITY" in piece:
                            raise DataError(
                                "The workbook declares XML entities, which can unpack without "
                                "end and which no spreadsheet writes. Save the sheet as CSV."
                            )
                        found = found or bool(_FORMULA.search(piece))
    return found


def _choose(book: Any, wanted: Wanted, name: str | None) -> tuple[Any, list[str]]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        alike = [title for title in sheets if folded(title) == folded(name)]
        if name not in sheets and len(alike) != 1:
            raise DataError(unknown("sheet", name, sheets))
        return sheets[name if name in sheets else alike[0]], []
    shown = [title for title in sheets if sheets[title].sheet_state == "visible"] or list(sheets)
    scores = {
        title: Grid.gather(_lines(sheets[title], None, bytearray(), MARGIN)).header(wanted)[0]
        for title in shown
    }
    best = [title for title in shown if scores[title] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] >= 0:
        raise DataError(
            f"The table could be on any of the sheets {listing(best)}. "
            f"Choose one, as in sheet={best[0]!r}."
        )
    others = [title for title in sheets if title != best[0] and scores.get(title, 0) >= 0]
    return sheets[best[0]], [f"Read the sheet {best[0]!r}, not {listing(others)}."] * bool(others)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # The size that a sheet declares is often wrong, and would silently cut the table short.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _lines(sheet: Any, formulas: Any, exact: bytearray, most: int) -> Iterator[Line]:
    """The sheet's rows as text. `exact` gains a byte for each cell: whether it is a fraction."""
    written = repeat(()) if formulas is None else _rows(formulas)
    after_gap = False
    for line, (row, source) in enumerate(islice(zip(_rows(sheet), written, strict=False), most), 1):
        if line > _LAST_ROW:
            raise ValueError(f"a sheet has at most {_LAST_ROW:,} rows")
        if after_gap and not row:
            continue
        after_gap = not row
        for cell, typed in zip(row, source, strict=False):
            if typed.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise DataError(
                    f"Cell {typed.coordinate} holds a formula whose result was never saved. Open "
                    "the workbook in a spreadsheet and save it again."
                )
        end = len(row)
        while end and row[end - 1].value is None:
            end -= 1
        exact.extend(isinstance(c.value, float) and not c.value.is_integer() for c in row[:end])
        yield line, [_text(cell) for cell in row[:end]]


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case str():
            return unescape(value)
        case bool():
            return str(value).upper()
        case int() | float() if float(value).is_integer():
            # A code such as 007 is often the number 7, formatted to show three digits.
            form = cell.number_format
            return f"{int(value):0{len(form)}d}" if set(form) == {"0"} else str(int(value))
        case datetime.datetime() if value.time() == datetime.time():
            return value.date().isoformat()
    return str(value)
