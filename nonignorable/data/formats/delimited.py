"""CSV and its relatives.

The standard library splits the rows, since pandas pads a short row without a word and loses the
line numbers.
"""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from nonignorable.common.errors import DataError
from nonignorable.data.formats.encoding import to_utf8
from nonignorable.data.formats.grid import MARGIN, Grid, Line, find_table
from nonignorable.data.formats.table import Table, Wanted
from nonignorable.data.limits import MOST, check_shape

_SEPARATORS = ",;\t|"


def read_delimited(file: Path, wanted: Wanted, encoding: str | None) -> Table:
    """Read a text table, whatever its encoding, separator and line ends."""
    text, notes = to_utf8(file.read_bytes(), encoding)
    lines = text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")
    if lines > MOST["rows"] + 2 * MARGIN:
        check_shape(lines - 2 * MARGIN, 1)
    start = text[:1_000_000].decode(errors="ignore")
    separator = max(_SEPARATORS, key=lambda candidate: _fit(start, candidate, wanted))
    grid = Grid.gather(_lines(text, separator))
    del text
    table = find_table(grid, wanted, separator)
    table.notes[:0] = notes
    return table


def _reader(lines: Any, separator: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _fit(start: str, separator: str, wanted: Wanted) -> tuple[int, int]:
    """How good a header this separator finds."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(islice(_reader(io.StringIO(start, newline=""), separator, False), MARGIN))
    return Grid.gather(enumerate(rows)).header(wanted)[:2]


def _lines(text: bytes, separator: str) -> Iterator[Line]:
    reader = _reader(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline=""), separator, True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} has a quotation mark that is not closed where its cell ends, or a cell "
            f"that is too long ({error}). Correct the line; if it is the last, the file may have "
            "been cut short."
        ) from None
