"""Finding the table in a grid, below any titles and above any footnotes, from its head and foot."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from nonignorable.common.errors import DataError
from nonignorable.data.cells import to_text, truths
from nonignorable.data.cleaning.headers import CLOSING, RULE, shortened
from nonignorable.data.columns import LINE, folded
from nonignorable.data.limits import check_shape
from nonignorable.data.reading.grid import Grid, Line
from nonignorable.data.table import Table, Wanted

MARGIN = 200
"""How many rows are searched for the header at the top, and for footnotes at the bottom."""

_NUMBER = re.compile(r"[+-]?[\d.,' ]*\d([eE][+-]?\d+)?")
_SOURCE = re.compile(r"(data )?(sources?|notes?|footnotes?|quelle|fuente|fonte) ?(:|$)", re.I)
_MARKED = re.compile(r"[*†‡§©¹²³]|```|[-_=]{3,}$|#\s|[(\[]\w[)\]]\s|\w\)\s|[^\W\d][\w .()]*:(\s|$)")
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x00\x1a")


class Heading(NamedTuple):
    """A candidate for the header: how many wanted names it has, how many in all, and its line."""

    score: int
    filled: int
    line: int


def find_heading(rows: Iterable[Line], wanted: Wanted) -> Heading:
    """The likeliest header. Names may be shared between a row and the next."""
    names = set(map(folded, wanted.names))
    found: list[tuple[set[str], int, int]] = []
    for line, cells in islice((row for row in rows if "".join(row[1]).strip()), MARGIN):
        texts = [cell for cell in cells if cell.strip()]
        own = names.intersection(folded(text.translate(_INVISIBLE)) for text in set(texts))
        found.append((own, len(texts), line))
        if own == names and names and len(texts) >= len(cells) - 1 > 0:
            break
    if not found:
        return Heading(-1, 0, 0)
    best = max(len(own) for own, *_ in found)
    if not any(wanted.required <= own for own, *_ in found):
        for (upper, filled, line), (lower, *_) in pairwise(found):
            if wanted.required <= upper | lower:
                return Heading(len(upper | lower), filled, line)
    ties = [Heading(best, filled, line) for own, filled, line in found if len(own) == best]
    return next(tie for tie in ties if 2 * tie.filled > max(other.filled for other in ties))


def find_table(grid: Grid, line: int, wanted: Wanted, separator: str | None = None) -> Table:
    """Cut out the table whose header is on a line. Rows with a `separator` must match it."""
    filled = grid.used()
    used = np.flatnonzero(filled)
    if not used.size:
        raise DataError("There is nothing in it: it is empty.")
    place = min(int(np.searchsorted(used, bisect_left(grid.lines, line))), len(used) - 1)
    titles, top, body = used[:place], used[place], used[place + 1 :]
    header = [" ".join(name.split()) for name in grid.row(top)]
    # A rule that is one cell wide would be refused as a short row before it could be skipped.
    below = grid.row(body[0]) if body.size else []
    rule, body = np.split(body, [int(len(below) == 1 and bool(RULE.fullmatch(below[0])))])
    if not body.size:
        raise DataError(f"The table has no rows below its header on line {grid.lines[top]}.")
    # A wanted column may go by its name in a second header row.
    keys, second = list(map(folded, header)), list(map(folded, grid.row(body[0])))
    absent = wanted.required - set(keys)
    keys = [
        b if b in absent else a for a, b in zip(keys, second + keys[len(second) :], strict=False)
    ]
    end, notes = _end_of_table(grid, keys, body, filled, wanted, separator is not None)
    body, footnotes = body[:end], body[end:]
    skipped = {"footnotes": footnotes, "a rule": rule, "titles above the header": titles}
    for what, rows in skipped.items():
        if rows.size:
            first, last = grid.lines[rows[[0, -1]]]
            span = f"line {first}" if first == last else f"lines {first} to {last}"
            notes.insert(0, f"Skipped {span} as {what}: {shortened(grid.row(rows[0]))!r}.")
    picked = slice(body[0], body[-1] + 1) if body[-1] - body[0] == len(body) - 1 else body
    width = max(len(header), int(grid.widths[picked].max()))
    check_shape(len(body), width)
    # With a wanted column absent this may not be the header, and that is the error to give.
    if separator is not None and wanted.required <= set(keys):
        _check_widths(grid, header, body, grid.widths[picked], separator)
    table = Table(pd.DataFrame(), notes, separator=separator)
    columns = {}
    seen: Counter[str] = Counter()
    for at, name in enumerate([*header, *[""] * (width - len(header))]):
        cells = grid.column(at, body)
        if not name and cells.null_count == len(cells):
            continue
        name = name or f"column {at + 1}"
        seen[name] += 1
        if name in columns:
            if folded(name) in map(folded, wanted.names):
                raise DataError(f"More than one column is named {name!r}. Rename or drop one.")
            again = f"{name} (column {at + 1})"
            if seen[name] == 2:
                table.asides[name] = (
                    f"More than one column is named {name!r}. The second is {again!r}."
                )
            name = again
        columns[name] = to_text(cells)
        if at in grid.exact:
            table.exact[name] = grid.exact[at][picked]
    lines = grid.lines[picked]
    unbroken = lines[-1] - lines[0] == len(lines) - 1
    index = pd.RangeIndex(lines[0], lines[-1] + 1) if unbroken else pd.Index(lines, np.int64)
    table.frame = pd.DataFrame(columns, index.rename(LINE), copy=False)
    return table


def _named_width(header: list[str]) -> int:
    return max((at + 1 for at, name in enumerate(header) if name), default=0)


def _check_widths(
    grid: Grid, header: list[str], body: np.ndarray, widths: np.ndarray, separator: str
) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    short, long = widths < _named_width(header), widths > len(header)
    if long.all() and np.ptp(widths) == 0:  # Every row may simply end with a separator.
        long[:] = False
        for at in range(len(header), widths[0]):
            long |= truths(grid.column(at, body).is_valid())
    if not (short | long).any():
        return
    at = int(np.argmax(short | long))
    advice = (
        "The file may have been cut short. Complete the row or, if it is a remark, remove it."
        if short[at]
        else f"Put quotes around any value that holds {separator!r}, and name every column."
    )
    raise DataError(
        f"Line {grid.lines[body[at]]} ({shortened(grid.row(body[at]))!r}) has {widths[at]} "
        f"cell{'s' * int(widths[at] != 1)}, but the header has {len(header)}. {advice}"
    )


def _end_of_table(
    grid: Grid, keys: list[str], body: np.ndarray, used: np.ndarray, wanted: Wanted, ragged: bool
) -> tuple[int, list[str]]:
    """How many of the rows below the header come before the footnotes, and any doubt about it.

    A nonrespondent's record can be as bare as a footnote, so being bare is never enough.
    """
    labels = [keys.index(name) for name in map(folded, wanted.labels) if name in keys]
    values = [keys.index(n) for n in map(folded, (*wanted.values, *wanted.others)) if n in keys]
    values = values or [at for at, name in enumerate(keys) if name and at not in labels]
    width = _named_width(keys)

    def occurs(text: str, column: int, before: int) -> bool:
        return bool(text) and pc.index(grid.column(column, body[:before]), text).as_py() >= 0

    def opens_note(text: str) -> bool:
        labels_look_so = _MARKED.match(next(filter(None, grid.row(body[0]))))
        marked = _MARKED.match(text) and not labels_look_so
        return bool(_SOURCE.match(text) or CLOSING.match(text) or marked)

    def is_record(position: int) -> bool:
        cells = grid.row(body[position])
        if ragged and len(cells) < width:
            return False
        cells += [""] * (width - len(cells))
        first, filled = next(filter(None, cells)), sum(map(bool, cells))
        if _SOURCE.match(first) and ":" in first:
            return False
        if any(_NUMBER.fullmatch(cells[at]) for at in values):
            return True
        if filled > max(1 + opens_note(first), width / 2):
            return True
        return any(occurs(cells[at], at, position) for at in (*labels[:1], *values))

    start = len(body)
    # Footnotes of any length are known by their short rows, if the first of these reads like one.
    if ragged and grid.widths[body[-1]] < width:
        run = int(np.argmax(grid.widths[body[::-1]] >= width))
        if run and opens_note(next(filter(None, grid.row(body[-run])))):
            start -= run
    while start > max(1, len(body) - MARGIN) and not is_record(start - 1):
        start -= 1
    notes: list[str] = []
    for position in range(start, len(body)):
        at = body[position]
        cells = [cell for cell in grid.row(at) if cell]
        if any(occurs(cells[0], column, start) for column in labels[:1]):
            continue
        apart = not used[at - 1]
        wordy = len(" ".join(cells).split()) >= 4 and not any(map(_NUMBER.fullmatch, cells))
        incomplete = bool(wanted.counts) or (ragged and grid.widths[at] < width)
        if opens_note(cells[0]) or apart + wordy + incomplete >= 2:
            return position, notes
        if apart or wordy:
            notes.append(
                f"Line {grid.lines[at]} ({shortened(cells)!r}) was read as a record with empty "
                "cells. If it is a footnote, remove it."
            )
    return len(body), notes
