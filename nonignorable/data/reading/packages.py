"""The files of SPSS, Stata and SAS."""

import datetime
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nonignorable.common.errors import DataError
from nonignorable.data.cells import TEXT, tidy, to_text
from nonignorable.data.cleaning.labels import written
from nonignorable.data.columns import Origin, as_frame
from nonignorable.data.limits import check_shape
from nonignorable.data.reading.source import opening
from nonignorable.data.table import Table, Wanted

PACKAGES = {
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
    "dta": "a Stata file",
    "sas7bdat": "a SAS data set",
    "xport": "a SAS transport file",
}

_PADDED = re.compile(r"(?:%0|N|Z)(\d\d?)\b")  # Stata's, SPSS's and SAS's formats.
_STATA_PERIODS = {"h": 2, "q": 4, "m": 12, "w": 52}
_SAS_START, _SPSS_START = datetime.date(1960, 1, 1), datetime.date(1582, 10, 14)


def read_package(file: Path, kind: str, wanted: Wanted, encoding: str | None) -> Table:
    """Read a statistical package's file. The values that it declares missing become gaps."""
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"Reading {PACKAGES[kind]} needs pyreadstat. In the folder where this library was "
            "cloned, run: python -m pip install '.[stats-files]'"
        ) from None

    read = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, Any] = {"encoding": encoding} if encoding and kind != "por" else {}
    with opening(PACKAGES[kind]):
        # A transport file does not state its length, but is written in whole 80-byte records.
        if kind == "xport" and file.stat().st_size % 80:
            raise ValueError("it ends in the middle of a record")
        _, about = read(str(file), metadataonly=True, **options)
        promised = about.number_rows or 0
        check_shape(promised, about.number_columns)
        frame, about = read(str(file), **options, **{"user_missing": True} if kind == "sav" else {})
        if len(frame) < promised:
            raise ValueError(f"it has {len(frame):,} of its {promised:,} rows")
        check_shape(*frame.shape)
        table = Table(_tidied(frame), origin=Origin(dict(about.variable_value_labels)))
        if kind == "sav":
            _apply_missing(table, about.missing_ranges, wanted)
    if kind == "sas7bdat":
        beside = (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat"))
        if catalog := next((path for path in beside if path.is_file()), None):
            with opening(f"matched by a sound catalog in {catalog.name!r}"):
                formats = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
            used = about.variable_to_label.items()
            table.origin = Origin({name: formats[form] for name, form in used if form in formats})
            if table.origin.value_labels:
                table.notes.append(f"Took value labels from {catalog.name!r}.")
    for name in wanted.spelled_as(table.frame).labels:
        values = table.frame[name]
        if values.dtype.kind not in "iuf":
            continue
        form = (about.original_variable_types or {}).get(name) or ""
        padded = _PADDED.match(form) if name not in table.origin.value_labels else None
        if padded and 0 <= values.min() < 10 ** (int(padded[1]) - 1):
            code = written(values.min())
            table.notes.append(
                f"Column {name!r} holds numbers, so {code} is read without the zeros that its "
                f"format shows, {code.zfill(int(padded[1]))}. To keep them, store it as text."
            )
        if period := _period_format(form):
            with opening(f"sound in the periods of column {name!r}"):
                names = {code: period(int(code)) for code in values.dropna().unique()}
            table.origin.value_labels.setdefault(name, names)
        if (about.readstat_variable_types or {}).get(name) == "float" and values.max() > 2**24:
            table.notes.append(
                f"Column {name!r} is stored in single precision, which holds only seven digits, so "
                "its codes may have been changed or merged. Store them as text or as doubles."
            )
    return table


def _apply_missing(table: Table, ranges: dict[str, list[dict[str, Any]]], wanted: Wanted) -> None:
    """Empty the cells that SPSS declares missing. The outcome's are only listed."""
    outcome, emptied = wanted.spelled_as(table.frame).outcome, {}
    for name, spans in ranges.items():
        values = table.frame[name]
        inside = np.any([values.between(span["lo"], span["hi"]) for span in spans], axis=0)
        if name in outcome:
            table.origin.missing[name] = list(values[inside].unique())
        else:
            emptied[name] = values.mask(inside)
    table.replace(emptied)


def _period_format(form: str) -> Callable[[int], str] | None:
    """How to write a period that is stored as a count of months, days or the like."""
    if stata := re.match(r"%-?t([hqmw])", form):
        unit, count = stata[1], _STATA_PERIODS[stata[1]]
        return lambda code: f"{1960 + code // count}{unit}{code % count + 1}"
    if stata := re.match(r"%-?(?:t?d|t([cC]))", form):
        tick = datetime.timedelta(milliseconds=1) if stata[1] else datetime.timedelta(days=1)
        return lambda code: written(datetime.datetime(1960, 1, 1) + code * tick)
    other = re.match(r"(QYR|YYQ)|(MOYR|MONYY|YYMON|YYMM(?!DD)|MMYY)", form.upper())
    if not other:
        return None

    def period(code: int) -> str:
        spss = other[0] in ("QYR", "MOYR")
        day = (
            _SPSS_START + datetime.timedelta(seconds=code)
            if spss
            else _SAS_START + datetime.timedelta(code)
        )
        return f"{day.year}q{(day.month + 2) // 3}" if other[1] else f"{day.year}m{day.month}"

    return period


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its text as a text file would give it."""
    frame = as_frame(frame).reset_index(drop=True)
    for name, values in frame.items():
        if pd.api.types.infer_dtype(values, skipna=True) == "string":
            cells = pa.chunked_array(pa.table({"text": values})[0]).combine_chunks()
            frame[name] = to_text(tidy(cells.cast(TEXT)))
    return frame
