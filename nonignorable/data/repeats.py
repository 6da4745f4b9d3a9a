"""The extra rows that REDCap and Qualtrics write, which are not more people."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nonignorable.data.columns import MISSING_WORDS, Rows, distinct_words, folded

_QUALTRICS = {"responseid", "distributionchannel", "recordeddate"}
_TRIALS = ("survey preview", "survey test", "spam", "1", "2", "8")


def without_repeats(rows: Rows, roles: Mapping[str, str]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Drop the rows of repeating forms that never hold the outcome, and point out other repeats."""
    frame, notes = rows.frame, []
    names = {folded(name).removeprefix("redcap_").replace("_", " "): name for name in frame}
    if (column := names.get("repeat instrument")) is not None:
        forms, repeated = _filled(frame[column])
        answered = _filled(frame[roles["outcome"]])[1]
        extra = repeated & ~np.isin(forms, forms[answered])
        if extra.any() and not extra.all():
            count = int(extra.sum())
            notes.append(
                f"Dropped {count:,} row{'s' * (count > 1)} with {column!r} filled and no outcome, "
                f"from {rows.name(int(extra.argmax()))} on. In a REDCap export these are further "
                "rows of one record, and not nonrespondents. To keep them, pass keep_total=True."
            )
            frame = frame[~extra]
        if (repeated & answered).any():
            notes.append(
                f"The outcome is on a repeating form (see {column!r}), so one person may have "
                "several rows, and each was counted. Keep one row for each person."
            )
    events = names.get("event name")
    if events is not None and events != roles.get("period") and frame[events].nunique() > 1:
        notes.append(
            f"Column {events!r} has several events, so one person may have several rows, and each "
            "was counted. Keep one event, or name that column as the period."
        )
    if (column := names.get("status")) is not None and names.keys() & _QUALTRICS:
        codes, words = distinct_words(frame[column])
        if count := int(words.isin(_TRIALS).to_numpy()[codes].sum()):
            notes.append(
                f"Column {column!r} marks {count:,} row{'s' * (count > 1)} as previews, tests "
                "or spam, and each was counted. Remove those that are no real responses."
            )
    return frame, tuple(notes)


def _filled(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    codes, words = distinct_words(values)
    return codes, ~words.isin(MISSING_WORDS).to_numpy()[codes]
