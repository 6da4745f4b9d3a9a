"""CSV and its relatives.

Arrow splits the bulk of a long file. The standard library splits its head and foot, where rows are
ragged, and any file that Arrow would read too leniently or could not give line numbers for.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from nonignorable.common.errors import DataError
from nonignorable.data.cleaning.cells import TEXT
from nonignorable.data.cleaning.headers import MOST_EXTRA_ROWS
from nonignorable.data.limits import MOST, check_limit, check_shape
from nonignorable.data.reading.encoding import to_utf8
from nonignorable.data.reading.grid import Grid, Line
from nonignorable.data.reading.layout import MARGIN, Heading, find_heading, find_table
from nonignorable.data.table import Table, Wanted

_SEPARATORS = ",;\t|"
_LINE_END = re.compile(rb"\r\n?|\n|$")
_PIECE = 1 << 18
_LEAST_BULK = 50_000


def read_delimited(file: Path, wanted: Wanted, encoding: str | None) -> Table:
    """Read a text table, whatever its encoding, separator and line ends."""
    _refuse_long(file)
    text, notes = to_utf8(file.read_bytes(), encoding)
    lines = _count_lines(text, 0, len(text))
    _check_lines(lines)
    separator, heading = best_dialect(text[:1_000_000].decode(errors="ignore"), wanted)
    if lines * heading.filled > MOST["cells"]:
        check_limit(_count(text, separator, 0, len(text)) + lines, "cells")
    grid = _in_three_parts(text, separator, heading.line) or Grid.gather(_lines(text, separator))
    del text
    table = find_table(grid, heading.line, wanted, separator)
    table.notes[:0] = notes
    return table


def best_dialect(start: str, wanted: Wanted) -> tuple[str, Heading]:
    """The separator that finds the best header at the start of a text, and that header."""
    found = {
        separator: find_heading(_leniently(start, separator), wanted)
        for separator in [each for each in _SEPARATORS if each in start] or ","
    }
    return max(found.items(), key=lambda item: item[1][:2])


def _check_lines(lines: int) -> None:
    if lines > MOST["rows"] + 2 * MARGIN:
        check_shape(lines - 2 * MARGIN, 1)


def _refuse_long(file: Path) -> None:
    """Refuse a large file for its number of lines, without holding it in memory."""
    if file.stat().st_size < 500_000_000:
        return
    lines = 0
    with file.open("rb") as stream:
        while (piece := stream.read(_PIECE)) and b"\0" not in piece:
            lines += _count(piece, "\n", 0, len(piece))
            _check_lines(lines)


def _pieces(text: bytes, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
    data = np.frombuffer(text, np.uint8)
    for at in range(start, stop, _PIECE):
        yield at, data[at : min(at + _PIECE, stop)]


def _count(text: bytes, letter: str, start: int, stop: int) -> int:
    pieces = _pieces(text, start, stop)
    return sum(int(np.count_nonzero(piece == ord(letter))) for _, piece in pieces)


def _count_lines(text: bytes, start: int, stop: int) -> int:
    lines = _count(text, "\n", start, stop)
    if text.find(b"\r", start, stop) >= 0:
        data = np.frombuffer(text, np.uint8)
        for at, piece in _pieces(text, start, stop):
            after = np.minimum(np.flatnonzero(piece == ord("\r")) + at + 1, len(text) - 1)
            lines += int(np.count_nonzero(data[after] != ord("\n")))
    return lines


def _reader(lines: Any, separator: str, strict: bool) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _leniently(start: str, separator: str) -> Iterator[Line]:
    reader, line = _reader(io.StringIO(start, newline=""), separator, False), 1
    with suppress(csv.Error):
        for row in reader:
            yield line, row
            line = 1 + reader.line_num


def _lines(text: bytes, separator: str, first: int = 1) -> Iterator[Line]:
    reader = _reader(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline=""), separator, True)
    line = first
    try:
        for row in reader:
            yield line, row
            line = first + reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Line {line} has a quotation mark that is not closed where its cell ends, or a cell "
            f"that is too long ({error}). Correct the line; if it is the last, the file may have "
            "been cut short."
        ) from None


def _next_line(text: bytes, at: int) -> int:
    found = _LINE_END.search(text, at)
    return found.end() if found else len(text)


def _in_three_parts(text: bytes, separator: str, header: int) -> Grid | None:
    """The grid of a long file whose bulk is regular."""
    if len(text) < _LEAST_BULK:
        return None
    below = (row for row in _lines(text, separator) if row[0] > header and row[1])
    first, sample = next(islice(below, MOST_EXTRA_ROWS, None), (0, []))
    if not sample or first > 10 * MARGIN:
        return None
    check_limit(len(sample), "columns")
    start = 0
    for _ in range(first - 1):
        start = _next_line(text, start)
    stop = _start_of_foot(text, start, separator.encode(), len(sample) - 1)
    quoted = _regular_quotes(text, start, stop, separator)
    while quoted == "open" and stop < len(text):  # The foot may not begin inside a cell.
        after = _next_line(text, stop)
        quoted = _regular_quotes(text, stop, after, separator, inside=1)
        stop = after
    count = _count_lines(text, start, stop)
    if quoted != "closed" or not count or count * len(sample) > MOST["cells"]:
        return None
    bulk = _bulk(pa.py_buffer(text)[start:stop], separator, len(sample), first, count)
    if bulk is None:
        return None
    head_grid = Grid.gather(_lines(text[:start], separator))
    return Grid.stack([head_grid, bulk, Grid.gather(_lines(text[stop:], separator, first + count))])


def _start_of_foot(text: bytes, start: int, separator: bytes, separators: int) -> int:
    """Where the last rows begin to be irregular, as footnotes are."""
    end = b"\n" if text.find(b"\n", start) >= 0 else b"\r"
    at = foot = text.rfind(end, start) + 1 or start
    for _ in range(2 * MARGIN):
        before = text.rfind(end, start, max(at - 1, start)) + 1 or start
        line = text[before:at]
        if line.count(separator) != separators or line.count(b'"') % 2:
            foot = before
        at = before
    return foot


def _regular_quotes(
    text: bytes, start: int, stop: int, separator: str, inside: int = 0
) -> str | None:
    """Whether quotes only enclose whole cells, and if so whether the last is "open" or "closed"."""
    if text.find(b'"', start, stop) < 0:
        return "open" if inside else "closed"
    data = np.frombuffer(text, np.uint8)
    edge = np.zeros(256, dtype=bool)
    edge[list(f'{separator}"\r\n'.encode())] = True
    for at, piece in _pieces(text, start, stop):
        quotes = np.flatnonzero(piece == ord('"')) + at
        opening, closing = quotes[inside::2], quotes[1 - inside :: 2]
        if not (
            edge.take(data.take(opening - 1)).all()
            and edge.take(data.take(closing + 1, mode="clip")).all()
        ):
            return None
        inside = (inside + len(quotes)) % 2
    return "open" if inside else "closed"


def _bulk(text: pa.Buffer, separator: str, width: int, first: int, count: int) -> Grid | None:
    """Split `count` lines of one width. None if they are ragged."""
    names = [str(at) for at in range(width)]
    size = max(1 << 20, 50_000 * width)
    reading = pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=size)
    as_text = pyarrow.csv.ConvertOptions(
        check_utf8=False,
        column_types=dict.fromkeys(names, TEXT),
        null_values=[""],
        strings_can_be_null=True,
    )
    for broken_cells in (False, True):
        parsing = pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=broken_cells, ignore_empty_lines=False
        )
        try:
            columns = pyarrow.csv.read_csv(text, reading, parsing, as_text).columns
        except pa.ArrowInvalid:
            continue
        rows = len(columns[0])
        lines = np.arange(first, first + rows)
        if rows != count:
            breaks = sum(
                pc.count_substring_regex(column, r"\r\n?|\n").fill_null(0).to_numpy()
                for column in columns
            )
            if rows + np.sum(breaks) != count:
                continue
            lines += np.cumsum(breaks) - breaks
        return Grid(columns, np.full(rows, width, np.int32), lines)
    return None
