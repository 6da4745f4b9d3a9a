"""Taking checked columns out of a user's frame, with errors that name row, area and column."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data.cells import encoded, in_pieces, is_blank, to_cells, to_text
from nonignorable.data.limits import check_limit, check_shape

type AreaColumns = str | Sequence[str]

LINE = "line"
"""A frame whose index has this name holds a file's line numbers, and errors cite those."""

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "."})
"""What stands for a gap in a column of values. An area's label is never read this way."""

ERROR_CELL = (
    "(?-i:#(?:[A-Z¡¿À-Þ\u0410-\u042f]{3,}(?:/0)?[!?]|N/A|N/?[BDV]|GETTING_DATA|###+)|Err:[0-9]{3})"
)
"""What a spreadsheet shows where a formula failed, in its several languages."""

YES_NO = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}


def folded(name: object) -> str:
    """A name without its case or stray spaces."""
    return unicodedata.normalize("NFC", " ".join(str(name).split())).casefold()


def factorize(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the distinct values, or -1 for a gap, and those values."""
    if len(values) and values.dtype == "str":
        codes, distinct = encoded(in_pieces(values))
        return codes, pd.Index(to_text(distinct))
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {values.name!r} holds lists or the like, not values.") from None


def as_frame(table: Any) -> pd.DataFrame:
    """Return a pandas frame with text column names, and any named index as columns."""
    if isinstance(table, Mapping):
        try:
            table = pd.DataFrame(table)
        except ValueError as error:
            raise DataError(f"Give each column as a list, all of one length ({error}).") from None
    elif not isinstance(table, pd.DataFrame) and hasattr(table, "collect_schema"):
        table = table.lazy().collect().to_pandas()
    elif not isinstance(table, pd.DataFrame) and hasattr(table, "to_pandas"):
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"Expected a data frame, not {type(table).__name__}. "
            "For a file, use read_counts or read_units."
        )
    named = [name for name in table.index.names if name not in (None, LINE, *table.columns)]
    frame = table.reset_index(named) if named else table
    frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"More than one column is named {listing(repeated)}. Rename or drop one.")
    if len(frame) == 0:
        raise DataError("The table has no rows.")
    check_shape(len(frame), 1)
    return frame if frame.index.name == LINE else frame.reset_index(drop=True)


def find_column(frame: pd.DataFrame, name: str, role: str) -> str:
    """Return the column called `name`, forgiving case and stray spaces where that is safe."""
    if name in frame.columns:
        return name
    alike = [found for found in frame.columns if folded(found) == folded(name)]
    if len(alike) > 1:
        raise DataError(f"Columns {listing(alike)} could each be {name!r}. Give the exact name.")
    if not alike:
        advice = (
            " If a column counts those who did not respond, name it with nonresponded=. If "
            "everyone responded, say so with responded=None."
        ) * (role == "responded")
        raise DataError(f"For {role}: {unknown('column', name, frame.columns)}{advice}")
    return alike[0]


def find_roles(
    frame: pd.DataFrame, area: AreaColumns, **others: str | None
) -> tuple[list[str], dict[str, str]]:
    """Return the area's columns, and the column of each other role that was given one."""
    wanted = [area] if isinstance(area, str) else list(area or ())
    if not wanted:
        raise DataError("Name the column that holds the areas.")
    keys = [find_column(frame, name, "area") for name in wanted]
    roles = {
        role: find_column(frame, name, role) for role, name in others.items() if name is not None
    }
    return keys, roles


def label_text(label: Hashable) -> str:
    """An area's label as one string, even when it is keyed by several columns."""
    return " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def label_list(labels: Iterable[Hashable]) -> str:
    """Areas' labels, for a message."""
    return listing(map(label_text, labels))


@dataclass
class Origin:
    """What is known of a frame's columns, beyond their cells.

    Attributes
    ----------
    value_labels
        For a statistical package's columns, the label of each code.
    missing
        The codes of an outcome that such a file declares missing. They are kept for its tally.
    marks
        The decimal mark of each column that was read from text.
    checked
        Whether the table was accepted before, so that nothing in it needs doubting again.
    private
        Whether the frame was read from a file, so that nobody else can change its arrays.
    coded
        Columns already factorized, since that is most of the time spent on a long table.
    """

    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    missing: dict[str, list[Any]] = field(default_factory=dict)
    marks: dict[str, str] = field(default_factory=dict)
    checked: bool = False
    private: bool = False
    coded: dict[str, tuple[np.ndarray, pd.Index]] = field(default_factory=dict)


class Rows:
    """A frame whose rows can be named in errors."""

    def __init__(
        self, frame: pd.DataFrame, area: Sequence[str], origin: Origin | None = None
    ) -> None:
        self.frame = frame
        self.area = list(area)
        self.origin = origin or Origin()

    def part(self, frame: pd.DataFrame) -> "Rows":
        """Some of these rows, which are cited as before."""
        if frame is self.frame:
            return self
        return Rows(frame, self.area, replace(self.origin, coded={}))

    def name(self, position: int) -> str:
        """Cite a row: its line in the file, or else its place in the frame counted from 1."""
        index = self.frame.index
        if index.name == LINE:
            return f"line {index[position]}"
        return f"row {(index[position] if index.dtype == np.int64 else position) + 1}"

    def coded(self, column: str) -> tuple[np.ndarray, pd.Index]:
        """As `factorize`, for a column of labels."""
        if column not in self.origin.coded:
            self.origin.coded[column] = factorize(self.frame[column])
        return self.origin.coded[column]

    def refuse(self, bad: Any, column: str, problem: str) -> None:
        """Raise for the first of the `bad` rows, if there are any, and cite the others."""
        positions = np.flatnonzero(np.asarray(bad))
        if not positions.size:
            return
        first = int(positions[0])
        place = self.name(first).capitalize()
        if self.area and column not in self.area:
            label = tuple(self.frame[key].iloc[first] for key in self.area)
            place += f" (area {label_text(label)!r})" if label_text(label) else " (no area)"
        cell = self.frame[column].iloc[first]
        shown = "an empty cell" if pd.isna(cell) or not str(cell).strip() else repr(str(cell))
        message = f"{place}, column {column!r}: {shown} {problem}."
        if positions.size > 1:
            others = ", ".join(self.name(int(position)) for position in positions[1:6])
            rest = f" and {positions.size - 6} more" if positions.size > 6 else ""
            message += f" Likewise {others}{rest}."
        raise DataError(message)

    def labels(self, column: str) -> pd.Index:
        """The column's labels as typed, free of any categorical or nullable storage."""
        codes, distinct = self._coded_labels(column)
        if self.frame[column].dtype == "str":
            return pd.Index(self.frame[column], copy=not self.origin.private)
        return distinct.take(codes).rename(column)

    def _coded_labels(self, column: str) -> tuple[np.ndarray, pd.Index]:
        codes, distinct = self.coded(column)
        text = distinct.dtype == "str"
        try:
            plain = distinct if text else pd.Index(list(distinct), tupleize_cols=False)
            texts = distinct if text else pd.Index([str(label) for label in plain], dtype="str")
        except UnicodeEncodeError as error:
            raise DataError(
                f"Column {column!r} holds {error.object!r}, which was not wholly decoded. Read its "
                "file again in the right encoding."
            ) from None
        blank = np.append(is_blank(to_cells(texts)), True)
        advice = (
            "Give every row its label, also under merged cells, or remove the row"
            if self.origin.private or self.frame.index.name == LINE
            else "If pandas turned a code such as NA into a gap, read the file with read_counts "
            "or read_units, which keep it"
        )
        if blank[:-1].any() or codes.min(initial=0) < 0:
            self.refuse(blank[codes], column, f"is not a label. {advice}")
        if not text and texts.has_duplicates:
            raise DataError(
                f"Column {column!r} holds the same label both as text and as a number. "
                "Convert the column to one type."
            )
        return codes, plain

    def areas(self) -> tuple[pd.Index, np.ndarray]:
        """The distinct areas in order of appearance, and each row's position among them."""
        levels = [self._coded_labels(key) for key in self.area]
        codes, areas = levels[0][0].astype(np.int64, copy=False), levels[0][1].rename("area")
        for own, distinct in levels[1:]:
            codes = pd.factorize(codes * len(distinct) + own)[0].astype(np.int64)
        advice = f"Check that {listing(self.area)} holds the areas."
        check_limit(int(codes.max(initial=-1)) + 1, "areas", advice)
        if len(levels) > 1:
            first = np.flatnonzero(~pd.Index(codes).duplicated())
            parts = [distinct.take(own[first]) for own, distinct in levels]
            areas = pd.MultiIndex.from_arrays(parts, names=self.area)
        return areas, codes

    def numbers(self, column: str) -> np.ndarray:
        """The column as floats, with NaN for gaps. Anything else is refused."""
        values = self.frame[column]
        if pd.api.types.is_numeric_dtype(values):
            numbers = values.to_numpy(dtype=float, na_value=np.nan, copy=not self.origin.private)
        else:
            codes, words = distinct_words(values)
            parsed = pd.to_numeric(words, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            unread = np.isnan(parsed) & ~words.isin(MISSING_WORDS).to_numpy()
            self.refuse(unread[codes], column, "is not a number")
            numbers = parsed[codes]
        self.refuse(np.isinf(numbers), column, "is not a finite number")
        return numbers

    def counts(self, column: str) -> np.ndarray:
        """The column as whole, non-negative numbers. Nothing is rounded."""
        if self.frame[column].dtype == np.int64:
            whole = self.frame[column].to_numpy(copy=not self.origin.private)
            if whole.min(initial=0) >= 0 and whole.max(initial=0) <= 2**53:
                return whole
        numbers = self.numbers(column)
        self.refuse(np.isnan(numbers), column, "is not a count. Write 0 if there were none")
        self.refuse(numbers < 0, column, "is negative, and a count cannot be")
        self.refuse(numbers != np.floor(numbers), column, "is not a whole number")
        self.refuse(numbers > 2**53, column, "is too large to be a count")
        return numbers.astype(np.int64)


def distinct_words(values: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's position among the distinct values, and those as trimmed lower-case text."""
    codes, distinct = factorize(values)
    # A gap has code -1, which picks the empty word at the end.
    return codes, pd.Series([*(str(value).strip().casefold() for value in distinct), ""])


def read_only(values: np.ndarray) -> np.ndarray:
    """Lock an array, so that a validated table stays valid."""
    values.flags.writeable = False
    return values
