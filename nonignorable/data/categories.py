"""Outcomes with several categories: naming them, reading them, and picking some out."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError, listing, unknown
from nonignorable.data.answers import Answers, Missing, as_list, codes_for, key
from nonignorable.data.columns import Rows
from nonignorable.data.outcomes import Outcome

type Picked = Hashable | Sequence[Hashable]
"""A category, or several taken together."""

FIRST, LATE = "answers_", "followed_up_answers_"
"""With a category's position, the roles of its counts at first and in a follow-up."""

MOST_CATEGORIES = 30


def categories_of(data: Any) -> pd.Index | None:
    """The outcome's categories, if it has them."""
    categories = getattr(data, "categories", None)  # A data frame may have a column of that name.
    return categories if isinstance(categories, pd.Index) else None


def needs_two(categories: pd.Index) -> DataError:
    """The error of whatever can take only a yes/no outcome."""
    return DataError(
        f"This needs a yes/no outcome, but the data have the categories {listing(categories)}. "
        f"Set some against the rest, as in data.binary({categories.tolist()[0]!r})."
    )


def refuse_categories(data: Any) -> None:
    """Raise that error if these data have categories."""
    if (categories := categories_of(data)) is not None:
        raise needs_two(categories)


def checked_labels(given: Any) -> pd.Index:
    """The labels in the user's order: all whole numbers, or else all text."""
    labels = [v.item() if isinstance(v, np.generic) else v for v in as_list(given)]
    if isinstance(given, set | frozenset) or not 2 <= len(labels) <= MOST_CATEGORIES:
        raise DataError(
            f"categories takes a list of 2 to {MOST_CATEGORIES} answers, in order, not "
            f"{listing(labels) or 'none'}."
        )
    if len({key(label) for label in labels}) < len(labels):
        raise DataError(f"A category is named twice in {listing(labels)}.")
    whole = all(type(v) in (int, float) and float(v).is_integer() for v in labels)
    return pd.Index([int(v) if whole else str(v) for v in labels], name="category")


def labelled_columns(given: Any) -> tuple[pd.Index, list[str]]:
    """The labels and their columns, from columns, or from a mapping or pairs of the two."""
    items = list(given.items()) if isinstance(given, Mapping) else as_list(given)
    pairs = [item if isinstance(item, tuple | list) else (item, item) for item in items]
    labels = given if isinstance(given, set) else [label for label, _ in pairs]
    return checked_labels(labels), [str(column) for _, column in pairs]


def position(categories: pd.Index, label: Any) -> int:
    """Where a label stands among the categories."""
    known = [key(each) for each in categories]
    if key(label) not in known:
        raise DataError(unknown("category", str(label), map(str, categories)))
    return known.index(key(label))


def picked(categories: pd.Index, wanted: Picked) -> np.ndarray:
    """Which of the categories are wanted. They must be some, and not all."""
    chosen = np.zeros(len(categories), dtype=bool)
    chosen[[position(categories, label) for label in as_list(wanted)]] = True
    if chosen.all() or not chosen.any():
        raise DataError(f"Name one or more of {listing(categories)}, but not all of them.")
    return chosen


def contrast(categories: pd.Index | None, category: Picked, over: Picked) -> np.ndarray:
    """By category: 1 for those in `category`, -1 for any in `over`, and 0 for the rest."""
    if categories is None:
        raise ValueError("category and over need data with categories=.")
    if category is None:
        raise ValueError(f"Say which answer is meant, as in category={categories.tolist()[0]!r}.")
    ahead = picked(categories, category)
    behind = np.zeros_like(ahead) if over is None else picked(categories, over)
    if (both := ahead & behind).any():
        raise ValueError(f"{listing(categories[both])} cannot be in both category and over.")
    return ahead.astype(float) - behind


def crossed(rows: pd.Index, categories: pd.Index) -> pd.MultiIndex:
    """Each row with each category in turn."""
    levels = [rows.get_level_values(at).repeat(len(categories)) for at in range(rows.nlevels)]
    every = categories.take(np.tile(np.arange(len(categories)), len(rows)))
    return pd.MultiIndex.from_arrays([*levels, every])


def interleaved(table: pd.DataFrame, parts: int) -> pd.DataFrame:
    """Reorder equal tables laid end to end: the first row of each, then the second, and so on."""
    return table.iloc[np.arange(len(table)).reshape(parts, -1).T.ravel()]


def code_categories(
    rows: Rows, column: str, given: Any, missing: Missing
) -> tuple[Outcome, pd.Index]:
    """Read an outcome as each record's position among the categories."""
    if rows.origin.checked:
        return Outcome(rows.numbers(column)), checked_labels(given)
    answers, notes = Answers(rows, column, codes_for(missing, rows, column)), []
    labels = checked_labels(_found(answers) if given is True else given)
    numbers, groups = np.full(len(answers.keys), np.nan), {}
    for at, label in enumerate(labels):
        named = answers.resolve(label, "categories")
        chosen = groups[repr(label)] = answers.among(named)
        if (chosen & answers.declared).any():
            raise DataError(f"In column {column!r}, {label!r} is both a category and missing.")
        if not np.isnan(numbers[chosen]).all():
            raise DataError(f"In column {column!r}, {label!r} repeats an earlier category.")
        if not named:
            notes.append(f"Nothing in column {column!r} matches {label!r}: that category is empty.")
        numbers[chosen], answers.missing = at, answers.missing & ~chosen
    answers.refuse(
        np.isnan(numbers) & ~answers.missing,
        f"is not among the categories {listing(labels)}. Add it to them or, if it stands for no "
        "answer, declare it with missing=[...]",
    )
    notes += answers.doubts(~answers.missing & (given is True), "a category")
    return Outcome(numbers[answers.codes], tuple(notes), (answers.tally(groups),)), labels


def _found(answers: Answers) -> list[Any]:
    """The answers that occur: in a categorical column's order, by code, or alphabetically."""
    places = np.flatnonzero(~answers.missing).tolist()
    kind = answers.rows.frame[answers.column].dtype
    listed = list(map(key, kind.categories)) if isinstance(kind, pd.CategoricalDtype) else []

    def rank(at: int) -> tuple[Any, ...]:
        code = answers.keys[at]
        return (listed.index(code),) if listed else (isinstance(code, str), code)

    words = {answers.keys[at]: answers.word(at) for at in sorted(places, key=rank)}
    return list(words if answers.numeric and not answers.labels else words.values())
