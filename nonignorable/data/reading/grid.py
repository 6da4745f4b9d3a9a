"""A sheet's cells as text, before anything is known of its layout."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from nonignorable.data.cells import TEXT, chunks, tidy, truths
from nonignorable.data.limits import check_limit

type Line = tuple[int, list[str]]
"""A row's line number and its cells."""

_BATCH_CELLS = 50_000


@dataclass(frozen=True)
class Grid:
    """Rows of any lengths, held by column.

    Attributes
    ----------
    columns
        The tidied text of every cell, with gaps where a cell is empty or a row is short.
    widths, lines
        Each row's length, and its line.
    exact
        By column, the cells of a workbook that are stored as fractions.
    """

    columns: list[pa.Array]
    widths: np.ndarray
    lines: np.ndarray
    exact: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def gather(cls, rows: Iterable[Line]) -> "Grid":
        """Pack rows in batches, so that few Python strings exist at a time."""
        cells, widths, lines = [], [], []
        height = widest = 0
        for texts, lengths, numbers in _batches(rows):
            cells.append(tidy(pa.array(texts, TEXT)))
            widths.append(np.array(lengths, np.int32))
            lines.append(np.array(numbers, np.int32))
            height, widest = height + len(lengths), max(widest, *lengths, 0)
            check_limit(widest, "columns")
            check_limit(height * widest, "cells")
        width, flat = np.concatenate(widths), pa.concat_arrays(cells)
        starts = np.cumsum(width) - width
        columns = [flat.take(pa.array(starts + at, mask=width <= at)) for at in range(widest)]
        return cls(columns, width, np.concatenate(lines))

    @classmethod
    def stack(cls, parts: Sequence["Grid"]) -> "Grid":
        """Grids one below another. Their columns stay in pieces, since joining them is slow."""
        widths = np.concatenate([part.widths for part in parts])
        widest = max(len(part.columns) for part in parts)
        check_limit(len(widths) * widest, "cells")
        columns = []
        for _ in range(widest):
            pieces: list[pa.Array] = []
            for part in parts:
                own = part.columns.pop(0) if part.columns else pa.nulls(len(part.lines), TEXT)
                pieces += chunks(own)
            columns.append(pa.chunked_array(pieces, TEXT))
        return cls(columns, widths, np.concatenate([part.lines for part in parts]))

    def row(self, at: int) -> list[str]:
        return [column[at].as_py() or "" for column in self.columns[: self.widths[at]]]

    def column(self, at: int, rows: np.ndarray) -> pa.Array:
        """A column's cells in some rows, which are in order."""
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            return self.columns[at].slice(rows[0], len(rows))
        return self.columns[at].take(rows)

    def used(self) -> np.ndarray:
        """Whether each row holds anything."""
        if not all(column.null_count for column in self.columns):
            return np.ones(len(self.lines), dtype=bool)
        used = np.zeros(len(self.lines), dtype=bool)
        for column in self.columns:
            used |= truths(column.is_valid())
            if used.all():
                break
        return used


def _batches(rows: Iterable[Line]) -> Iterator[tuple[list[str], list[int], list[int]]]:
    """Cells, the rows' lengths, and their lines. A list for each row would keep the GC busy."""
    cells: list[str] = []
    lengths, lines = [], []
    after_gap = False
    for line, row in rows:
        if after_gap and not row:
            continue
        after_gap = not row
        cells += row
        lengths.append(len(row))
        lines.append(line)
        if len(cells) + len(lines) > _BATCH_CELLS:
            yield cells, lengths, lines
            cells, lengths, lines = [], [], []
    yield cells, lengths, lines
