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
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from nonignorable.common.errors import DataError
from nonignorable.common.threads import pieces
from nonignorable.data.cells import TEXT, joined, shared, tidy
from nonignorable.data.cleaning.headers import MOST_EXTRA_ROWS
from nonignorable.data.limits import MOST, check_limit, check_shape
from nonignorable.data.reading.encoding import to_utf8
from nonignorable.data.reading.grid import Grid, Line
from nonignorable.data.reading.layout import MARGIN, Heading, find_heading, find_table
from nonignorable.data.reading.stored import Bytes, Stored
from nonignorable.data.table import Table, Wanted

_SEPARATORS = ",;\t|"
_LINE_END = re.compile(rb"\r\n?|\n")
_WINDOW, _PIECE, _END = 1 << 12, 1 << 19, 1 << 22
_LEAST_BULK = 50_000
_LEAST_BLOCK, _BLOCK_FOR_A_COLUMN = 1 << 22, 50_000


class _Cut(NamedTuple):
    """Where a line begins among the bytes, and its number."""

    place: int
    line: int


def read_delimited(file: Path, wanted: Wanted, encoding: str | None) -> Table:
    """Read a text table, whatever its encoding, separator and line ends."""
    _refuse_long(file)
    text, notes = to_utf8(Stored(file), encoding)
    separator, heading = best_dialect(text[:1_000_000], wanted)
    if (grid := _in_three_parts(text, separator, heading.line)) is None:
        _check_lines(lines := _count_lines(text := text[:]))
        if lines * heading.filled > MOST["cells"]:
            check_limit(_count(text, separator) + lines, "cells")
        grid = Grid.gather(_lines(text, separator))
    del text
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
            lines += _count(piece, "\n")
            _check_lines(lines)


def _count(text: bytes, letter: str) -> int:
    data = np.frombuffer(text, np.uint8)
    parts = pieces(len(data), 1, _PIECE)
    return int(sum(np.count_nonzero(data[part] == ord(letter)) for part in parts))


def _count_lines(text: bytes) -> int:
    if b"\r" not in text:
        return _count(text, "\n")
    data, lines = np.frombuffer(text, np.uint8), int(text.startswith(b"\n"))
    for part in pieces(len(data) - 1, 1, _PIECE):  # Setting LF back by one makes CR LF count once.
        lines += int(np.count_nonzero((data[part] == ord("\r")) | (data[1:][part] == ord("\n"))))
    return lines + text.endswith(b"\r")


def _reader(text: bytes, separator: str, strict: bool) -> Any:
    lines = io.TextIOWrapper(pa.BufferReader(text), "utf-8-sig", errors="ignore", newline="")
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


def _next_line(text: Bytes, at: int) -> int:
    for start in range(at, len(text), _WINDOW):
        found = _LINE_END.search(text[start : start + _WINDOW + 1])
        if found and found.start() < _WINDOW:
            return start + found.end()
    return len(text)


def _in_three_parts(text: Bytes, separator: str, header: int) -> Grid | None:
    """The grid of a long file whose bulk is regular."""
    if len(text) < _LEAST_BULK:
        return None
    below = (row for row in _leniently(text[:_END], separator) if row[0] > header and row[1])
    first, sample = next(islice(below, MOST_EXTRA_ROWS, None), (0, []))
    if not sample or first > 10 * MARGIN:
        return None
    width, start = len(sample), 0
    check_limit(width, "columns")
    for _ in range(first - 1):
        start = _next_line(text, start)
    tail = _next_line(text, len(text) - _END) if len(text) - _END > start else start
    stop = tail + _start_of_foot(text[tail:], separator.encode(), width - 1)
    cuts = _cuts(text, start, stop, first, max(_LEAST_BLOCK, _BLOCK_FOR_A_COLUMN * width))
    stop, last = cuts[-1]
    _check_lines(last - 1)
    if last == first or (last - first) * width > MOST["cells"]:
        return None
    blocks = shared(lambda ends: _block(text, *ends, separator, width), list(pairwise(cuts)))
    if not all(blocks):
        return None
    head, foot = _lines(text[:start], separator), _lines(text[stop:], separator, last)
    return Grid.stack([Grid.gather(head), *filter(None, blocks), Grid.gather(foot)])


def _start_of_foot(text: bytes, separator: bytes, separators: int) -> int:
    """Where the last rows begin to be irregular, as footnotes are."""
    end = b"\n" if b"\n" in text else b"\r"
    at = foot = text.rfind(end) + 1
    for _ in range(2 * MARGIN):
        before = text.rfind(end, 0, max(at - 1, 0)) + 1
        line = text[before:at]
        if line.count(separator) != separators or line.count(b'"') % 2:
            foot = before
        at = before
    return foot


def _cuts(text: Bytes, start: int, stop: int, line: int, size: int) -> list[_Cut]:
    """Starts of lines, about `size` apart and outside quotes. The last is at `stop` or later."""
    places = [start]
    while places[-1] < stop:
        places.append(_next_line(text, places[-1] + size) if places[-1] + size < stop else stop)
    spans = [slice(*ends) for ends in pairwise(places)]
    counts = shared(lambda span: (_count_lines(own := text[span]), _count(own, '"')), spans)
    cuts, quotes = [_Cut(start, line)], 0
    for end, (lines, more) in zip(places[1:], counts, strict=True):
        line, quotes = line + lines, quotes + more
        while end >= stop and quotes % 2 and end < len(text):  # Nor may the foot begin in a cell.
            after = _next_line(text, end)
            line, quotes, end = line + 1, quotes + text[end:after].count(b'"'), after
        if quotes % 2 == 0 or end >= stop:
            cuts.append(_Cut(end, line))
    return cuts


def _regular_quotes(block: bytes, separator: str) -> bool:
    """Whether quotes only enclose whole cells. Arrow would read past any others in silence."""
    if b'"' not in block:
        return True
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    # At either end of the block, a quote is taken for its own neighbour.
    quotes[::2] -= 1
    quotes[1::2] += 1
    beside = data.take(quotes, mode="clip").tobytes()
    return len(quotes) % 2 == 0 and not beside.translate(None, f'{separator}"\r\n'.encode())


def _block(text: Bytes, first: _Cut, after: _Cut, separator: str, width: int) -> Grid | None:
    """Split the lines between two cuts. None if they are irregular."""
    if not _regular_quotes(own := text[first.place : after.place], separator):
        return None
    names = [str(at) for at in range(width)]
    reading = pyarrow.csv.ReadOptions(
        use_threads=False, column_names=names, block_size=min(len(own) + 1, 1 << 30)
    )
    parsing = pyarrow.csv.ParseOptions(
        delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
    )
    as_text = pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, TEXT))
    try:
        block = pyarrow.csv.read_csv(pa.py_buffer(own), reading, parsing, as_text)
    except pa.ArrowInvalid:
        return None
    lines = np.arange(first.line, first.line + len(block), dtype=np.int32)
    if len(block) != after.line - first.line:
        breaks = sum(
            pc.count_substring_regex(column, r"\r\n?|\n").to_numpy() for column in block.columns
        )
        if len(block) + np.sum(breaks) != after.line - first.line:
            return None
        lines += np.cumsum(breaks) - breaks
    columns = [tidy(joined(column)) for column in block.columns]
    return Grid(columns, np.full(len(block), width, np.int32), lines)
