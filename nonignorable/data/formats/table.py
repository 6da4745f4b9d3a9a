"""What a format's reader is asked for, and what it hands back."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nonignorable.common.errors import DataError, listing

_MOST_ASIDES = 5
_PADDING = " \t\r\n\x00\x1a\u3000"
_INVISIBLE = str.maketrans("\u00a0\u2007\u2009\u202f", "    ", "\ufeff\u200b")


@dataclass(frozen=True)
class Wanted:
    """The columns that will be used, by what they hold. They also mark the header's row."""

    labels: tuple[str, ...] = ()
    counts: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    others: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.labels, *self.counts, *self.numbers, *self.others)


@dataclass
class Table:
    """A file's table, before any text in it is read as numbers.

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
    value_labels
        For a statistical package's columns, the label of each code.
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    asides: dict[str, str] = field(default_factory=dict)
    separator: str | None = None
    exact: dict[str, np.ndarray] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)

    def all_notes(self) -> list[str]:
        notes = [*self.notes, *list(self.asides.values())[:_MOST_ASIDES]]
        if rest := list(self.asides)[_MOST_ASIDES:]:
            notes.append(f"Check these columns too before using them: {listing(rest, 20)}.")
        return notes


def tidy(cells: pa.Array) -> pa.Array:
    """Remove the differences that nobody can see: padding, odd spaces, how accents are stored."""
    foreign = pc.invert(pc.string_is_ascii(cells))
    if pc.any(foreign).as_py():
        coded = cells.filter(foreign).dictionary_encode()
        words = [
            unicodedata.normalize("NFC", word.translate(_INVISIBLE))
            for word in coded.dictionary.to_pylist()
        ]
        cells = pc.replace_with_mask(
            cells, foreign, pa.array(words, cells.type).take(coded.indices)
        )
    return pc.utf8_trim(cells, _PADDING)


def as_text(cells: pa.Array, index: pd.Index) -> pd.Series:
    """Cells as a column of text in which a gap is the empty string."""
    return pd.Series(pd.array(cells.fill_null(""), dtype="str"), index=index)


@contextmanager
def opening(kind: str) -> Iterator[None]:
    """Turn whatever a damaged file makes a format's library raise into one clear error."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(
            f"The file is truncated, damaged, or not {kind} ({cause}). "
            "Save or copy it again from its source."
        ) from error
