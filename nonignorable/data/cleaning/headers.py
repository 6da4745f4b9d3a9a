"""Rows that are no data: a question's wording, a description or units, and a frame's footnotes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.common.errors import DataError
from nonignorable.data.cells import as_text, in_pieces, is_text, places_of
from nonignorable.data.columns import LINE, MISSING_WORDS, YES_NO, Rows, folded
from nonignorable.data.doubts import NO_ANSWER, PLACEHOLDER
from nonignorable.data.table import Table, Wanted

MOST_EXTRA_ROWS = 3

_LOOK_AHEAD = 100
_MOST_COLUMNS = 60
_NUMBER = re.compile(r"\W{0,3}\d[\d.,' ]*(e[+-]?\d+)? ?\W?[a-z]?\W?")
_HEADING = re.compile(
    r".*([?:]|!!.*)|[(\[].+[)\]]|[%#$€£n]|(open-ended )?response|[kcm]?[gm]\b.*|mmhg|(in|per) .+"
    r"|.*\b(estimate|number|count|total|percent|margin|population|persons|people|households|years"
    r"|units?|names?|labels?|geograph\w+|anzahl|nombre|número|0/1|1/0|yes/no)\b.*"
)
_AREA_HEADING = re.compile(
    r"area|region|county|state|district|province|municipality|place|location|text|id|code"
    r"|.*\b(residence|live)\b.*"
)
CLOSING = re.compile(
    r"(?i)\(?[\d,]+ (rows?|records?)\b[a-z() ]*\.?$|n ?= ?\d|page \d+ of \d|confidential\W*$"
    r"|end of (report|file|data|table)\b|copyright\b|(generated|exported|downloaded|printed)\b.*\d"
)
"""How databases and reporting tools end an export."""

_REMARK = re.compile(r"(data )?(sources?|notes?|footnotes?) ?:|-{3,}$")
_HASHTAG = re.compile(r"#[a-z]\w*( ?\+\w+)*")
_TYPE = re.compile(
    r"<?(str(ing|\d*)|text|cha?r(acter)?|factor|fct|object|varchar\S*|u?int(eger|\d*)|long|byte"
    r"|float\d*|double|dbl|num(eric|ber)?|decimal|bool(ean)?|lgl|logical|date(time)?)>?"
)
RULE = re.compile(r"[-=:_+| ]{3,}")
"""A line drawn under a header, as databases and Markdown draw it."""

_OPTIONAL_UNITS = ("(n)", "n", "#")


def skip_header_rows(table: Table, wanted: Wanted) -> None:
    """Drop rows that describe the columns: at the top, and where joined files repeat them."""
    whole = table.frame
    _skip_top(table, wanted)
    _skip_repeats(table, wanted, whole.iloc[: len(whole) - len(table.frame)])


def _skip_repeats(table: Table, wanted: Wanted, skipped: pd.DataFrame) -> None:
    frame = table.frame
    own = dict(zip(frame.columns, skipped.columns, strict=True))
    present = wanted.spelled_as(frame)
    if not (present.values and present.labels):
        return
    values = frame[name := present.values[0]]
    if not (is_text(values) or values.dtype == object):
        return
    header, drop = [[*map(folded, own.values())], *skipped.map(_word).to_numpy().tolist()], []
    places = [frame.columns.get_loc(name) for name in (*present.labels, *present.values)]
    for start in places_of(in_pieces(as_text(values)), own[name]).tolist():
        for at, words in zip(range(start, len(frame)), header, strict=False):
            if any(_word(frame.iat[at, place]) != words[place] for place in places):
                break
            drop.append(at)
        lines = frame.index[max(start - 1, 0) : start + 1]
        if start in drop[-len(header) :] and lines.name == LINE and lines[-1] > lines[0] + 1:
            raise DataError(
                f"Line {lines[-1]} repeats the header after a gap, so a second table seems to "
                "begin there. Keep one table, or join the two."
            )
    if drop and len(drop) < len(frame):
        more = f" and {len(drop) - 1:,} more" * (len(drop) > 1)
        first = Rows(frame, ()).name(drop[0])
        table.notes.append(f"Skipped {first}{more} as repeating the header, as joined files do.")
        kept = np.ones(len(frame), dtype=bool)
        kept[drop] = False
        table.keep(kept)


def _skip_top(table: Table, wanted: Wanted) -> None:
    """A column may be wanted by its name in the first of these rows."""
    frame = table.frame
    own = {folded(name): name for name in frame.columns}
    absent = wanted.required - own.keys()
    present = wanted.spelled_as(frame)
    first = [_word(frame[name].iloc[0]) for name in present.values]
    numbers = any(_NUMBER.fullmatch(cell) and not cell.startswith("(") for cell in first)
    if len(frame) < 2 or (numbers and not absent and not _marks_columns(frame, 0)):
        return
    names = frame.columns if absent else [*present.names, *frame.columns[:_MOST_COLUMNS]]
    top = {name: [*map(_word, frame[name].iloc[:_LOOK_AHEAD])] for name in dict.fromkeys(names)}
    count, renamed = 0, {}
    if absent and absent <= {cells[0] for cells in top.values() if cells[0] not in cells[1:]}:
        spellings = {folded(name): name for name in wanted.names if folded(name) not in own}
        renamed = {
            name: spellings[cells[0]] for name, cells in top.items() if cells[0] in spellings
        }
        count = int(len(set(renamed.values())) == len(renamed))
    if absent and not count:
        return
    frame = frame.rename(columns=renamed) if renamed else frame
    top = {renamed.get(name, name): cells for name, cells in top.items()}
    present, most = wanted.spelled_as(frame), min(MOST_EXTRA_ROWS, len(frame) - 1)
    for at in range(most):
        if any(
            cells[at].startswith(('{"importid"', "{importid", "{'importid'"))
            for cells in top.values()
        ):
            count = at + 1
    while count < most and (_marks_columns(frame, count) or _describes(frame, top, count, present)):
        count += 1
    if count:
        rows = Rows(frame, ())
        span = rows.name(0) + f" to {rows.name(count - 1)}" * (count > 1)
        cells = [str(cell) for cell in frame.iloc[0, :6] if _word(cell)]
        table.notes.append(f"Skipped {span} as more of the header: {shortened(cells)!r}.")
        table.frame = frame
        table.exact = {renamed.get(name, name): cells for name, cells in table.exact.items()}
        table.keep(slice(count, None))


def skip_footnotes(table: Table, wanted: Wanted) -> None:
    """Drop rows at the foot of a frame that have no values, and no area or a remark for one."""
    frame, end = table.frame, len(table.frame)

    def is_footnote(at: int) -> bool:
        if any(_word(frame[name].iloc[at]) for name in wanted.values):
            return False
        labels = frame[wanted.labels[0]]
        area = _word(labels.iloc[at])
        closing = CLOSING.match(area) and (labels == labels.iloc[at]).sum() == 1
        return bool(_REMARK.match(area) or closing) or not (area or wanted.outcome)

    while end > max(1, len(frame) - 2 * _LOOK_AHEAD) and is_footnote(end - 1):
        end -= 1
    if end < len(frame):
        rows = Rows(frame, ())
        span = rows.name(end) + f" to {rows.name(len(frame) - 1)}" * (end < len(frame) - 1)
        cells = [str(cell) for cell in frame.iloc[end, :6] if _word(cell)]
        table.notes.append(f"Skipped {span} as footnotes: {shortened(cells)!r}.")
        table.keep(slice(end))


def shortened(cells: list[str]) -> str:
    """A row's beginning, for a message."""
    text = " ".join(filter(None, cells))
    return text if len(text) <= 60 else text[:57] + "..."


def _word(cell: Any) -> str:
    return "" if pd.api.types.is_scalar(cell) and pd.isna(cell) else folded(cell)


def _marks_columns(frame: pd.DataFrame, at: int) -> bool:
    """Whether a row numbers the columns, rules them off, or gives their types or HXL hashtags."""
    cells = [_word(cell) for cell in frame.iloc[at, :_MOST_COLUMNS]]
    filled = [*filter(None, cells)]
    if len(filled) > 1 and any(all(map(k.fullmatch, filled)) for k in (_HASHTAG, _TYPE, RULE)):
        return True
    places = [str(place + 1) for place in range(len(cells))]
    if len(cells) < 3 or [cell.strip("()[]").removesuffix(".0") for cell in cells] != places:
        return False
    # A bare 1, 2, 3 could be a record, unless it stands above words.
    below = frame.iloc[at + 1 : _LOOK_AHEAD, :_MOST_COLUMNS].map(_word)
    return cells[0][0] in "([" or any(
        not any(map(_NUMBER.search, column)) and any(column) for _, column in below.items()
    )


def _describes(frame: pd.DataFrame, top: dict[str, list[str]], at: int, wanted: Wanted) -> bool:
    """Whether a row is a heading. An area whose counts are withheld, or a refusal, is not."""
    above_numbers, values, recurs = [], [], False
    area = top[wanted.labels[0]][at] if wanted.labels else ""
    # A dash is no area, so beside one it says that a column has no unit.
    dashes = ("-", "\u2013") * (area in ("", "-", "\u2013"))
    area = "" if area in dashes else area
    for name, cells in top.items():
        cell, below = cells[at], [word for word in cells[at + 1 :] if word not in MISSING_WORDS]
        used = name in wanted.values
        if _NUMBER.fullmatch(cell) and (area or not cell.startswith("(")):
            return False
        if name in wanted.labels or cell in MISSING_WORDS or cell in dashes:
            continue
        # In the Census Bureau's tables N is a withheld value, while n is a unit.
        unit = str(frame[name].iloc[at]).strip() in _OPTIONAL_UNITS and not YES_NO.keys() & below
        answer = cell in YES_NO or PLACEHOLDER.fullmatch(cell) or NO_ANSWER.search(cell)
        if cell in below or (answer and not unit and not cell.endswith("?")):
            if used:
                return False
            recurs = True
            continue
        values += [cell] * used
        if 2 * sum(bool(_NUMBER.fullmatch(word)) for word in below) > len(below):
            above_numbers.append(cell)
    if area:
        labels = frame[wanted.labels[0]]
        if (labels == labels.iloc[at]).sum() > 1:
            return False
    if (
        wanted.labels
        and not (area or recurs)
        and any(cells[at] in dashes for cells in top.values())
    ):
        return True
    headed = not area or bool(_HEADING.fullmatch(area) or _AREA_HEADING.fullmatch(area))
    return (
        len(set(above_numbers)) > 1
        or any(map(_HEADING.fullmatch, values))
        or (headed and bool(above_numbers or (values and area)))
    )
