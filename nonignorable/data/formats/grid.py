"""Finding the table among a sheet's rows: below any titles, and above any footnotes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.common.errors import DataError
from nonignorable.data.columns import LINE, folded
from nonignorable.data.formats.table import Table, Wanted, as_text, tidy
from nonignorable.data.limits import check_limit, check_shape

MARGIN = 200
"""How many rows are searched for the header at the top, and for footnotes at the bottom."""

type Line = tuple[int, list[str]]
"""A row's line number and its cells."""

_BATCH_CELLS = 50_000
_NUMBER = re.compile(r"[+-]?[\d.,' ]*\d([eE][+-]?\d+)?")
_SOURCE = re.compile(r"(data )?(sources?|notes?|footnotes?|quelle|fuente|fonte) ?(:|$)", re.I)
_MARKED = re.compile(r"[*†‡§©¹²³]|```|#\s|[(\[]\w[)\]]\s|\w\)\s|[^\W\d][\w .()]*:(\s|$)")


@dataclass(frozen=True)
class Grid:
    """Rows of any lengths, held end to end.

    Attributes
    ----------
    cells
        The text of every cell.
    starts, widths, lines, filled
        For each row: its first cell, its length, its line, and how many cells hold something.
    """

    cells: pa.Array
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    filled: np.ndarray

    @classmethod
    def gather(cls, rows: Iterable[Line]) -> "Grid":
        """Pack rows in batches, so that few Python strings exist at a time."""
        cells = [pa.array([], pa.large_string())]
        widths, lines, filled = ([np.zeros(0, np.int64)] for _ in range(3))
        total = 0
        for texts, ends, numbers in _batches(rows):
            edges = np.array([0, *ends])
            cells.append(tidy(pa.array(texts, pa.large_string())))
            so_far = np.r_[0, np.cumsum(pc.binary_length(cells[-1]).to_numpy() > 0)]
            widths.append(np.diff(edges))
            filled.append(np.diff(so_far[edges]))
            lines.append(np.asarray(numbers, np.int64))
            total += int(edges[-1])
            check_limit(int(widths[-1].max(initial=0)), "columns")
            check_limit(total, "cells")
        width = np.concatenate(widths)
        starts = np.cumsum(width) - width
        return cls(
            pa.concat_arrays(cells), starts, width, np.concatenate(lines), np.concatenate(filled)
        )

    def row(self, at: int) -> list[str]:
        return self.cells.slice(self.starts[at], self.widths[at]).to_pylist()

    def column(self, at: int, rows: np.ndarray) -> pa.Array:
        absent = self.widths[rows] <= at
        return self.cells.take(pa.array(self.starts[rows] + at, mask=absent)).fill_null("")

    def header(self, wanted: Wanted) -> tuple[int, int, int]:
        """The likeliest header: how many wanted names it has, how many names in all, its row."""
        rows = np.flatnonzero(self.filled)[:MARGIN]
        if not rows.size:
            return -1, 0, 0
        names = set(map(folded, wanted.names))
        scores = np.array([len(names & set(map(folded, self.row(at)))) for at in rows])
        rows = rows[scores == scores.max()]
        at = rows[np.argmax(2 * self.filled[rows] > self.filled[rows].max())]
        return int(scores.max()), int(self.filled[at]), int(at)


def _batches(rows: Iterable[Line]) -> Iterator[tuple[list[str], list[int], list[int]]]:
    """Cells, each row's end among them, and lines. A list for each row would keep the GC busy."""
    cells: list[str] = []
    ends, lines = [], []
    for line, row in rows:
        cells += row
        ends.append(len(cells))
        lines.append(line)
        if len(cells) + len(lines) > _BATCH_CELLS:
            yield cells, ends, lines
            cells, ends, lines = [], [], []
    yield cells, ends, lines


def find_table(
    grid: Grid, wanted: Wanted, separator: str | None = None, exact: np.ndarray | None = None
) -> Table:
    """Cut the table out of a grid. Rows divided by a `separator` must match their header."""
    if not grid.filled.any():
        raise DataError("There is nothing in it: it is empty.")
    *_, top = grid.header(wanted)
    header = [" ".join(name.split()) for name in grid.row(top)]
    used = np.flatnonzero(grid.filled)
    titles, body = used[used < top], used[used > top]
    end, notes = _end_of_table(grid, header, body, wanted, separator is not None)
    body, footnotes = body[:end], body[end:]
    if not body.size:
        raise DataError(f"The table has no rows below its header on line {grid.lines[top]}.")
    for rows, what in ((footnotes, "footnotes"), (titles, "titles above the header")):
        if rows.size:
            first, last = grid.lines[rows[[0, -1]]]
            span = f"line {first}" if first == last else f"lines {first} to {last}"
            notes.insert(0, f"Skipped {span} as {what}: {_start(grid.row(rows[0]))!r}.")

    width = max(len(header), int(grid.widths[body].max()))
    check_shape(len(body), width)
    # With a wanted column absent this may not be the header, and that is the error to give.
    required = (*wanted.labels, *wanted.counts, *wanted.numbers)
    if separator is not None and set(map(folded, required)) <= set(map(folded, header)):
        _check_widths(grid, header, body, separator)
    index = pd.Index(grid.lines[body], name=LINE)
    columns, typed, asides = {}, {}, {}
    seen: Counter[str] = Counter()
    for at, name in enumerate([*header, *[""] * (width - len(header))]):
        cells = grid.column(at, body)
        if not name and not pc.max(pc.binary_length(cells)).as_py():
            continue
        name = name or f"column {at + 1}"
        seen[name] += 1
        if name in columns:
            if folded(name) in map(folded, wanted.names):
                raise DataError(f"More than one column is named {name!r}. Rename or drop one.")
            again = f"{name} (column {at + 1})"
            if seen[name] == 2:
                asides[name] = f"More than one column is named {name!r}. The second is {again!r}."
            name = again
        columns[name] = as_text(cells, index)
        if exact is not None:
            present = grid.widths[body] > at
            typed[name] = present & exact[np.where(present, grid.starts[body] + at, 0)]
    return Table(pd.DataFrame(columns, copy=False), notes, asides, separator, typed)


def _start(cells: list[str]) -> str:
    text = " ".join(filter(None, cells))
    return text if len(text) <= 60 else text[:57] + "..."


def _named_width(header: list[str]) -> int:
    return max((at + 1 for at, name in enumerate(header) if name), default=0)


def _check_widths(grid: Grid, header: list[str], body: np.ndarray, separator: str) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    widths = grid.widths[body]
    short, long = widths < _named_width(header), widths > len(header)
    if long.all() and np.ptp(widths) == 0:  # Every row may simply end with a separator.
        long[:] = False
        for at in range(len(header), widths[0]):
            long |= pc.binary_length(grid.column(at, body)).to_numpy() > 0
    if not (short | long).any():
        return
    at = int(np.argmax(short | long))
    advice = (
        "The file may have been cut short. Complete the row or, if it is a remark, remove it."
        if short[at]
        else f"Put quotes around any value that holds {separator!r}, and name every column."
    )
    raise DataError(
        f"Line {grid.lines[body[at]]} ({_start(grid.row(body[at]))!r}) has {widths[at]} "
        f"cell{'s' * int(widths[at] != 1)}, but the header has {len(header)}. {advice}"
    )


def _end_of_table(
    grid: Grid, header: list[str], body: np.ndarray, wanted: Wanted, ragged: bool
) -> tuple[int, list[str]]:
    """How many of the rows below the header come before the footnotes, and any doubt about it.

    A nonrespondent's record can be as bare as a footnote, so being bare is never enough.
    """
    keys = [folded(name) for name in header]
    labels = [keys.index(name) for name in map(folded, wanted.labels) if name in keys]
    values = [keys.index(n) for n in map(folded, wanted.names[len(wanted.labels) :]) if n in keys]
    values = values or [at for at, name in enumerate(header) if name and at not in labels]
    width = _named_width(header)

    def occurs(text: str, column: int, before: int) -> bool:
        return bool(text) and pc.index(grid.column(column, body[:before]), text).as_py() >= 0

    def opens_note(text: str) -> bool:
        labels_look_so = _MARKED.match(next(filter(None, grid.row(body[0]))))
        return bool(_SOURCE.match(text) or (_MARKED.match(text) and not labels_look_so))

    def is_record(position: int) -> bool:
        cells = grid.row(body[position])
        if ragged and len(cells) < width:
            return False
        cells += [""] * (width - len(cells))
        first, filled = next(filter(None, cells)), grid.filled[body[position]]
        if _SOURCE.match(first) and ":" in first:
            return False
        if any(_NUMBER.fullmatch(cells[at]) for at in values):
            return True
        if filled > max(1 + opens_note(first), width / 2):
            return True
        return any(occurs(cells[at], at, position) for at in (*labels[:1], *values))

    start = len(body)
    while start > max(1, len(body) - MARGIN) and not is_record(start - 1):
        start -= 1
    notes: list[str] = []
    for position in range(start, len(body)):
        at = body[position]
        cells = [cell for cell in grid.row(at) if cell]
        if any(occurs(cells[0], column, start) for column in labels[:1]):
            continue
        apart = not grid.filled[at - 1]
        wordy = len(" ".join(cells).split()) >= 4 and not any(map(_NUMBER.fullmatch, cells))
        incomplete = bool(wanted.counts) or (ragged and grid.widths[at] < width)
        if opens_note(cells[0]) or apart + wordy + incomplete >= 2:
            return position, notes
        if apart or wordy:
            notes.append(
                f"Line {grid.lines[at]} ({_start(cells)!r}) was read as a record with empty "
                "cells. If it is a footnote, remove it."
            )
    return len(body), notes
