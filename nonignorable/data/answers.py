"""A column's distinct values, and matching what a user names to them by code or by label.

Names are matched before anything is recoded, so 0 means the file's 0 and never a "No".
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing
from nonignorable.common.threads import pieces
from nonignorable.data.cells import as_text
from nonignorable.data.columns import MISSING_WORDS, Rows, factorize, find_column, folded
from nonignorable.data.doubts import NO_ANSWER, looks_like_code

type Codes = Sequence[str | float] | str | float
type Missing = Codes | Mapping[str, Codes]
"""Codes for a gap: a list, or lists by column."""

type Key = str | float

GAPS = MISSING_WORDS - {"none"}

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_PINNED = re.compile(r"(code|label): ?(.+)")
_NUMBERED = re.compile(r"[(\[]?(-?\d+)[-.:=)\] ]+([^\W\d].*)")
_MOST_SHOWN = 6


def as_list(codes: Any) -> list[Any]:
    """One code or several, as a list."""
    several = isinstance(codes, Iterable) and not isinstance(codes, str | bytes)
    return list(codes) if several else [] if codes is None else [codes]


def codes_for(missing: Missing, rows: Rows, column: str) -> list[Any]:
    """The codes declared for the outcome in `column`."""
    if not isinstance(missing, Mapping):
        return as_list(missing)
    own = (v for name, v in missing.items() if find_column(rows.frame, name, "missing") == column)
    return [code for codes in own for code in as_list(codes)]


def key(value: object) -> Key:
    """A value as a number if it is one, so that 9, 9.0 and "9" are one code, or else as a word."""
    word = folded(value).replace("\u2212", "-").replace("\u2019", "'")
    return float(word) if _NUMBER.fullmatch(word) else word


def _few_numbers(values: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """As `factorize`, for a long column of a few numbers, quicker compared than hashed."""
    if len(values) < 10_000 or values.dtype not in (np.float64, np.int64):
        return None
    numbers, first = values.to_numpy(), values.iloc[:2000].dropna().unique()
    if len(first) > _MOST_SHOWN:
        return None
    codes = np.full(len(numbers), -1, dtype=np.int8)
    for part in pieces(len(numbers), 1, 1 << 16):
        for at, number in enumerate(first, 1):
            codes[part] += (numbers[part] == number) * np.int8(at)
        if np.count_nonzero(codes[part] < 0) != np.count_nonzero(np.isnan(numbers[part])):
            return None
    return codes, pd.Index(first)


class Answers:
    """The distinct values of a column, with those that are missing marked.

    Masks and lists have an entry for each distinct value, and a last one for empty cells.

    Attributes
    ----------
    codes
        Each row's position among the distinct values.
    keys
        The distinct values, as `key` gives them.
    labels
        The file's label for each key that has one, whether or not it occurs.
    declared, missing
        Which values the user declared missing, and those together with gaps such as NA.
    unmatched
        Declared codes that are neither among the values nor among the file's labels.
    """

    def __init__(self, rows: Rows, column: str, missing: Iterable[Any] = ()) -> None:
        self.rows, self.column = rows, column
        values = rows.frame[column]
        if values.dtype == object:  # As objects, False and 0 would be one value.
            values = as_text(values)
        self.codes, self._values = _few_numbers(values) or factorize(values)
        self.numeric = values.dtype.kind in "iuf"
        if self.numeric:
            self.keys = pd.Index(np.append(self._values.to_numpy(float), np.nan))
        else:
            self.keys = pd.Index([*map(key, self._values), ""], dtype=object)
        names = rows.origin.value_labels.get(column, {})
        self.labels = {key(code): label for code, label in names.items() if label.strip()}
        self.declared = np.zeros(len(self.keys), dtype=bool)
        self.unmatched = []
        for code in missing:
            named = self.resolve(code, "missing")
            self.declared |= self.among(named)
            if not named and key(code) not in MISSING_WORDS and not pd.isna(code):
                self.unmatched.append(code)
        self.missing = self.declared | (self.keys.isna() if self.numeric else self.among(GAPS))
        self.missing |= self.among(map(key, rows.origin.missing.get(column, ())))

    def among(self, keys: Iterable[Key]) -> np.ndarray:
        """Which of the distinct values are among these keys."""
        wanted = [one for one in keys if isinstance(one, float) or not self.numeric]
        return self.keys.isin(wanted)

    def resolve(self, named: Any, option: str) -> set[Key]:
        """The codes that a user means by a code or a label. One that could be either is refused."""
        by_code, by_label = self._as_code(named), self._as_label(named)
        if not (by_code or by_label) and (pinned := _PINNED.fullmatch(folded(named))):
            return (self._as_code if pinned[1] == "code" else self._as_label)(pinned[2])
        if by_code and by_label and by_code != by_label:
            code, other = (self._both(next(iter(one))) for one in (by_code, by_label - by_code))
            raise DataError(
                f"In column {self.column!r} the codes and the labels disagree, so {option}="
                f"{named!r} could mean {code} or {other}. Say which, as 'code:{named}' or "
                f"'label:{named}'."
            )
        return by_code or by_label

    def _as_code(self, named: Any) -> set[Key]:
        forms = {key(named)}
        if (mark := self.rows.origin.marks.get(self.column)) and isinstance(named, str):
            # A code such as 99,9 is spelled as the column's numbers were.
            bare = re.sub(r"[ %$€£]", "", named)
            forms.add(key(bare.replace(",", "." if mark == "," else "")))
            forms.add(key(bare.replace(",", ".")) if re.search(r",\d\d?$", bare) else key(named))
        with np.errstate(over="ignore"):
            forms |= {float(np.float32(form)) for form in forms if isinstance(form, float)}
        return {form for form in forms if form in self.labels or self.among([form]).any()}

    def _as_label(self, named: Any) -> set[Key]:
        exact = {code for code, label in self.labels.items() if key(label) == key(named)}
        return exact or {code for code in self.labels if self.bare_label(code) == key(named)}

    def bare_label(self, code: Key) -> Key:
        """A code's label without the code itself, which some archives put first: "1. Yes"."""
        label = self.labels.get(code, "")
        numbered = _NUMBERED.fullmatch(label.strip())
        return key(numbered[2] if numbered and key(numbered[1]) == code else label)

    def _both(self, code: Key) -> str:
        text = f"{code:.15g}" if isinstance(code, float) else code
        return f"the code {text}" + (
            f" (labelled {self.labels[code]!r})" if code in self.labels else ""
        )

    def typed(self, at: int) -> str:
        """A distinct value as the table has it."""
        return f"{self.keys[at]:.9g}" if self.numeric else str(self._values[at]).strip()

    def word(self, at: int) -> str:
        """A distinct value's label, or else the value."""
        return self.labels.get(self.keys[at]) or self.typed(at)

    def shown(self, at: int) -> str:
        """A distinct value with any label, for a message."""
        if at == len(self._values) or not self.typed(at):
            return "empty cells"
        text = self.typed(at) if self.numeric else repr(self.typed(at))
        return f"{text} {self.labels[self.keys[at]]!r}" if self.keys[at] in self.labels else text

    def refuse(self, which: np.ndarray, problem: str) -> None:
        """Refuse the rows that hold some of the distinct values, quoting their labels."""
        if which.any():
            words = np.array([*map(self.word, range(len(self._values))), ""], dtype=object)
            frame = self.rows.frame.assign(**{self.column: words[self.codes]})
            self.rows.part(frame).refuse(which[self.codes], self.column, problem)

    def doubts(self, counted: np.ndarray, as_what: str) -> list[str]:
        """Notes on declared codes that match nothing, and on `counted` ones like "Refused"."""
        notes = []
        if self.unmatched:
            found = listing(map(self.word, range(min(len(self._values), 9))))
            notes.append(
                f"Nothing in column {self.column!r} matches {listing(self.unmatched)}, which was "
                f"declared missing." + f" The column holds {found}." * (len(self._values) <= 8)
            )
        for at in np.flatnonzero(counted).tolist():
            label = self.labels.get(self.keys[at])
            if NO_ANSWER.search(folded(self.word(at))) or (
                label is None and looks_like_code(self.keys[at]) and self.keys[at] != -1
            ):
                what = f"is labelled {label!r}" if label else "looks like a code for no answer,"
                notes.append(
                    f"In column {self.column!r}, {self.typed(at)!r} {what} but was counted as "
                    f"{as_what}. If it is no answer, declare it with missing=[...]."
                )
        return notes

    def tally(self, groups: Mapping[str, np.ndarray]) -> str:
        """Say which values counted as each group, and as missing, with their numbers of records."""
        if len(self.keys) > _MOST_SHOWN + 1:
            uses = np.roll(np.bincount(self.codes + 1, minlength=len(self.keys)), -1)
        else:
            every = (*range(len(self._values)), -1)
            uses = np.array([np.count_nonzero(self.codes == at) for at in every])
        parts = []
        for name, which in {**groups, "missing": self.missing}.items():
            places = np.flatnonzero(which & (uses > 0))
            if len(places) > _MOST_SHOWN and name == "numbers":
                low, high = self.keys[places].min(), self.keys[places].max()
                values = f"from {low:.9g} to {high:.9g} ({uses[places].sum():,})"
            else:
                shown = [f"{self.shown(at)} ({uses[at]:,})" for at in places[:20].tolist()]
                values = ", ".join(shown) + " and more" * (len(places) > 20)
            parts.append(f"as {name}, {values or 'nothing'}")
        return f"Values of {self.column!r} counted {'; '.join(parts)}."
