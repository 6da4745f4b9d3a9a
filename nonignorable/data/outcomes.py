"""Turn a column of answers, in the user's own codes or labels, into numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nonignorable.common.errors import DataError, listing
from nonignorable.data.answers import GAPS, Answers, Key, Missing, codes_for, key
from nonignorable.data.columns import YES_NO, Rows
from nonignorable.data.doubts import code_note

_DECLARE = "If it stands for no answer, declare it with missing=[...]"
_SAYS: dict[Key, float] = dict([*YES_NO.items(), (0.0, 0.0), (1.0, 1.0)])
_SAYS |= dict.fromkeys(["ja", "oui", "sí", "si", "sì", "sim"], 1.0)
_SAYS |= dict.fromkeys(["nein", "nee", "nej", "non", "não"], 0.0)
_FEW = 10


class Outcome(NamedTuple):
    """One float for each record, NaN where it is missing, with what to warn of and to note."""

    values: np.ndarray
    doubts: tuple[str, ...] = ()
    tally: tuple[str, ...] = ()


def not_binary(column: str, values: Sequence[str]) -> str:
    if len(values) <= 2:
        advice = f"Which value is positive? Say so, as in positive={values[0]!r}."
    else:
        advice = (
            "Declare any codes for missing with missing=[...], and name the positive value. For "
            "several answers, give categories=[...]."
        )
    return f"Column {column!r} is not a yes/no or 1/0 outcome: it holds {listing(values)}. {advice}"


def code_outcome(rows: Rows, column: str, positive: Any, missing: Missing) -> Outcome:
    """Read an outcome as 1, 0 and missing, or as measurements."""
    codes = codes_for(missing, rows, column)
    numeric = rows.frame[column].dtype.kind in "iufb"
    if rows.origin.checked and numeric and positive is None and not codes:
        return Outcome(rows.numbers(column))
    answers = Answers(rows, column, codes)
    _none_as_gap(answers, positive)
    notes: list[str] = []
    numbers = _as_typed(answers, notes) if positive is None else _as_named(answers, positive, notes)
    numbers[answers.missing] = np.nan
    answers.refuse(np.isinf(numbers), "is not a finite number")
    seen = ~answers.missing
    if np.isin(numbers[seen], (0, 1)).all():
        tally = answers.tally({"positive": numbers == 1, "negative": numbers == 0})
        doubts = answers.doubts(numbers == 0, "negative") + _mixed(answers, numbers)
        doubts += _no_negatives(answers, numbers)
    else:
        tally = answers.tally({"numbers": seen})
        doubts = answers.doubts(seen & False, "") + _labelled_numbers(answers, numbers)
    as_given = answers.numeric and np.array_equal(numbers, answers.keys, equal_nan=True)
    values = rows.numbers(column) if as_given else numbers[answers.codes]
    return Outcome(values, (*notes, *doubts), (tally,))


def _meaning(word: Key) -> Key:
    return YES_NO.get(word, word) if isinstance(word, str) else word


def _none_as_gap(answers: Answers, positive: Any) -> None:
    """Among numbers or yes/no, "None" is a gap. Beside an answer such as "Some" it is an answer."""
    if answers.numeric or (positive is not None and key(positive) == "none"):
        return
    others = answers.keys[~answers.missing].drop("none", errors="ignore")
    if all(isinstance(_meaning(word), float) for word in others):
        answers.missing = answers.missing | answers.among(["none"])


def _words(answers: Answers, which: np.ndarray) -> list[str]:
    """One spelling of each of the values picked."""
    places = np.flatnonzero(which).tolist()
    return list({_meaning(key(word)): word for word in map(answers.word, places)}.values())


def _speak_for_codes(answers: Answers) -> bool:
    """Whether to read the labels: if they say yes or no, or name two codes other than 0 and 1."""
    seen = answers.keys[~answers.missing]
    if len(seen) > len(answers.labels) or not all(code in answers.labels for code in seen):
        return False
    answered = any(key(answers.labels[code]) in YES_NO for code in seen)
    return answered or (len(seen) <= 2 and not set(seen) <= {0, 1})


def _as_typed(answers: Answers, notes: list[str]) -> np.ndarray:
    """Each distinct value's number, when no value was named as the positive one."""
    by_label = bool(answers.labels) and _speak_for_codes(answers)
    if answers.numeric and not by_label:
        return answers.keys.to_numpy(copy=True)
    words = list(answers.keys)
    if by_label:
        words = [key(answers.labels.get(code, "")) for code in words]
        answers.missing = answers.missing | np.array([word in GAPS for word in words])
    seen = ~answers.missing
    meanings = [_meaning(word) for word in words]
    text = seen & np.array([isinstance(meaning, str) for meaning in meanings])
    if text.any() and len(values := _words(answers, seen)) <= 2:
        raise DataError(not_binary(answers.column, values))
    several = "For several answers, give categories=[...]"
    answers.refuse(text, f"is neither a number nor yes/no. {_DECLARE}. {several}")
    numbers = np.array([m if ok else np.nan for m, ok in zip(meanings, seen, strict=True)])
    spelled = seen & np.array([word in YES_NO for word in words])
    other = seen & ~np.isin(numbers, (0, 1))
    if spelled.any() and other.any():
        rarer = min(other, spelled, key=lambda which: np.count_nonzero(which[answers.codes]))
        answers.refuse(rarer, f"mixes yes/no with numbers. {_DECLARE}")
    return numbers


def _as_named(answers: Answers, positive: Any, notes: list[str]) -> np.ndarray:
    """1 for each distinct value that the user named as positive, and 0 for the one other."""
    if isinstance(positive, list | tuple | set | dict):
        raise DataError(
            f"positive takes one value, not {positive!r}. Recode the column to join several."
        )
    column, seen = answers.column, ~answers.missing
    named = answers.resolve(positive, "positive")
    chosen = answers.among(named)
    if (chosen & answers.declared).any():
        raise DataError(f"In column {column!r}, {positive!r} is named both positive and missing.")
    if seen.sum() > 100:
        raise DataError(not_binary(column, [*map(answers.word, np.flatnonzero(seen).tolist())]))
    values = _words(answers, seen)
    words = [key(answers.word(at)) if ok else "" for at, ok in enumerate(seen)]
    meanings = np.array([_meaning(word) for word in words], dtype=object)
    if key(positive) in GAPS and chosen.any():  # A code such as NA, for North America.
        seen = seen | chosen
        answers.missing = ~seen
    alike = set(meanings[chosen & seen])
    if not named and (wanted := _meaning(key(positive))) in (0.0, 1.0):
        alike = _translated(answers, positive, float(wanted), words, notes)
        if not alike and np.isin(answers.keys[seen], (0, 1)).all():
            chosen = answers.among([wanted])
            notes += [_taken_as(column, positive, answers, chosen)] * (
                key(positive) not in ("true", "false")
            )
    chosen = seen & (chosen | np.array([meaning in alike for meaning in meanings]))
    if len(set(meanings[seen & ~chosen])) > 1:
        if len(values) > 2:
            raise DataError(not_binary(column, values))
        raise DataError(
            f"Column {column!r} holds {listing(values)}, so {positive!r} cannot be its positive "
            "value."
        )
    if not (named or chosen.any() or alike or notes):
        notes.append(
            f"Nothing in column {column!r} matches {positive!r}, so no record is positive. It "
            f"holds {listing(values) or 'no answers'}."
        )
    return chosen.astype(float)


def _translated(
    answers: Answers, positive: Any, wanted: float, words: list[Key], notes: list[str]
) -> set[Key]:
    """The meaning of "yes", 1 or True in a column of yes/no that spells it in another way."""
    found = {word for word in words if word != ""}
    if not found or not found <= YES_NO.keys():
        return set()
    if isinstance(key(positive), float) and not found <= {"true", "false"}:
        which = np.array([_meaning(word) == wanted for word in words])
        notes.append(_taken_as(answers.column, positive, answers, which))
    return {wanted}


def _taken_as(column: str, positive: Any, answers: Answers, which: np.ndarray) -> str:
    meant = f"it was taken to mean {listing(_words(answers, which))}" if which.any() else ""
    return f"Nothing in column {column!r} is {positive!r}, so {meant or 'no record is positive'}."


def _mixed(answers: Answers, numbers: np.ndarray) -> list[str]:
    """Notes on a 0 among Yes and No, and on a label that says the opposite of how it counted."""
    seen = np.flatnonzero(~answers.missing).tolist()
    words = {at: key(answers.word(at)) for at in seen}
    digits = [answers.word(at) for at in seen if isinstance(words[at], float)]
    if digits and len(digits) < len(seen) and len(seen) > 2:
        return [
            f"Column {answers.column!r} mixes yes/no with {listing(digits)}, and 1 was read as yes "
            f"and 0 as no. {_DECLARE}."
        ]
    return [
        f"In column {answers.column!r} the codes and the labels disagree: {answers.shown(at)} was "
        f"counted as {'positive' if numbers[at] else 'negative'}."
        for at in seen
        if answers.keys[at] == numbers[at] == 1 - _SAYS.get(answers.bare_label(numbers[at]), np.nan)
    ][:1]


def _no_negatives(answers: Answers, numbers: np.ndarray) -> list[str]:
    """A note where every "no" may have been lost, as by a tick box or by declaring 0 missing."""
    if (numbers == 0).any() or not (numbers == 1).any():
        return []
    uses = np.count_nonzero((numbers == 1)[answers.codes])
    declared = (answers.declared & answers.among([0.0, "no", "false"])).any()
    if not (declared or _FEW < uses < len(answers.codes)):
        return []
    return [
        f"In column {answers.column!r} every answer counted as positive, so its share is 100%. If "
        "a value that counted as missing means no, recode it or leave it out of missing=[...]."
    ]


def _labelled_numbers(answers: Answers, numbers: np.ndarray) -> list[str]:
    """Notes on codes among measurements, such as 999 for "Refused"."""
    seen = ~answers.missing
    labelled = seen & answers.among(answers.labels)
    if not labelled.any():
        return code_note(answers.column, numbers, "missing=[...]")
    if (seen & ~labelled).any():
        at = int(np.flatnonzero(labelled)[np.argmax(numbers[labelled])])
        return [
            f"In column {answers.column!r}, {answers.typed(at)} is labelled {answers.word(at)!r} "
            f"but is not declared missing, so it was read as a value. {_DECLARE}."
        ]
    unmatched = len(answers.doubts(seen & False, ""))
    return answers.doubts(labelled, "a number")[unmatched:]
