"""CSV and its relatives.

Arrow splits the bulk of a long file, in blocks that the cores share. The standard library splits
its head and foot, where rows are ragged, and any file that Arrow would read too leniently or could
not give line numbers for.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, compress, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from nonignorable.common.errors import DataError
from nonignorable.common.threads import each, pieces
from nonignorable.data.cells import TEXT, by_column, tidy_pieces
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
_LEAST_BLOCK, _BLOCK_FOR_A_COLUMN = 1 << 21, 50_000


def read_delimited(file: Path, wanted: Wanted, encoding: str | None) -> Table:
    """Read a text table, whatever its encoding, separator and line ends."""
    _refuse_long(file)
    text, notes = to_utf8(file.read_bytes(), encoding)
    parts = pieces(len(text), 1, 100 * _PIECE)
    lines = sum(each(lambda part: _count_lines(text, part.start, part.stop), parts))
    _check_lines(lines)
    separator, heading = best_dialect(text[:1_000_000], wanted)
    if lines * heading.filled > MOST["cells"]:
        check_limit(_count(text, separator, 0, len(text)) + lines, "cells")
    grid = _in_three_parts(text, separator, heading.line, lines)
    grid = grid or Grid.gather(_lines(text, separator))
    text = b""
    table = find_table(grid, heading.line, wanted, separator)
    table.notes[:0] = notes
    return table


def best_dialect(start: bytes, wanted: Wanted) -> tuple[str, Heading]:
    """The separator that finds the best header at the start of a text, and that header."""
    found = {
        separator: find_heading(_leniently(start, separator), wanted)
        for separator in [mark for mark in _SEPARATORS if ord(mark) in start] or ","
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
    found = (np.count_nonzero(piece == ord(letter)) for _, piece in _pieces(text, start, stop))
    return int(sum(found))


def _count_lines(text: bytes, start: int, stop: int) -> int:
    lines = _count(text, "\n", start, stop)
    if text.find(b"\r", start, stop) >= 0:
        data = np.frombuffer(text, np.uint8)
        for at, piece in _pieces(text, start, stop):
            after = np.minimum(np.flatnonzero(piece == ord("\r")) + at + 1, len(text) - 1)
            lines += int(np.count_nonzero(data[after] != ord("\n")))
    return lines


def _reader(text: bytes, separator: str, strict: bool) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8", errors="ignore", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _leniently(start: bytes, separator: str) -> Iterator[Line]:
    reader, line = _reader(start, separator, False), 1
    with suppress(csv.Error):
        for row in reader:
            yield line, row
            line = 1 + reader.line_num


def _lines(text: bytes, separator: str, first: int = 1) -> Iterator[Line]:
    reader, line = _reader(text, separator, True), first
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


def _in_three_parts(text: bytes, separator: str, header: int, lines: int) -> Grid | None:
    """The grid of a long file of so many `lines`, if its bulk is regular."""
    if len(text) < _LEAST_BULK:
        return None
    below = (row for row in _lines(text, separator) if row[0] > header and row[1])
    first, sample = next(islice(below, MOST_EXTRA_ROWS, None), (0, []))
    if not sample or first > 10 * MARGIN:
        return None
    width, start = len(sample), 0
    check_limit(width, "columns")
    for _ in range(first - 1):
        start = _next_line(text, start)
    stop = _start_of_foot(text, start, separator.encode(), width - 1)
    cuts = _cuts(text, start, stop, max(_LEAST_BLOCK, _BLOCK_FOR_A_COLUMN * width))
    stop = cuts[-1]
    count = lines - (first - 1) - _count_lines(text, stop, len(text))
    if not count or count * width > MOST["cells"]:
        return None
    blocks = each(lambda span: _split(text, *span, separator, width), list(pairwise(cuts)))
    if not all(blocks) or (bulk := _numbered(blocks, first, count)) is None:
        return None
    head = Grid.gather(_lines(text[:start], separator))
    return Grid.stack([head, bulk, Grid.gather(_lines(text[stop:], separator, first + count))])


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


def _cuts(text: bytes, start: int, stop: int, size: int) -> list[int]:
    """Starts of lines, about `size` apart and outside quotes. The last is at `stop` or later."""
    cuts = sorted({start, stop, *(_next_line(text, at) for at in range(start + size, stop, size))})
    spans = list(pairwise(cuts))
    inside = np.cumsum([0, *each(lambda span: _count(text, '"', *span), spans)]) % 2
    while inside[-1] and cuts[-1] < len(text):  # The foot may not begin inside a cell.
        after = _next_line(text, cuts[-1])
        inside[-1] += text.count(b'"', cuts[-1], after)
        inside[-1], cuts[-1] = inside[-1] % 2, after
    return [*compress(cuts[:-1], inside[:-1] == 0), cuts[-1]]


def _regular_quotes(text: bytes, start: int, stop: int, separator: str) -> bool:
    """Whether quotes only enclose whole cells. Arrow would read past any others in silence."""
    if text.find(b'"', start, stop) < 0:
        return True
    data, inside = np.frombuffer(text, np.uint8), 0
    edges = f'{separator}"\r\n'.encode()
    for at, piece in _pieces(text, start, stop):
        quotes = np.flatnonzero(piece == ord('"'))
        before = data[at - 1 :].take(quotes[inside::2])
        after = data[min(at + 1, len(text) - 1) :].take(quotes[1 - inside :: 2], mode="clip")
        if (before.tobytes() + after.tobytes()).translate(None, edges):
            return False
        inside = (inside + len(quotes)) % 2
    return not inside


def _split(text: bytes, start: int, stop: int, separator: str, width: int) -> list[list[pa.Array]]:
    """The cells of some lines, by column. There are none if the lines are irregular."""
    if not _regular_quotes(text, start, stop, separator):
        return []
    names = [str(at) for at in range(width)]
    reading = pyarrow.csv.ReadOptions(
        use_threads=False, column_names=names, block_size=min(stop - start + 1, 1 << 30)
    )
    parsing = pyarrow.csv.ParseOptions(
        delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
    )
    as_text = pyarrow.csv.ConvertOptions(
        check_utf8=False,
        column_types=dict.fromkeys(names, TEXT),
        null_values=[""],
        strings_can_be_null=True,
    )
    try:
        block = pyarrow.csv.read_csv(pa.py_buffer(text)[start:stop], reading, parsing, as_text)
    except pa.ArrowInvalid:
        return []
    return [column.chunks for column in block.columns]


def _numbered(blocks: list[list[list[pa.Array]]], first: int, count: int) -> Grid | None:
    """The grid of the blocks, if their rows account for `count` lines."""
    columns = [pa.chunked_array(chain(*own), TEXT) for own in zip(*blocks, strict=True)]
    rows = len(columns[0])
    lines = np.arange(first, first + rows, dtype=np.int32)
    if rows != count:
        breaks = sum(
            pc.count_substring_regex(column, r"\r\n?|\n").fill_null(0).to_numpy()
            for column in columns
        )
        if rows + np.sum(breaks) != count:
            return None
        lines += np.cumsum(breaks) - breaks
    return Grid(by_column(tidy_pieces, columns, rows), np.full(rows, len(columns), np.int32), lines)
