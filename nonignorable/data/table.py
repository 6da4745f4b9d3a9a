"""A table on its way from a user's file or frame to `Counts`, `Units` or `Estimates`."""

from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import listing
from nonignorable.data.columns import Origin, as_frame, find_column, folded

_MOST_ASIDES = 5


@dataclass(frozen=True)
class Wanted:
    """The columns that will be used, by what they hold. They also mark the header's row.

    Attributes
    ----------
    labels
        Text to keep as typed. The area's columns come first.
    counts, weights
        Plain numbers, whole or not. In a name, ``*`` stands for any characters.
    numbers
        Measurements, which may carry a sign such as % or $.
    outcome
        Measurements or answers.
    others
        Columns of any kind, which the table need not have.
    """

    labels: tuple[str, ...] = ()
    counts: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    outcome: tuple[str, ...] = ()
    others: tuple[str, ...] = ()

    @property
    def values(self) -> tuple[str, ...]:
        return (*self.counts, *self.weights, *self.numbers, *self.outcome)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.labels, *self.values, *self.others)

    @property
    def required(self) -> set[str]:
        """The names that a header must have, folded."""
        return {folded(name) for name in (*self.labels, *self.values) if "*" not in name}

    def spelled_as(self, frame: pd.DataFrame) -> "Wanted":
        """The frame's own names for those of the columns that it has."""
        present = {name: folded(name) for name in frame.columns}

        def found(name: str) -> list[str]:
            if folded(name) in present.values():
                return [find_column(frame, name, name)]
            pattern = folded(name) if "*" in name else None
            return [own for own, key in present.items() if pattern and fnmatchcase(key, pattern)]

        kinds = (getattr(self, kind.name) for kind in fields(self))
        return Wanted(*(tuple(own for name in names for own in found(name)) for names in kinds))


@dataclass
class Table:
    """A frame, with what its source says about the cells.

    Attributes
    ----------
    notes
        What was set aside or assumed.
    asides
        The same for columns that may never be used, so that these can be cut short.
    separator
        What divides the cells of a text file.
    exact
        For a workbook's columns, which cells are stored as fractions, whose point is beyond doubt.
    cleaned
        Whether its text has been read as labels and numbers, which is done only once.
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    asides: dict[str, str] = field(default_factory=dict)
    separator: str | None = None
    exact: dict[str, np.ndarray] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    cleaned: bool = False

    def all_notes(self) -> list[str]:
        notes = [*self.notes, *list(self.asides.values())[:_MOST_ASIDES]]
        if rest := list(self.asides)[_MOST_ASIDES:]:
            notes.append(f"Check these columns too before using them: {listing(rest, 20)}.")
        return notes

    def keep(self, rows: np.ndarray | slice) -> None:
        """Drop the other rows."""
        self.frame = self.frame.iloc[rows]
        self.origin.coded.clear()
        self.exact = {name: cells[rows] for name, cells in self.exact.items()}

    def replace(self, columns: dict[str, Any]) -> None:
        """Put in other values for some columns, leaving the frame that was given as it is."""
        if columns:
            merged = dict(self.frame.items()) | columns
            self.frame = pd.DataFrame(merged, self.frame.index, copy=False)


def as_table(source: Any) -> Table:
    """A table as it is, or one made of a user's frame."""
    return source if isinstance(source, Table) else Table(as_frame(source))


def checked(frame: pd.DataFrame) -> Table:
    """A table that was accepted before, as a saved fit's was, and must keep its meaning."""
    return Table(as_frame(frame), origin=Origin(checked=True), cleaned=True)
